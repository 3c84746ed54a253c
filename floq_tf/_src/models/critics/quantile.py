"""An implicit quantile network (Dabney et al. 2018): the paper's distributional baseline."""

from typing import Literal

import tensorflow as tf

from floq_tf._src.models import update
from floq_tf._src.models.critic import Critic, CriticModule, NextActions, evenly_spaced
from floq_tf._src.models.distributional import DistributionalModule
from floq_tf._src.models.flows import Steps
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.networks.embeddings import harmonic
from floq_tf._src.models.parts import Batch, Metrics, Problem, repeat_rows
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import Count, Positive


class QuantileCritic(Critic):
    """An implicit quantile network (Dabney et al. 2018, arXiv 1806.06923).

    Z(s, a, tau) is the tau-quantile of the return, and Q is its mean over tau. With the TD error d
    between two quantiles, the loss is |tau - 1[d < 0]| times the size of d.

    Args:
      num_quantiles: the values of tau that are drawn for a prediction, and for its target.
      mean_quantiles: the evenly spaced values of tau whose mean is Q. A policy learns from
        `num_quantiles` random ones in their place. With None, both take `num_quantiles` even ones.
      error: the size of d. 'absolute' learns quantiles at any scale of reward, and 'huber' only
        where its threshold is small beside the spread of the returns. 'squared' is the floq
        authors' choice. It learns expectiles, whose mean is not the mean return.
      huber_threshold: with 'huber', errors below it count as squared.

    >>> iqn = floq_tf.Agent(critic=floq_tf.QuantileCritic(num_quantiles=16))
    """

    num_quantiles: Count = 8
    mean_quantiles: Count | None = 64  # The embedding of tau resolves no finer.
    error: Literal["absolute", "huber", "squared"] = "absolute"
    huber_threshold: Positive = 1.0

    @property
    def learns_quantiles(self) -> bool:
        return self.error != "squared"

    def build(self, problem: Problem) -> CriticModule:
        return QuantileCriticModule(self, problem)


class QuantileCriticModule(DistributionalModule[QuantileCritic]):
    """The quantile network and its target network.

    Args:
      settings: a `QuantileCritic`.
      problem: the sizes and ranges.

    >>> problem = extend.Problem(3, 2, 1, -1, 0, 0.9, 0)
    >>> module = floq_tf.QuantileCritic(hidden=(8,)).build(problem)
    >>> module.values(tf.zeros([5, 3]), tf.zeros([5, 2]), num_steps=4).shape
    TensorShape([2, 5, 64])
    """

    def __init__(self, settings: QuantileCritic, problem: Problem):
        super().__init__(settings, problem)
        features = len(harmonic(tf.zeros([1])))
        self.online = self.network("critic", features)
        self.target = self.network("target_critic", features)

    def targets(self) -> list[tuple[Network, Network]]:
        return [(self.target, self.online)]

    def loss(self, batch: Batch, policy: NextActions, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        shape = [batch.size, self.settings.num_quantiles]
        target_tau = tf.reshape(noise.uniform("target_quantile", shape), [-1, 1])
        next_q = self.next_values(
            batch, policy, noise, lambda s, a: _apply(self.target, s, a, target_tau), shape[1]
        )
        # A floor lifts the whole distribution, and leaves its shape.
        target = update.td_target(batch.rewards, batch.discounts, next_q, batch.floors)
        spread = next_q - tf.reduce_mean(next_q, axis=1, keepdims=True)
        y = target[:, None] + batch.discounts[:, None] * spread  # [B, n']

        tau = noise.uniform("quantile", shape)
        quantiles = self.quantiles(batch.observations, batch.actions, tau)  # [E, B, n]
        errors = y[:, None, :] - quantiles[..., None]  # [E, B, n, n']
        weights = tf.abs(tau[..., None] - tf.cast(errors < 0, tf.float32))
        loss = tf.reduce_mean(tf.reduce_sum(weights * self._size(errors), axis=2))

        td_error = update.mean_squared_error(tf.reduce_mean(quantiles, axis=[0, 2]), target)
        return loss, {"loss": loss, "td_error": td_error, "target": tf.reduce_mean(y)}

    def q(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        if self.problem.risk < 1:
            return self.cvar(observations, actions, self.problem.risk, 1)
        return tf.reduce_mean(self.values(observations, actions, 1), axis=-1)

    def sampled_q(self, observations: tf.Tensor, actions: tf.Tensor, noise: Noise) -> tf.Tensor:
        if self.settings.mean_quantiles is None:
            return self.q(observations, actions)
        (risk,) = kernels.as_inputs(self.problem.risk)
        tau = noise.stratified("policy_quantile", [actions.shape[0], self.settings.num_quantiles])
        return tf.reduce_mean(self.quantiles(observations, actions, risk * tau), axis=-1)

    def values(self, observations: tf.Tensor, actions: tf.Tensor, num_steps: Steps) -> tf.Tensor:
        levels = evenly_spaced(self.settings.mean_quantiles or self.settings.num_quantiles)
        tau = tf.tile(levels[None], [tf.shape(observations)[0], 1])
        return self.quantiles(observations, actions, tau)

    def quantiles(
        self, observations: tf.Tensor, actions: tf.Tensor, levels: tf.Tensor, num_steps: Steps = 1
    ) -> tf.Tensor:
        count = levels.shape[1] or tf.shape(levels)[1]
        observations, actions = repeat_rows(observations, count), repeat_rows(actions, count)
        flat = _apply(self.online, observations, actions, tf.reshape(levels, [-1, 1]))
        return tf.reshape(flat, [self.settings.members, tf.shape(levels)[0], count])

    def _size(self, errors: tf.Tensor) -> tf.Tensor:
        if self.settings.error == "absolute":
            return tf.abs(errors)
        if self.settings.error == "squared":
            return tf.square(errors)
        inner = tf.minimum(tf.abs(errors), self.settings.huber_threshold)
        return inner * (tf.abs(errors) - inner / 2) / self.settings.huber_threshold


def _apply(
    network: Network, observations: tf.Tensor, actions: tf.Tensor, tau: tf.Tensor
) -> tf.Tensor:
    return network(tf.concat([observations, actions, harmonic(tau)], axis=-1))[..., 0]
