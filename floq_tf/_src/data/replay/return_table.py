"""Each stored transition's return-to-go, on the device."""

import numpy as np
import tensorflow as tf

from floq_tf._src.data.replay.returns import Returns, ReturnToGo
from floq_tf._src.data.replay.variables import assign_rows, table_of
from floq_tf._src.utils.graphs import as_input


class ReturnTable:
    """Of a dataset and then an online ring. An online row has none until its episode ends.

    A row's id is its place in the dataset, or the dataset's size plus the online rows before it.
    """

    def __init__(self, returns: Returns, dataset: ReturnToGo, capacity: int):
        self._returns, self._offline, self._capacity = returns, len(dataset.floor), capacity
        self._table = table_of(np.pad(np.stack(dataset, axis=1), [(0, capacity), (0, 0)]))
        self._known = tf.Variable(self._offline, dtype=tf.int64, trainable=False)  # Ids below it.
        self._episode: list[tuple] = []

    def add(self, reward: float, mask: float, end: float) -> None:
        self._episode.append((reward, mask, end))
        if end:
            self._write(*np.array(self._episode, np.float32).T)
            self._episode = []

    def restore(self, rewards: np.ndarray, masks: np.ndarray, ends: np.ndarray) -> None:
        """As if these were all the online rows that were ever added."""
        ended = np.flatnonzero(ends).max(initial=-1) + 1
        self._known.assign(self._offline)
        self._write(rewards[:ended], masks[:ended], ends[:ended])
        self._episode = list(zip(rewards[ended:], masks[ended:], ends[ended:], strict=True))

    def read(self, ids: tf.Tensor) -> ReturnToGo:
        offline = as_input(self._offline, tf.int64)
        rows = tf.gather(self._table, tf.where(ids < offline, ids, self._ring_slots(ids, offline)))
        rows = tf.where((ids < self._known)[..., None], rows, [-np.inf, 0.0])
        return ReturnToGo(rows[..., 0], rows[..., 1])

    def _write(self, rewards: np.ndarray, masks: np.ndarray, ends: np.ndarray) -> None:
        rows = np.stack(self._returns.to_go(rewards, masks, ends), axis=1)
        kept = rows[-self._capacity :]
        first = self._ring_slots(int(self._known) + len(rows) - len(kept), self._offline)
        assign_rows(self._table, first, kept, range(self._offline, self._offline + self._capacity))
        self._known.assign_add(len(rows))

    def _ring_slots(self, ids: tf.Tensor, offline: int | tf.Tensor) -> tf.Tensor:
        return offline + (ids - offline) % self._capacity
