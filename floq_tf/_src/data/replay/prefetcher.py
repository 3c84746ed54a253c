"""Fetches the observations of coming updates from the host, beside the step that is running."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import tensorflow as tf

from floq_tf._src.data.replay.experience import Experience

_MOST_BYTES, _MOST_UPDATES = 2**26, 64  # Of a block.
Block = list[tf.Tensor]
"""What `Observations.fetch` gives, for several updates in a row."""


class Prefetcher:
    def __init__(
        self, source: Experience, observation_ids: Callable[[tf.Tensor], tf.Tensor], ahead: bool
    ):
        """`observation_ids` gives an update's. Online, nothing can be known `ahead`."""
        self._source, self._observation_ids, self._ahead = source, observation_ids, ahead
        first = source.observations.fetch(observation_ids(tf.constant(0, tf.int64)).numpy())
        size = sum(x.nbytes for x in first)
        self.updates = max(min(_MOST_BYTES // size, _MOST_UPDATES), 1) if ahead else 1
        self._thread = ThreadPoolExecutor(1)
        self._coming: dict[tuple[int, int], Future[Block]] = {}

    def block(self, first: int, used: int) -> Block:
        """From update `first` on. The next block is begun where the `used` ones end."""
        coming = self._coming.get((first, self._source.changes))
        block = coming.result() if coming else self._fetch(first)
        if self._ahead:
            key = first + used, self._source.changes
            self._coming = {key: self._thread.submit(self._fetch, first + used)}
        return block

    def _fetch(self, first: int) -> Block:
        updates = (tf.constant(first + i, tf.int64) for i in range(self.updates))
        observation_ids = tf.stack(list(map(self._observation_ids, updates))).numpy()
        return list(map(tf.constant, self._source.observations.fetch(observation_ids)))
