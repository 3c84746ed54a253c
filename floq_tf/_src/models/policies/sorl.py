"""SORL (Espinosa-Dice et al. 2025, arXiv 2505.22866), as in its authors' code."""

from typing import Annotated, ClassVar

import tensorflow as tf

from floq_tf._src.models import flows, update
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.parts import Batch, Metrics, Problem, Signature
from floq_tf._src.models.policy import Policy, PolicyModule, QFunction, clip, flow_signature
from floq_tf._src.utils.changes import SCORING, UNTIL_ONLINE
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import NonNegative, StepCount


class SORLPolicy(Policy):
    """SORL (Espinosa-Dice et al. 2025, arXiv 2505.22866): one shortcut model.

    It is a flow that is told the size of its step, so that it can act in any number of steps. Its
    loss has three terms: -Q through all its steps, flow matching on the data for the smallest step,
    and the consistency of each larger step with two of half its size.

    Args:
      q_weight: the weight of Q over its mean size. Tune it first: a smaller one stays nearer the
        data.
      flow_weight: the weight of the flow-matching loss.
      consistency_weight: the weight of the consistency loss.
      num_steps: the finest division of time, a power of two.
      backprop_steps: each update takes 1, 2, 4, ... steps, up to this many. None is `num_steps`.
      acting_steps: the steps that it acts with, which may change after training. None is
        `backprop_steps`.

    >>> sorl = floq_tf.Agent(critic=floq_tf.MonolithicCritic(), policy=floq_tf.SORLPolicy())
    """

    q_weight: NonNegative = 100.0
    flow_weight: NonNegative = 10.0
    consistency_weight: NonNegative = 10.0
    num_steps: StepCount = 8
    backprop_steps: StepCount | None = None
    acting_steps: Annotated[StepCount | None, UNTIL_ONLINE, SCORING] = None

    condition_size: ClassVar[int] = 1  # Q depends on how many steps the policy will take.

    def __post_init__(self) -> None:
        for name, least in ("num_steps", 2), ("backprop_steps", 1):
            steps = getattr(self, name) or least
            if steps.bit_count() != 1 or not least <= steps <= self.num_steps:
                raise InputError(
                    f"SORLPolicy.{name} = {steps} must be a power of two from {least} on, and "
                    "backprop_steps at most num_steps."
                )

    def build(self, problem: Problem) -> PolicyModule:
        return SORLPolicyModule(self, problem)


