"""The observations that replay's transitions refer to by id, so that each is stored once.

From 0 on, an id is the dataset's. ~(2 * i) is that of online row i, and ~(2 * i + 1) of its next.
"""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from floq_tf._src.data.replay.replay_buffer import ReplayBuffer
from floq_tf._src.data.replay.variables import assign_rows, empty_table
from floq_tf._src.data.tables.streams import Stream
from floq_tf._src.utils import memory
from floq_tf._src.utils.observations import History, Observation

Frames = tuple[Sequence[np.ndarray], Sequence[np.ndarray]]
"""An online transition's frame from each camera, and the next ones."""


class DatasetObservations:
    """A dataset's vectors and frames, on the device or on the host. Agents may share them."""

    def __init__(self, streams: Sequence[Stream], on_device: bool = True):
        self.on_device, self.vector_size = on_device, streams[0].shape[1]
        self.streams = [table_of_stream(stream) if on_device else stream for stream in streams]
        for stream in () if on_device else streams:
            memory.expect_random_reads(stream.array)

    def take(self, ids: Sequence[Any]) -> list[Any]:
        """Each part at its own ids: tensors on the device, and arrays on the host."""
        return list(map(tf.gather if self.on_device else Stream.take, self.streams, ids))


class Observations:
    """The dataset's, and those of the newest online transitions, whose frames stay on the host."""

    def __init__(self, dataset: DatasetObservations, capacity: int, history: History):
        self._dataset, self._history, self.on_device = dataset, history, dataset.on_device
        self.online = ReplayBuffer(tf.TensorSpec([2, dataset.vector_size]), max_length=capacity)
        self.frames: collections.deque[Frames] = collections.deque(maxlen=capacity)

    def fetch(self, ids: np.ndarray) -> list[np.ndarray]:
        """What the host holds of these observations: for each part [..., steps, *shape]."""
        by_part = self._by_part(ids)
        vectors, *cameras = self._dataset.take([np.maximum(x, 0) for x in by_part])
        for index in zip(*np.nonzero(by_part[-1] < 0), strict=True) if cameras else ():
            row, is_next = divmod(~int(by_part[-1][index]), 2)
            for camera, frame in zip(cameras, self.frames[row][is_next], strict=True):
                camera[index] = frame
        return [vectors, *cameras]

    def look_up(self, ids: tf.Tensor, fetched: Sequence[tf.Tensor] = ()) -> list[Observation]:
        """From ids [B, times, steps] to a history for each time. The host's need `fetch` first."""
        by_part = self._by_part(ids)
        vectors, *cameras = fetched or self._dataset.take([tf.maximum(x, 0) for x in by_part])
        online_ids = tf.maximum(-1 - by_part[0], 0)
        pairs = self.online.get_next(online_ids.shape.num_elements(), starts=online_ids // 2)[0]
        now, then = (tf.reshape(x, vectors.shape) for x in tf.unstack(pairs, axis=1))
        online = tf.where(online_ids[..., None] % 2 == 1, then, now)
        steps = Observation(tf.where(by_part[0][..., None] < 0, online, vectors), tuple(cameras))

        def stacked(time: int) -> Observation:
            return steps.map(lambda x: tf.concat(tf.unstack(x[:, time], axis=1), axis=-1))

        return [stacked(time) for time in range(ids.shape[1])]

    def _by_part(self, ids: Any) -> list[Any]:
        return [ids[..., -length:] for length in self._history.lengths(len(self._dataset.streams))]


def table_of_stream(stream: Stream) -> tf.Variable:
    """It is filled in pieces, so that the host needs no second copy."""
    table = empty_table(stream.shape, stream.array.dtype)
    for piece in memory.pieces(stream.array, stream.shape[0] * bool(stream.array.size)):
        assign_rows(table, piece.start, stream.take(np.arange(piece.start, piece.stop)))
    return table
