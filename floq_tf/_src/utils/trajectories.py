"""Transitions on the host, with each observation stored once."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from floq_tf._src.utils import memory
from floq_tf._src.utils.spec import Transition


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


class Trajectories(NamedTuple):
    streams: tuple[Stream, ...]  # The vector's, and then each camera's.
    apart: np.ndarray  # True where the next observation is not the following transition's.
    actions: np.ndarray
    rewards: np.ndarray
    masks: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, data: Transition) -> "Trajectories":
        apart = (data.observations[1:] != data.next_observations[:-1]).any(axis=1)
        apart = np.append(apart, True) | (data.ends == 1)
        vectors = Stream(data.observations, np.arange(len(apart)), data.next_observations[apart])
        return cls((vectors,), apart, data.actions, data.rewards, data.masks, data.ends)

    def transitions(self) -> Transition:
        """Without images."""
        ids = np.arange(len(self.ends)), self.next_ids()
        now, then = map(self.streams[0].take, ids)
        return Transition(now, self.actions, self.rewards, self.masks, then, self.ends)

    def next_ids(self) -> np.ndarray:
        ids = np.arange(1, len(self.apart) + 1)
        ids[self.apart] = len(ids) + np.arange(np.count_nonzero(self.apart))
        return ids

    def split(self, row: int) -> tuple["Trajectories", "Trajectories"]:
        """Before an episode's first `row`, and from it on. Both share these arrays."""
        lasts = int(np.count_nonzero(self.apart[:row]))

        def part(rows: slice, lasts: slice) -> Trajectories:
            streams = tuple(Stream(s.array, s.rows[rows], s.lasts[lasts]) for s in self.streams)
            return Trajectories(streams, *(column[rows] for column in self[1:]))

        return part(slice(row), slice(lasts)), part(slice(row, None), slice(lasts, None))