class SORLPolicyModule(PolicyModule[SORLPolicy]):
    """The shortcut model and its target network. A step of level n takes 1 / 2**n of the time.

    Args:
      settings: a `SORLPolicy`.
      problem: the sizes and ranges.

    >>> problem = extend.Problem(3, 2, 1, -1, 0, 0.9, 0)
    >>> module = floq_tf.SORLPolicy(hidden=(8,)).build(problem)
    >>> module.act(tf.zeros([5, 3]), noise=tf.zeros([5, 2])).shape
    TensorShape([5, 2])
    """

    def __init__(self, settings: SORLPolicy, problem: Problem):
        super().__init__(settings, problem)
        inputs = problem.observation_size + problem.action_size + 2  # With the time and the level.
        self.shortcut = self.network("shortcut", inputs, problem.action_size)
        self.target = self.network("target_shortcut", inputs, problem.action_size)
        self.finest = settings.num_steps.bit_length() - 1
        self.most_steps = settings.backprop_steps or settings.num_steps
        self.acting_steps = settings.acting_steps or self.most_steps

    def targets(self) -> list[tuple[Network, Network]]:
        return [(self.target, self.shortcut)]

    def loss(self, batch: Batch, q: QFunction, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        losses = {
            "q_loss": self.q_loss(batch, q, noise),
            "bc_flow_loss": self.flow_loss(batch, noise),
            "consistency_loss": self.consistency_loss(batch, noise),
        }
        settings = self.settings
        weights = kernels.as_inputs(
            settings.q_weight, settings.flow_weight, settings.consistency_weight
        )
        return sum(w * loss for w, loss in zip(weights, losses.values(), strict=True)), losses

    def q_loss(self, batch: Batch, q: QFunction, noise: Noise) -> tf.Tensor:
        """Differentiates Q through every one of a random number of steps."""
        steps = self._draw_steps(noise, "policy_steps")
        velocity = self._velocity(batch.observations, steps)
        start = noise.normal("policy", batch.actions.shape)
        actions = clip(flows.unroll(velocity, start, steps, self.most_steps))
        values = q(_with_steps(batch.observations, steps), actions)
        return update.q_loss(tf.reduce_mean(values, axis=0), normalize=True)

    def flow_loss(self, batch: Batch, noise: Noise) -> tf.Tensor:
        """The smallest steps imitate the data."""
        steps = self.settings.num_steps
        return update.flow_matching_loss(
            self._velocity(batch.observations, steps),
            start=noise.normal("bc_start", batch.actions.shape),
            end=batch.actions,
            t=tf.floor(noise.uniform("bc_time", [batch.size, 1]) * steps) / steps,
            weights=batch.taken,
        )

    def consistency_loss(self, batch: Batch, noise: Noise) -> tf.Tensor:
        """Each larger step goes where two of half its size do. The levels share the batch."""
        share = max(batch.size // self.finest, 1)
        level = tf.cast(tf.maximum(self.finest - 1 - tf.range(batch.size) // share, 0), tf.float32)
        level, size = level[:, None], 0.5 ** level[:, None]
        t = tf.floor(noise.uniform("consistency_time", [batch.size, 1]) / size) * size
        x = (1 - t) * noise.normal("consistency_start", batch.actions.shape) + t * batch.actions
        target = self.target.given(batch.observations)
        first = target(x, t, level + 1)
        second = target(x + first * size / 2, t + size / 2, level + 1)
        whole = self.shortcut.given(batch.observations)(x, t, level)
        return update.mean_squared_error(whole, (first + second) / 2)

    def conditioned(self, observations: tf.Tensor, noise: Noise | None = None) -> tf.Tensor:
        steps = self._draw_steps(noise, "critic_steps") if noise else self.acting_steps
        return _with_steps(observations, steps)

    def next_actions(self, batch: Batch, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        observations, steps = batch.next_observations[:, :-1], batch.next_observations[0, -1]
        actions = self.actions(observations, noise, tf.cast(steps, tf.int32))
        return actions, tf.zeros_like(batch.rewards)

    def act(self, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self.actions(observations, noise, self.acting_steps)

    def actions(self, observations: tf.Tensor, noise: tf.Tensor, steps: flows.Steps) -> tf.Tensor:
        return clip(flows.integrate(self._velocity(observations, steps), noise, steps))

    def signatures(self) -> list[Signature]:
        return [flow_signature(self.actions)]

    def _velocity(self, observations: tf.Tensor, steps: flows.Steps) -> flows.Velocity:
        """At the finest of the trained levels whose step is no smaller than 1 / steps."""
        reached = tf.reshape(steps, [-1, 1]) >= [2**n for n in range(1, self.finest + 1)]
        level = tf.reduce_sum(tf.cast(reached, tf.float32), axis=1, keepdims=True)
        shortcut = self.shortcut.given(observations)
        return lambda x, t: shortcut(x, t, level)

    def _draw_steps(self, noise: Noise, name: str) -> tf.Tensor:
        """1, 2, 4, ... for the whole batch."""
        level = tf.cast(noise.uniform(name, []) * self.most_steps.bit_length(), tf.int32)
        return tf.bitwise.left_shift(1, level)


def _with_steps(observations: tf.Tensor, steps: flows.Steps) -> tf.Tensor:
    column = tf.ones_like(observations[:, :1]) * tf.cast(steps, tf.float32)
    return tf.concat([observations, column], axis=-1)
