"""A dataset's observations on the host, each stored once."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from floq_tf._src.utils import memory


class Stream(NamedTuple):
    """One part of the observations: the vector, or a camera's frames.

    Id i is transition i's observation. After those come the next observations that no transition
    starts from.
    """

    array: np.ndarray  # Perhaps a mapped file, or the caller's own.
    rows: np.ndarray  # Of `array`, for each transition.
    lasts: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows) + len(self.lasts), *self.array.shape[1:]

    def take(self, ids: np.ndarray) -> np.ndarray:
        taken = np.asarray(self.array[self.rows[np.minimum(ids, len(self.rows) - 1)]])
        is_last = ids >= len(self.rows)
        taken[is_last] = self.lasts[ids[is_last] - len(self.rows)]
        memory.let_go(self.array)
        return taken


@dataclasses.dataclass(frozen=True)
class View:
    """Reads like an array, but only the rows that are asked for."""

    stream: Stream
    ids: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.ids), *self.stream.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.stream.array.dtype

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, *rest = index if isinstance(index, tuple) else (index,)
        if rows is Ellipsis or rows is None:
            return self[:][index]
        ids = self.ids[rows]
        taken = self.stream.take(ids.ravel()).reshape(*ids.shape, *self.shape[1:])
        return taken[(*[slice(None)] * ids.ndim, *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def next_ids(apart: np.ndarray) -> np.ndarray:
    """Of each transition's next observation. `apart` marks those that no transition starts from."""
    ids = np.arange(1, len(apart) + 1)
    ids[apart] = len(ids) + np.arange(np.count_nonzero(apart))
    return ids
