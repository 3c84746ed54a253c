"""Behaviour cloning with a Gaussian."""

from typing import ClassVar

import tensorflow as tf

from floq_tf._src.models import densities
from floq_tf._src.models.parts import Batch, Metrics, Problem
from floq_tf._src.models.policy import Policy, PolicyModule, QFunction, clip
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import NonNegative, Share

LOG_STD_RANGE = (-5.0, 2.0)


class GaussianPolicy(Policy):
    """Behaviour cloning with a diagonal Gaussian, whose loss is -log p(a | s) on the data.

    Args:
      temperature: scales the noise of its actions, so that 0 is the mean and 1 a sample. Online
        exploration always samples.
      beta: weights each error by its variance to this power (beta-NLL, Seitzer et al. 2022). At 0,
        the plain likelihood, a rare large action passes for noise, and the mean misses it.

    >>> cloning = floq_tf.Agent(critic=None, policy=floq_tf.GaussianPolicy())
    """

    temperature: NonNegative = 0.0
    beta: Share = 1.0

    needs_critic: ClassVar[bool] = False

    def build(self, problem: Problem) -> PolicyModule:
        return GaussianPolicyModule(self, problem)


class GaussianPolicyModule(PolicyModule[GaussianPolicy]):
    """One network for the Gaussian's mean and standard deviation.

    Args:
      settings: a `GaussianPolicy`.
      problem: the sizes and ranges.

    >>> problem = extend.Problem(3, 2, 1, -1, 0, 0.9, 0)
    >>> module = floq_tf.GaussianPolicy(hidden=(8,)).build(problem)
    >>> module.act(tf.zeros([5, 3]), noise=tf.zeros([5, 2])).shape
    TensorShape([5, 2])
    """

    def __init__(self, settings: GaussianPolicy, problem: Problem):
        super().__init__(settings, problem)
        sizes = problem.observation_size, 2 * problem.action_size
        self.actor = self.network("gaussian_policy", *sizes, output_gain=0.01)

    def loss(self, batch: Batch, q: QFunction, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        mean, std = self._mean_and_std(batch.observations)
        log_densities = batch.taken * densities.normal(batch.actions, mean, std)
        weights = tf.stop_gradient(std ** (2 * self.settings.beta))
        loss, bc_loss = (
            -tf.reduce_mean(tf.reduce_sum(x * log_densities, axis=-1)) for x in (weights, 1.0)
        )
        return loss, {"bc_loss": bc_loss, "std": tf.reduce_mean(std)}

    def act(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self.explore(observations, self.settings.temperature * noise)

    def explore(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        mean, std = self._mean_and_std(observations)
        return clip(mean + std * noise)

    def _mean_and_std(self, observations: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        mean, unbounded = tf.split(self.actor(observations), 2, axis=-1)
        low, high = LOG_STD_RANGE  # Squashed, since a clipped value would stop learning.
        return mean, tf.exp(low + (high - low) * tf.sigmoid(unbounded))
