"""OGBench's naming: `<environment>-<kind>-singletask[-task<N>]-v0`."""

import re
from typing import NamedTuple

_PATTERN = re.compile(r"(.+)-([a-z]+)-singletask(?:-task(\d+))?-v0")


class OGBenchId(NamedTuple):
    environment: str  # cube-single
    kind: str  # play
    task: int | None  # None: the environment's default task.

    @classmethod
    def parse(cls, name: str | None) -> "OGBenchId | None":
        match = _PATTERN.fullmatch(name or "")
        return match and cls(match[1], match[2], int(match[3]) if match[3] else None)

    def __str__(self) -> str:
        return f"{self.environment}-{self.kind}-{self._suffix}"

    @property
    def gymnasium_id(self) -> str:
        return f"{self.environment}-{self._suffix}"

    @property
    def dataset(self) -> str:
        return f"{self.environment}-{self.kind}-v0"

    @property
    def is_deterministic(self) -> bool:
        return "teleport" not in self.environment  # A teleporter picks its exit at random.

    @property
    def _suffix(self) -> str:
        return "singletask-v0" if self.task is None else f"singletask-task{self.task}-v0"
