"""What every estimator offers, and the verdict that its figures allow."""

from typing import Any

import numpy as np
import scipy.stats

from floq_tf._src.control.coverage import Coverage
from floq_tf._src.control.logs import FEWEST_SEGMENTS, Logs
from floq_tf._src.models.model import Model
from floq_tf._src.training.estimates import MOST_OUTSIDE, Estimate


class Estimator:
    """Fitted to the logs once, it judges any agent that sees and acts as the first one did."""

    name: str
    model_error: float | None = None  # Of a learned model, if one was tried.

    def __init__(self, logs: Logs):
        self.logs = logs

    @property
    def can_show_a_gain(self) -> bool:
        """Whether any policy could be called better on these logs."""
        return len(self.logs.behavior.values) >= FEWEST_SEGMENTS

    def estimate(self, model: Model, deterministic: bool = False) -> Estimate:
        raise NotImplementedError

    def _judged(
        self,
        model: Model,
        difference: float,
        interval: tuple[float, float],
        coverage: Coverage,
        doubt: str | None,
        **fields: Any,
    ) -> Estimate:
        """`doubt` is the estimator's own reason why it cannot tell."""
        logs, (low, high) = self.logs, map(float, interval)
        logged, episodes = float(logs.behavior.values.mean()), len(logs.behavior.values)
        if objection := _objection(episodes, coverage) or doubt:
            verdict, reason = "cannot tell", f"Cannot tell: {objection}."
        elif low > 0 or high < 0:
            verdict, sizes = "better" if low > 0 else "worse", sorted([abs(low), abs(high)])
            rival = "the incumbent" if logs.incumbent else "the logs"
            reason = f"The policy is {verdict} than {rival}, by {sizes[0]:.3g} to {sizes[1]:.3g}."
        else:
            verdict = "cannot tell"
            reason = f"Cannot tell: the difference may be anywhere from {low:.3g} to {high:.3g}."
        return Estimate(
            model.step, logged + float(difference), logged, low, high, verdict, reason,
            logs.behavior.horizon, logs.discount, episodes, *coverage, estimator=self.name,
            incumbent=logs.incumbent, model_error=self.model_error, **fields,
        )  # fmt: skip


def sampling_radius(differences: np.ndarray) -> float:
    """Of a 95% interval for the mean of `differences` [fits, episodes]."""
    fits, episodes = differences.shape
    variance = differences.mean(axis=1).var(ddof=1)  # Of one fit: they share most of their data.
    variance += differences.mean(axis=0).var() / max(episodes - 1, 1)
    return float(scipy.stats.t.ppf(0.975, fits - 1) * np.sqrt(variance))


def _objection(episodes: int, coverage: Coverage) -> str | None:
    if episodes < FEWEST_SEGMENTS:
        return f"an estimate takes {FEWEST_SEGMENTS} episodes, and the logs have {episodes}"
    if coverage.actions_outside > MOST_OUTSIDE:
        return f"the logs hold nothing like {coverage.actions_outside:.0%} of the policy's actions"
    if coverage.states_outside > MOST_OUTSIDE:
        return f"the logs hold nothing like {coverage.states_outside:.0%} of the policy's states"
    return None
