"""What was understood of a log, and where in it a row is."""

import dataclasses
import logging
from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from floq_tf._src.utils.errors import InputError, one_line

log = logging.getLogger(__name__)


@dataclasses.dataclass
class LoadReport:
    name: str
    files: list[tuple[str, int, np.ndarray | None]] = dataclasses.field(default_factory=list)
    """Each file's name, its first row in the whole table, and its rows' lines."""
    roles: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    ignored: list[str] = dataclasses.field(default_factory=list)
    unused: list[str] = dataclasses.field(default_factory=list)  # Those ignored without a word.
    misnamed: list[str] = dataclasses.field(default_factory=list)  # They resemble a role.
    dropped: dict[str, int] = dataclasses.field(default_factory=dict)  # Rows, by reason.
    notes: list[str] = dataclasses.field(default_factory=list)

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"In {self.name}: {problem}")

    def warn(self, problem: str) -> None:
        log.warning("In %s, %s", self.name, problem)

    def drop(self, rows: np.ndarray, reason: str, warn: bool = True) -> None:
        if len(rows):
            self.dropped[reason] = len(rows)
            if warn:
                self.warn(f"{self.places(rows)} left out: {reason}.")

    def place(self, row: int) -> str:
        """Rows count from 0, as in an array, and lines from 1, as in an editor."""
        name, top, lines = next(file for file in reversed(self.files) if file[1] <= row)
        line = "" if lines is None else f" (line {lines[row - top]})"
        return f"row {row - top}{line}" + f" of {name}" * (len(self.files) > 1)

    def places(self, rows: np.ndarray) -> str:
        shown = [self.place(row) for row in np.sort(rows)[: 5 if len(self.files) == 1 else 2]]
        return ", ".join(shown) + f" and {len(rows) - len(shown):,} more" * (len(rows) > len(shown))

    def lines(self) -> list[str]:
        return [
            *(f"{role}: {listed(keys)}" for role, keys in self.roles.items()),
            *[f"without a role: {listed(self.ignored)}"] * bool(self.ignored),
            *(f"left out: {counted(rows, 'row')}, {why}" for why, rows in self.dropped.items()),
            *self.notes,
        ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def listed(names: Iterable[str], most: int = 12) -> str:
    """Short enough for a message, however many there are."""
    shown = [one_line(str(name))[:60] for name in names]
    if len(shown) > most:
        shown[most - 1 : -1] = [f"... {len(shown) - most:,} more ..."]
    return ", ".join(shown) or "none"
