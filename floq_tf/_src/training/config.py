"""All the settings of a run, to and from gin."""

import ast
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from floq_tf._src.data.replay.settings import Replay
from floq_tf._src.data.tasks.ogbench_data import OGBench
from floq_tf._src.data.tasks.plant import Plant
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.models.critics import (
    classification,  # noqa: F401 (importing tells gin of them)
    monolithic,  # noqa: F401 (importing tells gin of them)
    quantile,  # noqa: F401 (importing tells gin of them)
)
from floq_tf._src.models.encoders import impala  # noqa: F401
from floq_tf._src.models.policies import (
    cloned_flow,  # noqa: F401
    dsrl,  # noqa: F401
    gaussian,  # noqa: F401
    rebrac,  # noqa: F401
    sorl,  # noqa: F401
)
from floq_tf._src.training import callbacks
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.callbacks import BoundCallback
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.utils import gin_files, keras_objects, migrate, user_code
from floq_tf._src.utils.settings import Entries, Settings

WARM_UP_EPISODES = 10  # Of random actions, before online training without data.


@dataclasses.dataclass
class Config:
    agent: Agent
    task: Task = dataclasses.field(default_factory=Task)
    ogbench: OGBench = dataclasses.field(default_factory=OGBench)
    schedule: Schedule = dataclasses.field(default_factory=Schedule)
    replay: Replay = dataclasses.field(default_factory=Replay)
    plant: Plant = dataclasses.field(default_factory=Plant)
    callbacks: Sequence[BoundCallback] = ()  # They are no settings of the run, so `text` has none.
    init_from: str | None = None  # As `--init_from`.
    named: Sequence[str] = ()  # The settings that were bound one by one, and not by a file.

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
            config.init_from = callbacks.init_from_in_gin()
        config.named = [binding.partition("=")[0].strip() for binding in bindings]
        if warn:
            gin_files.warn_if_unused(bindings, config.bindings())
        return config

    @classmethod
    def read(cls, text: str, path: Path) -> "Config":
        """From the text of a run's config.gin, which stands alone."""
        with gin_files.isolated(), user_code.named_by(path.parent):
            gin_files.parse_file(path, text=migrate.config(text))
            return cls._from_gin()

    @classmethod
    def of_run(cls, folder: RunFolder) -> "Config":
        return cls.read(folder.trained_config(), folder.config)

    def take(self, values: Mapping[str, str]) -> None:
        """Changes settings of the task, the agent and its parts. They are given as gin text."""
        parts = self.task, self.agent, self.agent.critic, self.agent.policy
        by_name = {type(part).__name__: part for part in parts}
        for name, text in values.items():
            owner, _, setting = name.partition(".")
            if owner in by_name:
                setattr(by_name[owner], setting, ast.literal_eval(text))

    def entries(self) -> Entries:
        parts = self.task, self.plant, self.ogbench, self.schedule, self.replay, self.agent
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
        modules |= keras_objects.modules([entry.value for entry in self.entries().values()])
        foreign = sorted(m for m in modules if m.partition(".")[0] not in ("floq_tf", "__main__"))
        return "\n".join([*(f"import {module}\n" for module in foreign), *sections.values()])

    @classmethod
    def _from_gin(cls) -> "Config":
        task, build = Task.of_gin(), gin_files.build
        return cls(build(Agent), task, build(OGBench), build(Schedule), build(Replay), build(Plant))
