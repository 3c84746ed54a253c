"""The interface that a critic fills in to be trained, checkpointed and exported."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import keras
import tensorflow as tf

from floq_tf._src.models import flows, update
from floq_tf._src.models.flows import Steps
from floq_tf._src.models.module import Module
from floq_tf._src.models.networks.base import Network
from floq_tf._src.models.parts import Batch, Metrics, Part, Problem, repeat_rows
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.settings import Count

NextActions = Callable[[Batch, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
"""(batch, Gaussian noise [B, A]) -> the policy's a' [B, A], and a penalty [B] on its value."""


@dataclasses.dataclass
class InSample:
    """Stands in for `NextActions` under the in-sample backup, which needs V(s') and no a'."""

    value: Callable[[tf.Tensor], tf.Tensor]  # Observations [B, O] -> [B]

    def __call__(self, batch: Batch, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        raise InputError(
            "Agent.backup = 'in_sample' draws no next actions, but the critic's loss asks for "
            "them. Build its TD target from `next_values`."
        )


class Critic(Part, abstract=True):
    """A critic's settings. Subclass it to write your own: see docs/extending.md.

    Args:
      members: the size of the ensemble.
      aggregation: combines the members in a TD target. It is their 'mean', their 'min', or if
        'pessimistic' their mean less half their standard deviation.
      scaled_output: Q starts in the middle of its range, and the networks work at unit scale
        however wide that is.

    >>> class WideCritic(extend.Critic):
    ...     def build(self, problem):
    ...         return extend.MonolithicCriticModule(self, problem)
    >>> WideCritic(members=10).members
    10
    """

    members: Count = 2
    aggregation: update.Aggregation = "mean"
    scaled_output: bool = False

    @property
    def learns_quantiles(self) -> bool:
        """Whether its module gives the quantiles of the return: see docs/agents.md#risk."""
        return False

    def build(self, problem: Problem) -> "CriticModule":
        """Makes the module that holds this critic's networks."""
        raise NotImplementedError(f"{type(self).__name__} needs a `build`.")

    def q_network(
        self,
        name: str,
        problem: Problem,
        more_inputs: int,
        output_range: tuple[float, float] | None,
    ) -> Network:
        """An ensemble from (s, a, more inputs) to one number, by default in the range of Q."""
        return self.make_network(
            name, problem.observation_size + problem.action_size + more_inputs, 1,
            layer_norm=True, seed=problem.seed, members=self.members,
            output_range=(output_range or problem.value_range()) if self.scaled_output else None,
        )  # fmt: skip


C = TypeVar("C", bound=Critic)


class CriticModule(Module[C]):
    """A critic as a `keras.Model`. A subclass defines `loss` and `q`, and may define more.

    Every Keras layer or variable among its attributes is saved, and trained unless it is one of
    the `targets`. Shapes: B transitions, E members, O and A numbers in an observation and action.

    Args:
      settings: the `Critic` that builds it.
      problem: the sizes and ranges.
      name: the Keras model's. By default, that of its settings' class.

    >>> critic = floq_tf.MonolithicCritic(hidden=(8,)).build(extend.Problem(3, 2, 1, -1, 0, 0.9, 0))
    >>> critic.q(tf.zeros([5, 3]), tf.zeros([5, 2])).shape
    TensorShape([2, 5])
    """

    @property
    def integrates_q(self) -> bool:
        """Whether `values` depends on its step count."""
        return bool(self.num_steps)

    def call(self, inputs: Sequence[tf.Tensor], num_steps: Steps | None = None) -> tf.Tensor:
        """Q [B] of `inputs` = [observations, actions]: the mean of `values`, with a gradient."""
        observations, actions = inputs
        steps = (self.num_steps or 1) if num_steps is None else num_steps
        with flows.differentiable():
            return tf.reduce_mean(self.values(observations, actions, steps), axis=[0, 2])

    def td_loss(
        self,
        observations: tf.Tensor,
        actions: tf.Tensor,
        rewards: tf.Tensor,
        discounts: tf.Tensor,
        next_observations: tf.Tensor,
        next_actions: tf.Tensor,
        noise: Noise,
    ) -> tf.Tensor:
        """Computes `loss` in a loop of your own: see docs/keras.md#the-critic-on-its-own.

        Args:
          observations: [B, O].
          actions: [B, A].
          rewards: [B].
          discounts: [B], gamma, or 0 where the task ended.
          next_observations: [B, O].
          next_actions: [B, A], which your policy takes there.
          noise: another for each update, such as `Noise(seed, step)`.

        Returns:
          One number to minimise. Call `update_targets` after each step.
        """
        ones = tf.ones_like(rewards)
        batch = Batch(
            observations, actions, tf.ones_like(actions), rewards, discounts, next_observations,
            next_actions, has_next_action=ones, floors=-math.inf * ones,
        )  # fmt: skip
        return self.loss(batch, lambda rows, _: (rows.next_actions, 0.0), noise)[0]

    def loss(self, batch: Batch, policy: NextActions, noise: Noise) -> tuple[tf.Tensor, Metrics]:
        """Returns what to minimise, and scalars to log. Pass `policy` on to `next_values`."""
        raise NotImplementedError

    def q(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        """From observations [B, O] and actions [B, A] to the Q [E, B] that a policy maximises."""
        raise NotImplementedError

    def values(self, observations: tf.Tensor, actions: tf.Tensor, num_steps: Steps) -> tf.Tensor:
        """The best estimate [E, B, samples], free of randomness, for ranking and exports."""
        return self.q(observations, actions)[..., None]

    def sampled_q(self, observations: tf.Tensor, actions: tf.Tensor, noise: Noise) -> tf.Tensor:
        """What a policy's loss reads for `q`. A costly `q` may be estimated here from `noise`."""
        return self.q(observations, actions)

    def target_values(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        """`values`, with the target networks in the place of the online ones."""
        swaps = [
            pair
            for target, online in self.targets()
            for pair in zip(online.weights, target.weights, strict=True)
        ]
        with keras.StatelessScope(swaps):
            return self.values(observations, actions, self.num_steps or 1)

    def quick_target_q(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        """The target networks' Q [E, B], from which `Agent.floor_steps` bootstraps."""
        return tf.reduce_mean(self.target_values(observations, actions), axis=-1)

    def network(
        self, name: str, more_inputs: int = 0, output_range: tuple[float, float] | None = None
    ) -> Network:
        """An ensemble as the settings describe it, from (s, a, more inputs) to one number."""
        return self.settings.q_network(name, self.problem, more_inputs, output_range)

    def next_values(
        self,
        batch: Batch,
        policy: NextActions,
        noise: Noise,
        target_q: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
        samples: int = 1,
    ) -> tf.Tensor:
        """Computes what a TD target bootstraps from, under whichever backup the agent has.

        Args:
          batch: as `loss` got it.
          policy: as `loss` got it.
          noise: as `loss` got it.
          target_q: the target network, from observations [N, O] and actions [N, A] to [E, N].
          samples: the draws of a' for each transition.

        Returns:
          [B, samples]: `target_q` at s' and a', aggregated over members, or else V(s').
        """
        if isinstance(policy, InSample):
            next_v = repeat_rows(policy.value(batch.next_observations), samples)
            return tf.stop_gradient(tf.reshape(next_v, [batch.size, samples]))
        size, action_size = batch.actions.shape
        action_noise = noise.normal("next_action", [size, samples, action_size])
        repeated = batch.repeat(samples)
        actions, penalty = policy(repeated, tf.reshape(action_noise, [-1, action_size]))
        members = target_q(repeated.next_observations, actions)
        if members.shape.rank != 2:  # The mean would be over the batch.
            raise InputError(f"target_q must give [members, rows], not {list(members.shape)}.")
        next_q = update.aggregate(members, self.settings.aggregation)
        return tf.stop_gradient(tf.reshape(next_q - penalty, [size, samples]))


def evenly_spaced(count: int) -> tf.Tensor:
    """The midpoints of `count` equal parts of [0, 1]."""
    return (tf.range(float(count)) + 0.5) / count
