"""What every reader yields: named columns with one row per step."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from floq_tf._src.utils import memory

Picks = Mapping[str, str | Sequence[str] | None]
"""For a role such as 'observations', the names or patterns of its columns. None: no column."""


class StoredArray(NamedTuple):
    """An array in a file, known so far by its header."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Callable[[int], Iterator[np.ndarray]]  # Yields up to so many rows at a time.
    mapped: Callable[[], np.ndarray] | None = None  # If it lies in its file as it would in memory.

    def read(self) -> np.ndarray:
        pieces = list(self.pieces(max(1, self.shape[0]) if self.shape else 1))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class Unreadable(NamedTuple):
    """A column that refuses its file only if it is asked for."""

    problem: str  # Follows its name in a sentence.
    shape: tuple[int, ...] = ()
    dtype: np.dtype = np.dtype(np.float32)


@dataclasses.dataclass
class Steps:
    """One file's rows."""

    columns: dict[str, Any]  # Arrays, `StoredArray`, `Cells` or `Unreadable`. Names join with '/'.
    name: str = ""
    picks: Picks = dataclasses.field(default_factory=dict)  # The format's own names.
    known: Sequence[str] = ()  # Keys that the format's rules leave unused, so no warning is due.
    notes: list[str] = dataclasses.field(default_factory=list)  # What the reader assumed.
    warnings: list[str] = dataclasses.field(default_factory=list)
    lines: np.ndarray | None = None  # Each row's, in a text file.
    stream_length: int | None = None  # It holds several recordings of so many rows each.
    time_axis: int | None = None  # Of arrays with two leading axes, if the format says which.
    scaled_actions: bool | None = False  # To [-1, 1]. With None, the format allows both.
    certain: bool = False  # The format says where episodes end, so nothing needs guessing.
    env_name: str | None = None  # Where the data came from, if it says so.
    reference_returns: list[float] | None = None  # Of a random policy and an expert, if it says so.


def whole(column: Any) -> np.ndarray:
    return column.read() if isinstance(column, StoredArray) else column


def in_pieces(column: Any, rows: int) -> Iterator[np.ndarray]:
    if isinstance(column, StoredArray):
        yield from column.pieces(rows)
        return
    for top in range(0, len(column), rows):
        yield column[top : top + rows]
        memory.let_go(column)
