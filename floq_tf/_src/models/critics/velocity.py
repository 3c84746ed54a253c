"""The velocity field of floq's critic."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from floq_tf._src.models import flows
from floq_tf._src.models.module import Module, arguments_of
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.embeddings import INTERPOLANT_EMBEDDINGS, TIME_EMBEDDINGS
from floq_tf._src.models.parts import Problem

REWARD_MARGIN = 0.01  # The embedding's range reaches this far beyond the rewards'.


class VelocityField(Module):
    """v(z, t | s, a): an ensemble of networks on (s, a, the features of z, the features of t)."""

    def __init__(self, settings: Any, problem: Problem, name: str = "velocity"):
        super().__init__(settings, problem, name)
        self.embedding_range = problem.value_range(REWARD_MARGIN)
        low, high = problem.value_range()
        self.start_range = [settings.noise_coverage * low, settings.noise_coverage * high]
        start = sum(self.start_range) / 2 if settings.prediction == "velocity" else 0.0
        features = sum(part.shape[-1] for part in self._embed(tf.zeros([1]), tf.zeros([1])))
        self.network = settings.q_network(name, problem, features, (low - start, high - start))

    def call(self, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        """Each member's dz/dt [B, E] of `inputs` = [observations, actions, z [B, 1], t [B, 1]]."""
        observations, actions, z, t = inputs
        return tf.transpose(self.given(observations, actions)(z, t)[..., 0])

    def given(self, observations: tf.Tensor, actions: tf.Tensor) -> flows.Velocity:
        """The field as a function of z and t alone, as an integration takes it."""
        network = self.network.given(tf.concat([observations, actions], axis=-1))
        if self.settings.prediction == "velocity":
            return lambda z, t: network(*self._embed(z, t))
        return lambda z, t: (network(*self._embed(z, t)) - z) / _time_left(t)

    def loss_weights(self, t: tf.Tensor) -> tf.Tensor:
        """The factors that turn an error of the velocity into one of the network's output."""
        return 1.0 if self.settings.prediction == "velocity" else _time_left(t)

    @classmethod
    def from_config(cls, config: dict[str, str]) -> "VelocityField":
        return cls(*arguments_of(config))

    def _embed(self, z: tf.Tensor, t: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        embed_z = INTERPOLANT_EMBEDDINGS[self.settings.interpolant_embedding]
        embed_t = TIME_EMBEDDINGS[self.settings.time_embedding]
        low, high = kernels.as_inputs(*self.embedding_range)
        return embed_z(z, low, high, self.settings.sigma), embed_t(t)


def _time_left(t: tf.Tensor) -> tf.Tensor:
    return tf.maximum(1 - t, 1e-6)  # Rows with fewer steps than others in their batch reach t = 1.
