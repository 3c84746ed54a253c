"""Which OGBench tasks are the 50 of the floq paper (arXiv 2509.06863)."""

from typing import NamedTuple

from floq_tf._src.envs.ogbench_ids import OGBenchId

DEFAULT_TASKS = {
    "antmaze-large": 1,
    "antmaze-giant": 1,
    "humanoidmaze-medium": 1,
    "humanoidmaze-large": 1,
    "antsoccer-arena": 4,
    "cube-single": 2,
    "cube-double": 2,
    "scene": 2,
    "puzzle-3x3": 4,
    "puzzle-4x4": 4,
}


class PaperTask(NamedTuple):
    environment: str
    number: int

    @classmethod
    def of(cls, env_name: str | None) -> "PaperTask | None":
        """None unless it is one of the paper's 50 tasks."""
        found = OGBenchId.parse(env_name)
        if found and found.environment in DEFAULT_TASKS and found.kind in ("navigate", "play"):
            task = cls(found.environment, found.task or DEFAULT_TASKS[found.environment])
            return task if task.number <= 5 else None
        return None

    def __str__(self) -> str:
        return f"{self.environment}-task{self.number}"

    @property
    def official_episodes(self) -> int:
        return 500 if self.environment == "antmaze-giant" else 1000
