"""Spending the critic's compute at decision time: draw N actions, take the best."""

from typing import Annotated, Any, Literal

import pydantic
import tensorflow as tf

from floq_tf._src.models import update
from floq_tf._src.models.critic import CriticModule
from floq_tf._src.models.distributional import DistributionalModule
from floq_tf._src.models.flows import Steps
from floq_tf._src.models.parts import repeat_rows
from floq_tf._src.utils.changes import SCORING, UNTIL_ONLINE
from floq_tf._src.utils.settings import MAX_CANDIDATES, Count, Rate, Settings, StepCount


class BestOfN(Settings):
    """How an agent decides: it draws N actions from its policy, and takes the one of highest Q.

    The default, one candidate, is the plain policy. See docs/agents.md#best-of-n.

    Args:
      num_candidates: N, up to 1024.
      proposal: what draws the candidates. Besides 'one_step', `FlowPolicy` offers its 'flow'.
      ranking: ranks them by the 'full' critic, or by its 'distilled' network.
      num_steps: the Euler steps of a flow critic in ranking, or None for those of training.
      aggregation: combines the critic's members in ranking: 'mean', 'min' or 'pessimistic'.
      risk: ranks by the mean of this share of the worst returns, or with None by `Agent.risk`.
        See docs/agents.md#risk.

    >>> picky = floq_tf.Agent(best_of_n=floq_tf.BestOfN(num_candidates=32, num_steps=4))
    """

    num_candidates: Annotated[Count, pydantic.Field(le=MAX_CANDIDATES), UNTIL_ONLINE, SCORING] = 1
    proposal: Annotated[str, UNTIL_ONLINE, SCORING] = "one_step"
    ranking: Annotated[Literal["full", "distilled"], UNTIL_ONLINE, SCORING] = "full"
    num_steps: Annotated[StepCount | None, UNTIL_ONLINE, SCORING] = None
    aggregation: Annotated[update.Aggregation, UNTIL_ONLINE, SCORING] = "mean"
    risk: Annotated[Rate | None, UNTIL_ONLINE, SCORING] = None

    def steps_used(self, critic: CriticModule | None) -> int | None:
        """The steps that ranking takes. None where no critic iterates."""
        if self.num_candidates > 1 and critic and self.integrates(critic):
            return self.num_steps or critic.num_steps
        return None

    def risk_used(self, agent_risk: float) -> float:
        """The risk that ranking takes, for an agent with this `Agent.risk`."""
        return self.risk or agent_risk

    def integrates(self, critic: CriticModule) -> bool:
        """Whether ranking by this critic depends on a step count."""
        needs_tail = self.risk_used(critic.problem.risk) < 1 and bool(critic.num_steps)
        return self.ranking == "full" and (critic.integrates_q or needs_tail)

    def choose(
        self,
        critic: CriticModule,
        observations: tf.Tensor,
        candidates: tf.Tensor,
        num_steps: Steps,
        counts: tf.Tensor | None = None,
        risk: tf.Tensor | float | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The best of `candidates` [B, N, A] and its mean Q. Row i has its first `counts[i]`.

        A `risk`, which is one number or [B], replaces that of the settings.
        """
        size, count = tf.shape(candidates)[0], tf.shape(candidates)[1]

        def each(x: Any) -> Any:
            return x if isinstance(x, int | float) else repeat_rows(x, count)

        pairs = each(observations), tf.reshape(candidates, [-1, candidates.shape[-1]])
        if self.ranking == "distilled" and risk is None:
            ranked = members = critic.q(*pairs)
        else:  # `values` starts all candidates from the same z, so noise cannot decide.
            ranked = members = tf.reduce_mean(critic.values(*pairs, each(num_steps)), axis=2)
            risk = each(self.risk_used(critic.problem.risk) if risk is None else risk)
            if tf.is_tensor(risk) or risk < 1:
                assert isinstance(critic, DistributionalModule)
                ranked = tf.where(risk < 1, critic.cvar(*pairs, risk, each(num_steps)), members)
        q = tf.reshape(tf.reduce_mean(members, axis=0), [size, count])
        scores = tf.reshape(update.aggregate(ranked, self.aggregation), [size, count])
        if counts is not None:
            scores = tf.where(tf.range(count) < counts[:, None], scores, tf.float32.min)
        best = tf.argmax(scores, axis=1)
        return tf.gather(candidates, best, batch_dims=1), tf.gather(q, best, batch_dims=1)
