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
    doubt: str | None = None  # Why it has no say on any policy.

    def __init__(self, logs: Logs):
        self.logs = logs

    @property
    def can_show_a_gain(self) -> bool:
        """Whether any policy could be called better on these logs."""
        return len(self.logs.behavior.values) >= FEWEST_SEGMENTS and not self.doubt

    def estimate(self, model: Model, deterministic: bool = False) -> Estimate:
        raise NotImplementedError

    def tells_apart(self, better: Estimate, worse: Estimate) -> bool:
        """Whether the first of two policies, whose travel it has predicted, is surely better."""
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
        """`doubt` is the estimator's own reason why it cannot tell for this policy."""
        logs, (low, high) = self.logs, map(float, interval)
        logged, episodes = float(logs.behavior.values.mean()), len(logs.behavior.values)
        evidence = logs.evidence
        if episodes < FEWEST_SEGMENTS:
            doubt = f"an estimate takes {FEWEST_SEGMENTS} episodes, and the logs have {episodes}"
        else:
            doubt = self.doubt or _unsupported(coverage) or doubt
        if doubt:
            verdict, reason = "cannot tell", f"Cannot tell: {doubt}."
        elif low > 0 or high < 0:
            verdict, sizes = "better" if low > 0 else "worse", sorted([abs(low), abs(high)])
            rival = "the incumbent" if logs.incumbent else "the logs"
            reason = f"The policy is {verdict} than {rival}, by {sizes[0]:.3g} to {sizes[1]:.3g}."
        else:
            verdict = "cannot tell"
            reason = f"Cannot tell: the difference may be anywhere from {low:.3g} to {high:.3g}."
        excesses = self._excesses(**fields)
        return Estimate(
            model.step, logged + float(difference), logged, low, high, verdict,
            " ".join([reason, *excesses]), logs.behavior.horizon, logs.discount, episodes,
            *coverage, estimator=self.name, incumbent=logs.incumbent, model_error=self.model_error,
            evidence=evidence.sources if evidence else ["all actions"], within_limits=not excesses,
            step_test=evidence.step_test if evidence else {}, **fields,
        )  # fmt: skip

    def _excesses(self, **fields: Any) -> list[str]:
        """A sentence for each of the plant's limits that the policy does not keep."""
        columns = self.logs.columns
        if "breaches" not in fields:
            is_limited = np.isfinite(columns.limits).any() or np.isfinite(columns.travel).any()
            return ["Only a learned model can check Plant.limits and Plant.travel."] * int(
                is_limited
            )
        travels = zip(columns.actions, fields["action_travel"], columns.travel, strict=True)
        return [
            f"But {name} passes its limit in {share:.2%} of the steps, against {logged:.2%}."
            for name, share in fields["breaches"].items()
            if share > (logged := fields["logged_breaches"][name])
        ] + [
            f"But {name} moves by {travel:.2g} a step, and may by {budget:g}."
            for name, travel, budget in travels
            if travel > budget
        ]


def sampling_radius(differences: np.ndarray) -> float:
    """Of a 95% interval for the mean of `differences` [fits, episodes]."""
    fits, episodes = differences.shape
    variance = differences.mean(axis=1).var(ddof=1)  # Of one fit: they share most of their data.
    variance += differences.mean(axis=0).var() / max(episodes - 1, 1)
    return float(scipy.stats.t.ppf(0.975, fits - 1) * np.sqrt(variance))


def _unsupported(coverage: Coverage) -> str | None:
    if coverage.actions_outside > MOST_OUTSIDE:
        return f"the logs hold nothing like {coverage.actions_outside:.0%} of the policy's actions"
    if coverage.states_outside > MOST_OUTSIDE:
        return f"the logs hold nothing like {coverage.states_outside:.0%} of the policy's states"
    return None
