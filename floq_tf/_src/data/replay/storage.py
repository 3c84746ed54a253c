"""Transitions on the device: a dataset, and the ring of those collected since."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from floq_tf._src.data.replay.replay_buffer import ReplayBuffer
from floq_tf._src.data.replay.variables import assign_rows, empty_table, table_of
from floq_tf._src.utils import memory
from floq_tf._src.utils.spec import Transition
from floq_tf._src.utils.trajectories import Stream, Trajectories


class StoredDataset:
    """Its transitions hold the ids of their observations, which may stay on the host."""

    def __init__(self, data: Trajectories, on_device: bool = True):
        self.size = tf.Variable(len(data.ends), dtype=tf.int64, trainable=False)
        self.shapes = [stream.shape[1:] for stream in data.streams]
        columns = data.actions, data.rewards, data.masks, data.next_ids(), data.ends
        self.tables = Transition(None, *map(table_of, columns))
        self.on_device, self._streams = on_device, data.streams
        if on_device:
            self._streams = tuple(map(table_of_stream, data.streams))
        for stream in () if on_device else data.streams:
            memory.expect_random_reads(stream.array)

    def outcomes(self) -> list[np.ndarray]:
        """The rewards, masks and ends."""
        tables, rows = self.tables, tf.range(self.size)
        return [tf.gather(x, rows).numpy() for x in (tables.rewards, tables.masks, tables.ends)]

    def read(self, rows: tf.Tensor) -> Transition:
        return Transition(rows, *(tf.gather(table, rows) for table in self.tables[1:]))

    def observe(self, ids: Sequence[Any]) -> list[Any]:
        """The vectors and each camera's frames, each at its own ids.

        Tensors for tensors on the device, and arrays for arrays on the host.
        """
        return list(map(tf.gather if self.on_device else Stream.take, self._streams, ids))


class Ring(ReplayBuffer):
    """One environment's newest transitions, without images. Row 0 is the oldest."""

    @property
    def size(self) -> tf.Tensor:
        return self._length()

    def read(self, rows: tf.Tensor) -> Transition:
        return self._read(0, rows)

    def num_overwritten(self) -> tf.Tensor:
        return self._added - self._length()


Store = StoredDataset | Ring


def windows(store: Store, starts: tf.Tensor, length: int) -> tuple[tf.Tensor, tf.Tensor]:
    """`length` rows from each start, and which are valid.

    At an episode's end or the newest transition a window stops, and repeats its last one.
    """
    newest = tf.maximum(tf.cast(store.size, tf.int64) - 1, 0)
    rows, valid = [tf.clip_by_value(starts, 0, newest)], [tf.ones_like(starts, tf.bool)]
    for _ in range(length - 1):
        goes_on = (store.read(rows[-1]).ends == 0) & (rows[-1] < newest)
        rows.append(rows[-1] + tf.cast(goes_on, tf.int64))
        valid.append(goes_on)
    return tf.stack(rows, axis=-1), tf.stack(valid, axis=-1)


def histories(store: Store, lasts: tf.Tensor, length: int) -> tf.Tensor:
    """`length` rows up to each of `lasts`. An episode's first stands for those before it."""
    rows = [lasts]
    for _ in range(length - 1):
        earlier = tf.maximum(rows[0] - 1, 0)
        rows.insert(0, tf.where(store.read(earlier).ends == 0, earlier, rows[0]))
    return tf.stack(rows, axis=-1)


def table_of_stream(stream: Stream) -> tf.Variable:
    """It is filled in pieces, so that the host needs no second copy."""
    table = empty_table(stream.shape, stream.array.dtype)
    for piece in memory.pieces(stream.array, stream.shape[0] * bool(stream.array.size)):
        assign_rows(table, piece.start, stream.take(np.arange(piece.start, piece.stop)))
    return table
