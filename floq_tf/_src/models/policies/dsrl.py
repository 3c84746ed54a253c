"""Noise-aliased DSRL (Wagenmaker et al. 2025, arXiv 2506.15799), offline: see docs/agents.md."""

from collections.abc import Callable

import keras
import tensorflow as tf

from floq_tf._src.models import densities, flows, update
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.models.parts import Batch, Metrics, Problem, Signature
from floq_tf._src.models.policy import (
    Policy,
    PolicyModule,
    QFunction,
    clip,
    cloning_loss,
    flow_signature,
)
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import Positive, StepCount, Widths

LOG_STD_RANGE = (-20.0, 2.0)
TARGET_ENTROPY = -0.5  # For each number of an action.


class DSRLPolicy(Policy):
    """Noise-aliased DSRL (Wagenmaker et al. 2025, arXiv 2506.15799).

    A flow only imitates the data. An actor steers it by choosing the noise w that it starts from.
    A second critic learns Q(s, flow(s, w)), and the actor maximises that as in soft actor-critic.

    Args:
      noise_scale: the largest noise that the actor may choose. Tune it first: a smaller one stays
        nearer the data's usual actions.
      num_steps: the Euler steps of the flow.
      noise_critic_hidden: the widths of the critic over noise. Its `members` and `scaled_output`
        are those of the agent's critic.

    >>> dsrl = floq_tf.Agent(critic=floq_tf.MonolithicCritic(), policy=floq_tf.DSRLPolicy())
    """

    noise_scale: Positive = 1.0
    num_steps: StepCount = 10
    noise_critic_hidden: Widths = (512, 512, 512, 512)

    def build(self, problem: Problem) -> PolicyModule:
        return DSRLPolicyModule(self, problem)


class DSRLPolicyModule(PolicyModule[DSRLPolicy]):
    """The flow, its target network that is steered, and the actor and the critic over noise.

    Args:
      settings: a `DSRLPolicy`.
      problem: the sizes and ranges.

    >>> problem = extend.Problem(3, 2, 1, -1, 0, 0.9, 0, critic=floq_tf.MonolithicCritic())
    >>> module = floq_tf.DSRLPolicy(hidden=(8,), noise_critic_hidden=(8,)).build(problem)
    >>> module.act(tf.zeros([5, 3]), noise=tf.zeros([5, 2])).shape
    TensorShape([5, 2])
    """

    def __init__(self, settings: DSRLPolicy, problem: Problem):
        super().__init__(settings, problem)
        observation, action, critic = problem.observation_size, problem.action_size, problem.critic
        self.flow = self.network("flow_policy", observation + action + 1, action)
        self.steered = self.network("target_flow_policy", observation + action + 1, action)
        self.noise_critic = MLP(
            "noise_critic", observation + action, settings.noise_critic_hidden, outputs=1,
            seed=problem.seed, members=critic.members, layer_norm=True,
            output_range=problem.value_range() if critic.scaled_output else None,
        )  # fmt: skip
        self.actor = self.network("noise_actor", observation, 2 * action)
        self.log_temperature = keras.Variable(0.0, dtype="float32")

    def targets(self) -> list[tuple[Network, Network]]:
        return [(self.steered, self.flow)]

    def loss(self, batch: Batch, q: QFunction, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        observations, shape = batch.observations, batch.actions.shape
        bc_flow_loss = cloning_loss(self.flow.given(observations), batch, noise)

        # A noise is worth what the action that it becomes is worth.
        start = noise.normal("distill_start", shape)
        worth = q(observations, self.flow_actions(observations, start))
        distill_loss = update.mean_squared_error(self._noise_q(observations, start), worth)

        # Soft actor-critic over the noise.
        draw = noise.normal("policy", shape), *self._gaussian(observations)
        start, log_density = self._start(*draw), tf.reduce_sum(densities.squashed_normal(*draw), -1)
        value = _through_input(lambda w: tf.reduce_mean(self._noise_q(observations, w), 0), start)
        temperature, entropy = tf.exp(self.log_temperature.value), -tf.reduce_mean(log_density)
        actor_loss = -tf.reduce_mean(value) - tf.stop_gradient(temperature) * entropy
        temperature_loss = temperature * tf.stop_gradient(entropy - TARGET_ENTROPY * shape[1])

        return bc_flow_loss + distill_loss + actor_loss + temperature_loss, {
            "bc_flow_loss": bc_flow_loss,
            "distill_loss": distill_loss,
            "actor_loss": actor_loss,
            "temperature_loss": temperature_loss,
            "entropy": entropy,
        }

    def act(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self.flow_actions(observations, self._start(noise, *self._gaussian(observations)))

    def flow_actions(
        self, observations: tf.Tensor, start: tf.Tensor, num_steps: flows.Steps | None = None
    ) -> tf.Tensor:
        steps = self.settings.num_steps if num_steps is None else num_steps
        return clip(flows.integrate(self.steered.given(observations), start, steps))

    def signatures(self) -> list[Signature]:
        return [flow_signature(self.flow_actions)]

    def _gaussian(self, observations: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        mean, log_std = tf.split(self.actor(observations), 2, axis=-1)
        return mean, tf.clip_by_value(log_std, *LOG_STD_RANGE)

    def _start(self, noise: tf.Tensor, mean: tf.Tensor, log_std: tf.Tensor) -> tf.Tensor:
        """The noise that the actor chooses for the flow."""
        (scale,) = kernels.as_inputs(self.settings.noise_scale)
        return scale * tf.tanh(mean + tf.exp(log_std) * noise)

    def _noise_q(self, observations: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
        return self.noise_critic(tf.concat([observations, start], axis=-1))[..., 0]


def _through_input(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
    """function(x), from [B, A] to [B], with a gradient for x but none for any weights."""
    with tf.GradientTape() as tape:
        tape.watch(fixed := tf.stop_gradient(x))
        value = function(fixed)
    action_gradient = tf.stop_gradient(tape.gradient(value, fixed))
    return tf.stop_gradient(value) + tf.reduce_sum(action_gradient * (x - fixed), axis=-1)
