"""Converts between the environment's units, which users and replay see, and the networks'."""

import numpy as np
import tensorflow as tf

from floq_tf._src.base.observations import Observation
from floq_tf._src.base.spec import Spec
from floq_tf._src.networks import kernels

DATA_ACTION_LIMIT = 1 - 1e-5
LINEAR_UP_TO = 5.0  # Deviations from the mean.


class Normalizer:
    """Inside the agent, actions lie in [-1, 1] and a chunk is one flat vector."""

    def __init__(self, spec: Spec, chunk_length: int, normalize_observations: bool):
        self._normalize, self._softened = normalize_observations, bool(spec.observation_scale)
        self._mean = np.array(spec.observation_mean, "float32")
        std = np.array(spec.observation_std, "float32")
        # A column that never varies in the data is left unscaled: online, it may.
        varies = std > 1e-6 * np.maximum(np.abs(self._mean), 1e-6)
        self._scale = np.where(varies, spec.observation_scale or std, 1).astype("float32")
        self._low, self._high = np.array([spec.action_low, spec.action_high], "float32")
        self._center = (self._low + self._high) / 2
        self._radius = (self._high - self._low) / 2
        self.chunk_length, self.flat_size = chunk_length, chunk_length * spec.action_size
        self.action_shape = (chunk_length,) * (chunk_length > 1) + (spec.action_size,)

    def observations(self, observations: Observation) -> Observation:
        return observations._replace(vector=self.vectors(observations.vector))

    def vectors(self, vectors: tf.Tensor) -> tf.Tensor:
        if not self._normalize:
            return vectors
        mean, scale = kernels.of_task(self._mean, self._scale)
        z = (vectors - mean) / scale
        if not self._softened:
            return z
        # Far from the data it grows as a logarithm: still telling values apart, but never huge.
        near = tf.clip_by_value(z, -LINEAR_UP_TO, LINEAR_UP_TO)
        return near + tf.sign(z) * kernels.log1p(tf.minimum(tf.abs(z - near), tf.float32.max))

    def actions(self, actions: tf.Tensor) -> tf.Tensor:
        """[B, A] or [B, h, A] -> [B, h * A]."""
        radius = np.where(self._radius > 0, self._radius, np.float32(1))
        center, radius = kernels.of_task(self._center, radius)
        scaled = (actions - center) / radius
        return self.flat(tf.clip_by_value(scaled, -DATA_ACTION_LIMIT, DATA_ACTION_LIMIT))

    def env_actions(self, actions: tf.Tensor) -> tf.Tensor:
        """[B, h * A] -> [B, *action_shape]."""
        scaled = tf.reshape(actions, [-1, *self.action_shape]) * self._radius + self._center
        return tf.maximum(tf.minimum(scaled, self._high), self._low)  # Rounding can overshoot.

    def flat(self, chunks: tf.Tensor) -> tf.Tensor:
        return tf.reshape(chunks, [-1, self.flat_size])
