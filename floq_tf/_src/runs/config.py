"""All the settings of a run, to and from gin."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from floq_tf._src.agents.agent import Agent
from floq_tf._src.base import gin_files, user_code
from floq_tf._src.base.settings import Entries, Settings
from floq_tf._src.critics import monolithic, quantile  # noqa: F401 (importing tells gin of them)
from floq_tf._src.data.replay import Replay
from floq_tf._src.encoders import impala  # noqa: F401
from floq_tf._src.policies import cloned_flow, dsrl, gaussian, rebrac, sorl  # noqa: F401
from floq_tf._src.runs import callbacks
from floq_tf._src.runs.callbacks import BoundCallback
from floq_tf._src.runs.folder import RunFolder
from floq_tf._src.runs.schedule import Schedule
from floq_tf._src.tasks.ogbench_data import OGBench
from floq_tf._src.tasks.task import Task

WARM_UP_EPISODES = 10  # Of random actions, before online training without data.


@dataclasses.dataclass
class Config:
    agent: Agent
    task: Task = dataclasses.field(default_factory=Task)
    ogbench: OGBench = dataclasses.field(default_factory=OGBench)
    schedule: Schedule = dataclasses.field(default_factory=Schedule)
    replay: Replay = dataclasses.field(default_factory=Replay)
    callbacks: Sequence[BoundCallback] = ()  # They are no settings of the run, so `text` has none.

    def __post_init__(self) -> None:
        if not (self.schedule.offline_steps or self.task.has_source):
            self.task.random_episodes = WARM_UP_EPISODES

    @classmethod
    def parse(
        cls, files: Sequence[str], bindings: Sequence[str] = (), warn: bool = True
    ) -> "Config":
        """gin/base.gin, then the files, then the bindings. Later ones win."""
        with gin_files.parsed(files, bindings):
            config = cls._from_gin()
            config.callbacks = callbacks.bound_in_gin()
        if warn:
            gin_files.warn_if_unused(bindings, config.bindings())
        return config

    @classmethod
    def read(cls, text: str, path: Path) -> "Config":
        """From the text of a run's config.gin, which stands alone."""
        with gin_files.isolated(), user_code.named_by(path.parent):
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
            else:
                gin_files.check_literal(name, entry.text)
            owner = name.partition(".")[0]
            sections[owner] = sections.get(owner, "") + f"{name} = {entry.text}\n"
        modules = {cls.__module__ for cls in classes}
        foreign = sorted(m for m in modules if m.partition(".")[0] not in ("floq_tf", "__main__"))
        return "\n".join([*(f"import {module}\n" for module in foreign), *sections.values()])

    @classmethod
    def _from_gin(cls) -> "Config":
        parts: list[Any] = [Agent, Task, OGBench, Schedule, Replay]
        return cls(*map(gin_files.build, parts))
