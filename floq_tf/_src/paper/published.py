"""The benchmark and the scores of the floq paper (arXiv 2509.06863).

scores.csv holds its two tables of offline results: percent success, by environment and by task.
"""

import csv
import functools
from pathlib import Path
from typing import NamedTuple

from floq_tf._src.envs.ogbench_ids import OGBenchId

SEEDS = 3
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
COLUMNS = {
    "floq": ("floq (Def.)", "floq (Best)"),
    "fql": ("FQL (1M)", "FQL (2M)"),
    "rebrac": ("ReBRAC",),
    "bc": ("BC",),
}


class Task(NamedTuple):
    environment: str
    number: int

    @classmethod
    def of(cls, env_name: str | None) -> "Task | None":
        """None unless it is one of the paper's 50 tasks."""
        found = OGBenchId.parse(env_name)
        if found and found.environment in DEFAULT_TASKS and found.kind in ("navigate", "play"):
            task = cls(found.environment, found.task or DEFAULT_TASKS[found.environment])
            return task if str(task) in scores() else None
        return None

    def __str__(self) -> str:
        return f"{self.environment}-task{self.number}"

    @property
    def official_episodes(self) -> int:
        return 500 if self.environment == "antmaze-giant" else 1000


@functools.cache
def scores() -> dict[str, dict[str, str]]:
    """'mean ± deviation' by task or environment, then by column. Empty where there is none."""
    with Path(__file__).with_name("scores.csv").open(encoding="utf-8") as file:
        return {row.pop("name"): row for row in csv.DictReader(file)}


def mean(name: str, column: str) -> float:
    return float(scores()[name][column].split()[0])
