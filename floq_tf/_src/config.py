"""All the settings of a run, to and from gin."""

import dataclasses
import logging
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

import gin

from floq_tf._src import gin_files
from floq_tf._src.agents.agent import Agent
from floq_tf._src.critics import monolithic, quantile  # noqa: F401 (importing tells gin of them)
from floq_tf._src.data.ogbench_data import OGBench
from floq_tf._src.data.replay import Replay
from floq_tf._src.data.task import Task
from floq_tf._src.errors import InputError
from floq_tf._src.policies import gaussian, rebrac  # noqa: F401
from floq_tf._src.settings import CONFIGURABLES
from floq_tf._src.training.schedule import Schedule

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
    def read(cls, path: Path) -> "Config":
        """From a run's config.gin, which stands alone."""
        with gin_files.isolated():
            gin_files.parse_file(path)
            return cls._from_gin()

    def bindings(self) -> dict[str, str]:
        parts = self.task, self.ogbench, self.schedule, self.replay, self.agent
        return {name: value for part in parts for name, value in part.bindings().items()}

    def text(self) -> str:
        sections: dict[str, str] = {}
        for name, value in self.bindings().items():
            owner = name.partition(".")[0]
            sections[owner] = sections.get(owner, "") + f"{name} = {value}\n"
        modules = {CONFIGURABLES[owner].__module__ for owner in sections}
        foreign = sorted(m for m in modules if m.partition(".")[0] not in ("floq_tf", "__main__"))
        return "\n".join([*(f"import {module}\n" for module in foreign), *sections.values()])

    @classmethod
    def _from_gin(cls) -> "Config":
        try:
            parts = Agent, Task, OGBench, Schedule, Replay
            return cls(*(gin.get_configurable(part)() for part in parts))
        except InputError as error:
            raise InputError(error.message) from None
        except (TypeError, ValueError) as error:  # A %MACRO without a value, for one.
            raise InputError(f"The gin files are incomplete: {error}") from None


def warn_if_unused(bindings: Iterable[str], used: Container[str]) -> None:
    for name in dict.fromkeys(binding.partition("=")[0].strip() for binding in bindings):
        if "." in name and name not in used:
            log.warning("%s has no effect: no agent here has a %s.", name, name.split(".")[-2])
