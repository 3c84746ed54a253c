"""IQL's in-sample backup (Kostrikov et al. 2022, arXiv 2110.06169), for any critic.

V(s) fits an upper expectile of the target critic over the data's own actions, and the critic's TD
target is r + discount * V(s'). Neither asks for the value of an action that the data lacks.
"""

import tensorflow as tf

from floq_tf._src.models import update
from floq_tf._src.models.critic import CriticModule
from floq_tf._src.models.module import Module
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.models.parts import Batch, Metrics


def expectile_loss(v: tf.Tensor, q: tf.Tensor, expectile: float) -> tf.Tensor:
    """mean(|expectile - 1[q < v]| (q - v)^2), for v and q [B]. At 0.5, v learns the mean of q."""
    advantages = tf.stop_gradient(q) - v
    return tf.reduce_mean(tf.where(advantages < 0, 1 - expectile, expectile) * advantages**2)


class ValueModule(Module):
    """V(s): one network, of the same shape as a member of the critic."""

    def __init__(self, critic: CriticModule, expectile: float):
        super().__init__(critic.settings, critic.problem, "V")
        settings, problem, self.expectile = self.settings, self.problem, expectile
        self.network = MLP(
            "value", problem.observation_size, settings.hidden, 1, seed=problem.seed,
            layer_norm=True, residual_blocks=settings.residual_blocks,
            output_range=problem.value_range() if settings.scaled_output else None,
        )  # fmt: skip

    def call(self, observations: tf.Tensor) -> tf.Tensor:
        return self.network(observations)[:, 0]

    def loss(self, batch: Batch, critic: CriticModule) -> tuple[tf.Tensor, Metrics]:
        v = self(batch.observations)
        values = critic.target_values(batch.observations, batch.actions)
        q = update.aggregate(tf.reduce_mean(values, axis=-1), critic.settings.aggregation)
        loss = expectile_loss(v, q, *kernels.as_inputs(self.expectile))
        return loss, {"value_loss": loss, "v": tf.reduce_mean(v)}
