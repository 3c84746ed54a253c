"""What a critic that learns the whole distribution of returns offers: quantiles, and risk."""

import tensorflow as tf

from floq_tf._src.models.critic import C, CriticModule, evenly_spaced
from floq_tf._src.models.flows import Steps

TAIL_LEVELS = 16


class DistributionalModule(CriticModule[C]):
    """Its `values` average to the mean return, and its `q` is the CVaR at `problem.risk`."""

    def quantiles(
        self, observations: tf.Tensor, actions: tf.Tensor, levels: tf.Tensor, num_steps: Steps = 1
    ) -> tf.Tensor:
        """The return's quantiles [E, B, n] at `levels` [B, n], which lie between 0 and 1."""
        raise NotImplementedError

    def cvar(
        self, observations: tf.Tensor, actions: tf.Tensor, risk: tf.Tensor | float, num_steps: Steps
    ) -> tf.Tensor:
        """The mean [E, B] of the worst share `risk` of returns, which is one number or [B]."""
        # The levels crowd towards 0, where evenly spaced ones would miss a rare disaster.
        roots = evenly_spaced(TAIL_LEVELS)
        levels = (risk * tf.ones_like(actions[:, 0]))[:, None] * roots * roots
        quantiles = self.quantiles(observations, actions, levels, num_steps)
        return tf.reduce_mean(2 * roots * quantiles, axis=-1)
