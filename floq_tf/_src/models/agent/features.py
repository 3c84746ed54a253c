"""One batch as the critic and the policy each see it, with every image encoded only once."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import tensorflow as tf

from floq_tf._src.models.agent.encoders import Encoders
from floq_tf._src.models.parts import Batch, repeat_rows
from floq_tf._src.utils.errors import InputError

_OTHER_ROWS = (
    "With images, a part may pass on only its batch's observations, unchanged and in their order: "
    "each once, or several times in a row. A policy may also pass `batch.next_observations` itself."
)


class Features:
    """Each part has encoders of its own, so the rows that one passes to the other are exchanged.

    `check` adds assertions that those are the rows that we take them for. XLA would skip them.
    """

    def __init__(self, encoders: Encoders, batch: Batch, check: bool = False):
        self._encoders, self._batch, self._check = encoders, batch, check

    @functools.cached_property
    def critic(self) -> Batch:
        return self._batch._replace(
            observations=self._encoders.encode("critic", self._batch.observations),
            next_observations=self._encoders.encode("target_critic", self._batch.next_observations),
        )

    @functools.cached_property
    def policy(self) -> Batch:
        return self._batch._replace(
            observations=self._encoders.for_policy(self._batch.observations),
            next_observations=self._encoders.for_policy(self._batch.next_observations),
        )

    def encode_again(self, role: str) -> None:
        """For a tape that starts now, and is to reach that part's encoders."""
        vars(self).pop(role, None)

    def for_critic(self, observations: Any) -> tf.Tensor:
        """The critic's features of the observations that a policy passes to Q."""
        if not self._encoders.shapes.images:
            return observations
        given = tf.nest.flatten(observations)[0]
        if any(given is view for view in tf.nest.flatten(self.policy.next_observations)):
            return self._encoders.encode("critic", self._batch.next_observations)
        return self._exchange(observations, self.policy.observations, self.critic.observations)

    def for_policy(self, rows: Batch) -> Batch:
        """The policy's features in the rows that a critic passes to it."""
        if not self._encoders.shapes.images:
            return rows
        now, then = (
            (self.critic.observations, self.policy.observations),
            (self.critic.next_observations, self.policy.next_observations),
        )
        is_now, is_then = rows.next_observations is now[0], rows.observations is then[0]
        return rows._replace(
            observations=self._exchange(rows.observations, *(then if is_then else now)),
            next_observations=self._exchange(rows.next_observations, *(now if is_now else then)),
        )

    def _exchange(self, given: Any, theirs: Any, ours: Any) -> Any:
        """`ours`, repeated as `theirs` are in `given`, and followed by any condition in that."""
        given, size = tf.nest.flatten(given)[0], self._encoders.size
        times, rest = divmod(given.shape[0], self._batch.size)
        if rest:
            raise InputError(_OTHER_ROWS)
        if self._check:
            views = tf.nest.flatten(repeat_rows(theirs, times))
            gaps = [tf.abs(given[:, :size] - view) for view in views]
            differs = tf.reduce_all([tf.reduce_any(gap > 0) for gap in gaps])
            tf.Assert(~differs, [_OTHER_ROWS])

        def exchange(features: tf.Tensor) -> tf.Tensor:
            rows, condition = repeat_rows(features, times), given[:, size:]
            return tf.concat([rows, condition], axis=-1) if condition.shape[1] else rows

        return tf.nest.map_structure(exchange, ours)


@contextlib.contextmanager
def explaining_checks() -> Iterator[None]:
    """Around running what was traced with `check`."""
    try:
        yield
    except tf.errors.InvalidArgumentError as error:
        if _OTHER_ROWS[:40] not in error.message:
            raise
        raise InputError(_OTHER_ROWS) from None
