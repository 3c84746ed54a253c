"""Spending the critic's compute at decision time: draw N actions, take the best."""

from typing import Annotated, Literal

import pydantic
import tensorflow as tf

from floq_tf._src.models import update
from floq_tf._src.models.critic import CriticModule
from floq_tf._src.models.flows import Steps
from floq_tf._src.models.parts import repeat_rows
from floq_tf._src.utils.changes import SCORING, UNTIL_ONLINE
from floq_tf._src.utils.settings import MAX_CANDIDATES, Count, Settings, StepCount


class BestOfN(Settings):
    """How an agent decides: it draws N actions from its policy, and takes the one of highest Q.

    The default, one candidate, is the plain policy. See docs/decision-time.md.

    Args:
      num_candidates: N, up to 1024.
      proposal: what draws the candidates. Besides 'one_step', `FlowPolicy` offers its 'flow'.
      ranking: ranks them by the 'full' critic, or by its 'distilled' network.
      num_steps: the Euler steps of a flow critic in ranking, or None for those of training.
      aggregation: combines the critic's members in ranking: 'mean', 'min' or 'pessimistic'.

    >>> picky = floq_tf.Agent(best_of_n=floq_tf.BestOfN(num_candidates=32, num_steps=4))
    """

    num_candidates: Annotated[Count, pydantic.Field(le=MAX_CANDIDATES), UNTIL_ONLINE, SCORING] = 1
    proposal: Annotated[str, UNTIL_ONLINE, SCORING] = "one_step"
    ranking: Annotated[Literal["full", "distilled"], UNTIL_ONLINE, SCORING] = "full"
    num_steps: Annotated[StepCount | None, UNTIL_ONLINE, SCORING] = None
    aggregation: Annotated[update.Aggregation, UNTIL_ONLINE, SCORING] = "mean"

    def steps_used(self, critic: CriticModule | None) -> int | None:
        """The steps that ranking takes. None where no critic iterates."""
        if self.num_candidates > 1 and self.ranking == "full" and critic and critic.num_steps:
            return self.num_steps or critic.num_steps
        return None

    def choose(
        self,
        critic: CriticModule,
        observations: tf.Tensor,
        candidates: tf.Tensor,
        num_steps: Steps,
        counts: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The best of `candidates` [B, N, A] and its mean Q. Row i has its first `counts[i]`."""
        size, count = tf.shape(candidates)[0], tf.shape(candidates)[1]
        observations = repeat_rows(observations, count)
        actions = tf.reshape(candidates, [-1, candidates.shape[-1]])
        if self.ranking == "distilled":
            members = critic.q(observations, actions)
        else:  # `values` starts all candidates from the same z, so noise cannot decide.
            steps = num_steps if isinstance(num_steps, int) else repeat_rows(num_steps, count)
            members = tf.reduce_mean(critic.values(observations, actions, steps), axis=2)
        q, scores = (
            tf.reshape(update.aggregate(members, how), [size, count])
            for how in ("mean", self.aggregation)
        )
        if counts is not None:
            scores = tf.where(tf.range(count) < counts[:, None], scores, tf.float32.min)
        best = tf.argmax(scores, axis=1)
        return tf.gather(candidates, best, batch_dims=1), tf.gather(q, best, batch_dims=1)
