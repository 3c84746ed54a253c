"""Spending the critic's compute at decision time: draw N actions, take the best."""

from typing import Annotated, Literal

import pydantic
import tensorflow as tf

from floq_tf._src.critics.base import Critic
from floq_tf._src.critics.flow import FlowCritic
from floq_tf._src.flows import Steps
from floq_tf._src.parts import repeat_rows
from floq_tf._src.policies.base import Policy
from floq_tf._src.policies.flow import FlowPolicy
from floq_tf._src.settings import MAX_CANDIDATES, Settings, StepCount, configurable


@configurable
class BestOfN(Settings):
    """How an agent picks its action. The default, one candidate, is the plain policy."""

    num_candidates: Annotated[int, pydantic.Field(gt=0, le=MAX_CANDIDATES)] = 1
    proposal: Literal["one_step", "flow"] = "one_step"  # The policy that draws the candidates.
    ranking: Literal["full", "distilled"] = "full"  # The critic that ranks them.
    num_steps: StepCount | None = None  # Of the ranking flow. None: as in training.

    def steps_used(self, critic: Critic | None) -> int | None:
        """The Euler steps that ranking takes. None where no flow ranks."""
        if self.num_candidates == 1 or self.ranking != "full" or not isinstance(critic, FlowCritic):
            return None
        return self.num_steps or critic.num_steps

    def candidates(self, policy: Policy, observations: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """noise [B, N, A] -> actions [B, N, A]."""
        observations = repeat_rows(observations, tf.shape(noise)[1])
        flat_noise = tf.reshape(noise, [-1, noise.shape[-1]])
        if self.proposal == "flow":
            assert isinstance(policy, FlowPolicy)
            flat = policy.flow_actions(observations, flat_noise, policy.num_steps)
        else:
            flat = policy.explore(observations, flat_noise)
        actions = tf.reshape(flat, tf.shape(noise))
        if isinstance(policy, FlowPolicy):
            return actions
        # A policy that acts without its exploration noise puts that action first.
        first = policy.act(observations[:: tf.shape(noise)[1]], noise[:, 0])
        return tf.concat([first[:, None], actions[:, 1:]], axis=1)

    def choose(
        self,
        critic: Critic,
        observations: tf.Tensor,
        candidates: tf.Tensor,
        num_steps: Steps,
        counts: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The best of `candidates` [B, N, A] and its Q. Row i has only its first `counts[i]`."""
        size, count = tf.shape(candidates)[0], tf.shape(candidates)[1]
        observations = repeat_rows(observations, count)
        actions = tf.reshape(candidates, [-1, candidates.shape[-1]])
        if self.ranking == "distilled":
            q = tf.reduce_mean(critic.q(observations, actions), axis=0)
        else:  # `values` starts all candidates from the same z, so noise cannot decide.
            steps = num_steps if isinstance(num_steps, int) else repeat_rows(num_steps, count)
            q = tf.reduce_mean(critic.values(observations, actions, steps), axis=[0, 2])
        q = tf.reshape(q, [size, count])
        if counts is not None:
            q = tf.where(tf.range(count) < counts[:, None], q, tf.float32.min)
        best = tf.argmax(q, axis=1)
        return tf.gather(candidates, best, batch_dims=1), tf.gather(q, best, batch_dims=1)
