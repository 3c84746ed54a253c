"""Actions in the networks' units and in the environment's, within what the actuators can do."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from floq_tf._src.models.networks import kernels
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.spec import Spec

MaxChange = float | Sequence[float | None] | None


class Actuators:
    """For the networks, -1 to 1 spans an action's bounds, or its changes if they are limited.

    Actions are [B, h, A]. `previous` [B, A] is in the environment's units, and is needed only
    with a limit.
    """

    def __init__(self, spec: Spec, max_change: MaxChange = None, keep_levels: bool = True):
        self._low, self._high = np.array([spec.action_low, spec.action_high], "float32")
        self.center, self.radius = (self._low + self._high) / 2, (self._high - self._low) / 2
        self.levels = (keep_levels and spec.action_levels) or [None] * spec.action_size
        self.max_change = _each(max_change, spec.action_size)
        # A limit below the gap between two levels would hold an action at one of them for ever.
        gaps = [np.diff(levels or [0]).max(initial=0) for levels in self.levels]
        self.max_change = np.maximum(self.max_change, gaps, dtype=np.float32)
        # An actuator may stand beyond its bounds, but only a missing value lies this far out.
        margin = 5 * np.maximum(2 * self.radius, np.abs(self.center)) + 1e-6
        self.possible = np.array([self._low - margin, self._high + margin])
        self.is_limited = bool(np.isfinite(self.max_change).any())
        self.is_restricted = self.is_limited or any(self.levels)

        is_continuous = np.array([levels is None for levels in self.levels])
        self._is_relative = np.isfinite(self.max_change) & is_continuous
        # The critic must tell the data's changes apart, even those that the agent may not make.
        largest = np.maximum(
            self.max_change, np.asarray(spec.largest_action_change or 0, np.float32)
        )
        self._scale = np.where(self._is_relative, largest, self.radius)
        # A little less than the limit, or rounding the sum could overshoot it.
        rounding = 4 * np.spacing(np.maximum(np.abs(self._low), np.abs(self._high)))
        self._reach = np.minimum(self.max_change + np.where(is_continuous, -1, 1) * rounding, 1e30)
        self._reach = np.asarray(np.maximum(self._reach, 0), np.float32)

    def to_agent(self, actions: tf.Tensor, previous: tf.Tensor | None) -> tf.Tensor:
        scale = np.where(self._scale > 0, self._scale, np.float32(1))
        origins, scale = kernels.as_inputs(self.center, scale)
        if self.is_limited:
            assert previous is not None
            origins = self._origins(tf.concat([previous[:, None], actions[:, :-1]], axis=1))
        return (actions - origins) / scale

    def to_environment(self, actions: tf.Tensor, previous: tf.Tensor | None) -> tf.Tensor:
        """The nearest ones that the actuators allow."""
        if not self.is_limited:
            return self._nearest_levels(self._bounded(actions * self._scale + self.center), None)
        taken = [previous]
        for action in tf.unstack(actions, axis=1):
            wanted = self._bounded(action * self._scale + self._origins(taken[-1]))
            # The limit comes last: from beyond its bounds, an action returns step by step.
            wanted = tf.minimum(
                tf.maximum(wanted, taken[-1] - self._reach), taken[-1] + self._reach
            )
            taken.append(self._nearest_levels(wanted, taken[-1]))
        return tf.stack(taken[1:], axis=1)

    def between_levels(self, actions: tf.Tensor, fractions: tf.Tensor) -> tf.Tensor:
        """Moves those with levels to such `fractions` of their gap, in the agent's units."""
        columns = tf.unstack(actions, axis=-1)
        for i, levels in enumerate(self.levels):
            if levels and len(levels) > 1:
                values = np.asarray((levels - self.center[i]) / self._scale[i], np.float32)
                passed = tf.cast(columns[i][..., None] >= values[1:-1], tf.int32)
                low, high = (tf.gather(values, tf.reduce_sum(passed, -1) + k) for k in (0, 1))
                columns[i] = low + fractions[..., i] * (high - low)
        return tf.stack(columns, axis=-1)

    def _origins(self, previous: tf.Tensor) -> tf.Tensor:
        relative = np.asarray(self._is_relative, np.float32)
        return relative * previous + (1 - relative) * self.center

    def _bounded(self, actions: tf.Tensor) -> tf.Tensor:
        return tf.maximum(tf.minimum(actions, self._high), self._low)

    def _nearest_levels(self, actions: tf.Tensor, previous: tf.Tensor | None) -> tf.Tensor:
        if not any(self.levels):
            return actions
        columns = tf.unstack(actions, axis=-1)
        for i, levels in enumerate(self.levels):
            if levels:
                values = np.asarray(levels, np.float32)
                distances = tf.abs(columns[i][..., None] - values)
                if previous is not None:
                    too_far = tf.abs(previous[:, i, None] - values) > self._reach[i]
                    distances += tf.cast(too_far, tf.float32) * 2 * np.ptp(values)
                columns[i] = tf.gather(values, tf.argmin(distances, -1, tf.int32))
        return tf.stack(columns, axis=-1)


def _each(max_change: MaxChange, size: int) -> np.ndarray:
    """[A], with infinity for no limit."""
    limits = list(max_change) if isinstance(max_change, Sequence) else [max_change] * size
    if len(limits) != size:
        raise InputError(f"Agent.max_action_change has {len(limits)} values for {size} actions.")
    return np.array([limit or np.inf for limit in limits], np.float32)
