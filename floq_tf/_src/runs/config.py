"""All the settings of a run, to and from gin."""

import ast
import dataclasses
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import gin

from floq_tf._src.agents.agent import Agent
from floq_tf._src.base import gin_files
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.settings import CLASSES, Entries, Settings
from floq_tf._src.critics import monolithic, quantile  # noqa: F401 (importing tells gin of them)
from floq_tf._src.data.replay import Replay
from floq_tf._src.encoders import impala  # noqa: F401
from floq_tf._src.policies import cloned_flow, dsrl, gaussian, rebrac, sorl  # noqa: F401
from floq_tf._src.runs.folder import RunFolder
from floq_tf._src.runs.schedule import Schedule
from floq_tf._src.tasks.ogbench_data import OGBench
from floq_tf._src.tasks.task import Task

log = logging.getLogger(__name__)


@dataclasses.dataclass
class Config:
    agent: Agent
    task: Task = dataclasses.field(default_factory=Task)
    ogbench: OGBench = dataclasses.field(default_factory=OGBench)
    schedule: Schedule = dataclasses.field(default_factory=Schedule)
    replay: Replay = dataclasses.field(default_factory=Replay)

    @classmethod
    def parse(
        cls, files: Sequence[str], bindings: Sequence[str] = (), warn: bool = True
    ) -> "Config":
        """gin/base.gin, then the files, then the bindings. Later ones win."""
        with gin_files.isolated():
            for path in [gin_files.BUNDLED / "base.gin", *map(gin_files.find, files)]:
                gin_files.parse_file(path)
            for binding in bindings:
                gin_files.parse_binding(binding)
            gin_files.check_macros()
            config = cls._from_gin()
        if warn:
            warn_if_unused(bindings, config.bindings())
        return config

    @classmethod
    def read(cls, text: str, path: Path) -> "Config":
        """From the text of a run's config.gin, which stands alone."""
        with gin_files.isolated():
            gin_files.parse_file(path, text=text)
            return cls._from_gin()

    @classmethod
    def of_run(cls, folder: RunFolder) -> "Config":
        return cls.read(folder.trained_config(), folder.config)

    def entries(self) -> Entries:
        parts = self.task, self.ogbench, self.schedule, self.replay, self.agent
        return {name: entry for part in parts for name, entry in part.entries().items()}

    def bindings(self) -> dict[str, str]:
        return {name: entry.text for name, entry in self.entries().items()}

    def text(self) -> str:
        sections: dict[str, str] = {}
        classes: list[type] = [type(self.agent)]
        for name, entry in self.entries().items():
            if isinstance(entry.value, Settings):
                classes.append(type(entry.value))
            elif not _is_literal(entry.text):
                raise InputError(f"{name} = {entry.text} cannot be saved: gin takes only literals.")
            owner = name.partition(".")[0]
            sections[owner] = sections.get(owner, "") + f"{name} = {entry.text}\n"
        modules = {cls.__module__ for cls in classes}
        foreign = sorted(m for m in modules if m.partition(".")[0] not in ("floq_tf", "__main__"))
        return "\n".join([*(f"import {module}\n" for module in foreign), *sections.values()])

    @classmethod
    def _from_gin(cls) -> "Config":
        gin_files.inherit_bindings()
        try:
            parts = Agent, Task, OGBench, Schedule, Replay
            return cls(*(gin.get_configurable(part)() for part in parts))
        except InputError as error:
            raise InputError(error.message) from None
        except (TypeError, ValueError) as error:  # A %MACRO without a value, for one.
            raise InputError(f"The gin files are incomplete: {error}") from None


def warn_if_unused(bindings: Iterable[str], used: Iterable[str]) -> None:
    pairs = (name.split(".") for name in used)
    used = {f"{base.__name__}.{field}" for owner, field in pairs for base in CLASSES[owner].__mro__}
    for name in dict.fromkeys(binding.partition("=")[0].strip() for binding in bindings):
        if "." in name and name not in used:
            log.warning("%s has no effect: no agent here has a %s.", name, name.split(".")[-2])


def _is_literal(text: str) -> bool:
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return False
    return True
