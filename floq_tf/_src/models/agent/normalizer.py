"""Converts between the environment's units, which users and replay see, and the networks'."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from floq_tf._src.models.agent.actuators import Actuators
from floq_tf._src.models.networks import kernels
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.observations import History, Observation
from floq_tf._src.utils.spec import Spec

DATA_ACTION_LIMIT = 1 - 1e-5
LINEAR_UP_TO = 5.0  # Deviations from the mean.


class Normalizer:
    """Inside the agent, actions lie in [-1, 1] and a chunk is one flat vector.

    A history becomes the newest observation, the previous action, and the changes from each step
    to the next, which would otherwise be small differences of large inputs.
    """

    def __init__(
        self,
        spec: Spec,
        chunk_length: int,
        normalize_observations: bool,
        history: History = History(),  # noqa: B008 (it is immutable)
        actuators: Actuators | None = None,
    ):
        self._spec, self.history, self.actuators = spec, history, actuators or Actuators(spec)
        self._normalize, self._softened = normalize_observations, bool(spec.observation_scale)
        self._mean = np.array(spec.observation_mean, "float32")
        std = np.array(spec.observation_std, "float32")
        # A column that never varies in the data is left unscaled: online, it may.
        varies = std > 1e-6 * np.maximum(np.abs(self._mean), 1e-6)
        self._scale = np.where(varies, spec.observation_scale or std, 1).astype("float32")
        self._radius = np.where(self.actuators.radius > 0, self.actuators.radius, np.float32(1))
        self.chunk_length, self.flat_size = chunk_length, chunk_length * spec.action_size
        self.action_shape = (chunk_length,) * (chunk_length > 1) + (spec.action_size,)

    def observations(self, observations: Observation) -> Observation:
        return observations._replace(vector=self.vectors(observations.vector))

    def vectors(self, vectors: tf.Tensor) -> tf.Tensor:
        if not self.history.first_actions:
            return self._standardized(vectors)
        previous = (self._previous(vectors) - self.actuators.center) / self._radius
        parts = [self._standardized(self.newest(vectors)), previous]
        if self.history.vector > 1:
            width = self._spec.observation_size + self._spec.action_size
            changes = vectors[:, width:] - vectors[:, :-width]
            scale = np.tile(
                np.asarray(self._spec.change_scale, np.float32), self.history.vector - 1
            )
            if self._normalize:
                changes = _softened(changes / kernels.as_inputs(scale)[0])
            parts.append(changes)
        return tf.concat(parts, axis=1)

    def newest(self, vectors: tf.Tensor) -> tf.Tensor:
        """[B, O], of a history."""
        actions = len(self.history.first_actions)
        return vectors[:, -actions - self._spec.observation_size : -actions] if actions else vectors

    def in_range(self, vectors: tf.Tensor) -> tf.Tensor:
        """[B]: whether every observation in a history is near the range of the data."""
        limits = self._spec.observation_limits()
        if limits is None:
            return tf.ones([tf.shape(vectors)[0]], tf.bool)
        return self._is_within(vectors, limits, None)

    def has_possible_actions(self, vectors: tf.Tensor) -> tf.Tensor:
        """[B]: false where an action in a history is nowhere that its actuator could stand."""
        return self._is_within(vectors, None, self.actuators.possible)

    def _is_within(self, vectors: tf.Tensor, *limits: np.ndarray | None) -> tf.Tensor:
        """`limits` are those [2, O] of observations and [2, A] of actions, or None for none."""
        widths = self._spec.observation_size, len(self.history.first_actions)
        pairs = zip(limits, widths, strict=True)
        step = [np.tile([[-np.inf], [np.inf]], n) if x is None else x for x, n in pairs]
        low, high = np.tile(np.hstack(step, dtype=np.float32), self.history.vector)
        return tf.reduce_all((vectors >= low) & (vectors <= high), axis=1)

    def actions(self, actions: tf.Tensor, vectors: tf.Tensor | None = None) -> tf.Tensor:
        """[B, A] or [B, h, A] -> [B, h * A], as taken after seeing `vectors`."""
        scaled = self.actuators.to_agent(self._chunks(actions), self._previous(vectors))
        return self.flat(tf.clip_by_value(scaled, -DATA_ACTION_LIMIT, DATA_ACTION_LIMIT))

    def env_actions(self, actions: tf.Tensor, vectors: tf.Tensor | None = None) -> tf.Tensor:
        """[B, h * A] -> [B, *action_shape], as the actuators allow them after `vectors`."""
        chunks = self.actuators.to_environment(self._chunks(actions), self._previous(vectors))
        return tf.reshape(chunks, [-1, *self.action_shape])

    def allowed(self, actions: tf.Tensor, observations: tf.Tensor) -> tf.Tensor:
        """What the actuators make of a policy's actions, all in the networks' units.

        Q is known only for those. The gradient passes straight through.
        """
        if not self.actuators.is_restricted:
            return actions
        previous, size = None, self._spec.observation_size
        if self.history.first_actions:
            previous = observations[:, size : size + self._spec.action_size]
            previous = previous * self._radius + self.actuators.center
        taken = self.actuators.to_environment(self._chunks(actions), previous)
        taken = self.flat(self.actuators.to_agent(taken, previous))
        return actions + tf.stop_gradient(taken - actions)

    def q_of_allowed(
        self, q: Callable, actions: tf.Tensor, seen: tf.Tensor, noise: Noise
    ) -> tf.Tensor:
        """`q` of the `allowed` actions. Between two levels, its slope is the difference of their Q.

        No data bears on Q's slope at a level. At a random point between, it is right on average.
        """
        allowed = self.allowed(actions, seen)
        if not any(self.actuators.levels):
            return q(allowed)
        has_levels = np.tile([bool(own) for own in self.actuators.levels], self.chunk_length)
        fractions = self._chunks(noise.uniform("between_levels", actions.shape))
        between = self.flat(self.actuators.between_levels(self._chunks(actions), fractions))
        between, fixed = actions + tf.stop_gradient(between - actions), tf.stop_gradient(allowed)
        sloped = q(tf.where(has_levels, between, fixed))
        return q(tf.where(has_levels, fixed, allowed)) + sloped - tf.stop_gradient(sloped)

    def flat(self, chunks: tf.Tensor) -> tf.Tensor:
        return tf.reshape(chunks, [-1, self.flat_size])

    def _chunks(self, actions: tf.Tensor) -> tf.Tensor:
        return tf.reshape(actions, [-1, self.chunk_length, self._spec.action_size])

    def _previous(self, vectors: tf.Tensor | None) -> tf.Tensor | None:
        size = len(self.history.first_actions)
        return vectors[:, -size:] if size and vectors is not None else None

    def _standardized(self, vectors: tf.Tensor) -> tf.Tensor:
        if not self._normalize:
            return vectors
        mean, scale = kernels.as_inputs(self._mean, self._scale)
        z = (vectors - mean) / scale
        return _softened(z) if self._softened else z


def _softened(z: tf.Tensor) -> tf.Tensor:
    """Far from the data it grows as a logarithm: still telling values apart, but never huge."""
    near = tf.clip_by_value(z, -LINEAR_UP_TO, LINEAR_UP_TO)
    return near + tf.sign(z) * kernels.log1p(tf.minimum(tf.abs(z - near), tf.float32.max))
