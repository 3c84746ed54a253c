"""The ordinary critic of FQL and ReBRAC: one forward pass, trained by TD regression."""

import tensorflow as tf

from floq_tf._src.models import update
from floq_tf._src.models.critic import Critic, CriticModule, NextActions
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.parts import Batch, Metrics, Problem
from floq_tf._src.utils.noise import Noise


class MonolithicCritic(Critic):
    """The ordinary critic: an ensemble of MLPs or ResNets from (s, a) to Q.

    With the TD target y, the loss is (Q(s, a) - y)^2. Beside a `FlowPolicy` it makes FQL (Park et
    al. 2025, arXiv 2502.02538).

    >>> fql = floq_tf.Agent(critic=floq_tf.MonolithicCritic(aggregation="min"))
    """

    def build(self, problem: Problem) -> CriticModule:
        return MonolithicCriticModule(self, problem)


class MonolithicCriticModule(CriticModule[MonolithicCritic]):
    """The Q network and its target network.

    Args:
      settings: a `MonolithicCritic`.
      problem: the sizes and ranges.

    >>> problem = extend.Problem(3, 2, 1, -1, 0, 0.9, 0)
    >>> module = floq_tf.MonolithicCritic(hidden=(8,)).build(problem)
    >>> module.values(tf.zeros([5, 3]), tf.zeros([5, 2]), num_steps=4).shape
    TensorShape([2, 5, 1])
    """

    def __init__(self, settings: MonolithicCritic, problem: Problem):
        super().__init__(settings, problem)
        self.online, self.target = self.network("critic"), self.network("target_critic")

    def targets(self) -> list[tuple[Network, Network]]:
        return [(self.target, self.online)]

    def loss(self, batch: Batch, policy: NextActions, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        next_q = self.next_values(batch, policy, noise, lambda s, a: _apply(self.target, s, a))
        y = update.td_target(batch.rewards, batch.discounts, next_q, batch.floors)
        q = self.q(batch.observations, batch.actions)
        loss = update.mean_squared_error(q, y)
        td_error = update.mean_squared_error(tf.reduce_mean(q, axis=0), y)
        return loss, {"loss": loss, "td_error": td_error, "target": tf.reduce_mean(y)}

    def q(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        return _apply(self.online, observations, actions)


def _apply(network: Network, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
    return network(tf.concat([observations, actions], axis=-1))[..., 0]
