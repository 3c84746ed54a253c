"""ReBRAC's actor (Tarasov et al. 2023), configured as in the FQL paper."""

import functools

import tensorflow as tf

from floq_tf._src.models import update
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.parts import Batch, Metrics, Problem
from floq_tf._src.models.policy import Policy, PolicyModule, QFunction, clip
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import NonNegative

NOISE_SCALE, NOISE_LIMIT = 0.2, 0.5


class ReBRACPolicy(Policy):
    """ReBRAC's deterministic actor (Tarasov et al. 2023, arXiv 2305.09836).

    Its loss is actor_penalty * |pi(s) - a|^2 - Q(s, pi(s)) / mean |Q|. The value in a TD target is
    lowered by critic_penalty * |pi(s') - a'|^2, where a' is the data's next action.

    Args:
      update_interval: the actor learns on every n-th update.
      actor_penalty: the weight of the squared distance from the data's action.
      critic_penalty: the weight of the squared distance from the data's next action.
      reference_delay: delays as the ReBRAC in FQL's code does. Between the actor's turns the
        critic's target network waits too, and Adam's momentum still moves the actor. With False,
        those updates are the critic's alone, as for any other policy.

    >>> rebrac = floq_tf.Agent(
    ...     critic=floq_tf.MonolithicCritic(aggregation="min"), policy=floq_tf.ReBRACPolicy()
    ... )
    """

    update_interval = 2
    actor_penalty: NonNegative = 0.01
    critic_penalty: NonNegative = 0.01
    reference_delay: bool = True

    @property
    def delays_as_rebrac(self) -> bool:
        return self.reference_delay

    def build(self, problem: Problem) -> PolicyModule:
        return ReBRACPolicyModule(self, problem)


class ReBRACPolicyModule(PolicyModule[ReBRACPolicy]):
    """The actor and its target network.

    Args:
      settings: a `ReBRACPolicy`.
      problem: the sizes and ranges.

    >>> problem = extend.Problem(3, 2, 1, -1, 0, 0.9, 0)
    >>> module = floq_tf.ReBRACPolicy(hidden=(8,)).build(problem)
    >>> module.act(tf.zeros([5, 3]), noise=tf.zeros([5, 2])).shape
    TensorShape([5, 2])
    """

    def __init__(self, settings: ReBRACPolicy, problem: Problem):
        super().__init__(settings, problem)
        sizes = problem.observation_size, problem.action_size
        self.actor = self.network("actor", *sizes, output_gain=0.01)
        self.target = self.network("target_actor", *sizes)

    def targets(self) -> list[tuple[Network, Network]]:
        return [(self.target, self.actor)]

    def loss(self, batch: Batch, q: QFunction, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        actions = tf.tanh(self.actor(batch.observations))
        # reduce_min's gradient looks for the member that equals the minimum. XLA may compute the
        # members a second time and round them differently, and then that gradient is 0 / 0.
        lowest = functools.reduce(tf.minimum, tf.unstack(q(batch.observations, actions)))
        q_loss = update.q_loss(lowest, True)
        bc_loss = tf.reduce_mean(_squared_length(batch.taken * (actions - batch.actions)))
        (penalty,) = kernels.as_inputs(self.settings.actor_penalty)
        loss = q_loss + penalty * bc_loss
        return loss, {"q_loss": q_loss, "bc_loss": bc_loss}

    def act(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return tf.tanh(self.actor(observations))

    def explore(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return _perturb(self.act(observations, noise), noise)

    def next_actions(self, batch: Batch, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        actions = _perturb(tf.tanh(self.target(batch.next_observations)), noise)
        distance = _squared_length(actions - batch.next_actions) * batch.has_next_action
        (penalty,) = kernels.as_inputs(self.settings.critic_penalty)
        return actions, penalty * distance


def _perturb(actions: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    return clip(actions + tf.clip_by_value(NOISE_SCALE * noise, -NOISE_LIMIT, NOISE_LIMIT))


def _squared_length(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.square(x), axis=-1)
