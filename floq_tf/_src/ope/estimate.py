"""An estimate: its figures, and the verdict that they allow."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.stats

from floq_tf._src.ope.behavior import Behavior
from floq_tf._src.ope.coverage import Coverage

FEWEST_EPISODES = 5
MOST_OUTSIDE = 0.2  # Of the policy's actions, or of its states. The logged ones have 0.05.
EXPLORATION = 0.1, 0.2  # Too little, and enough: as shares of uniform actions' variance.
MOST_DRIFT = 0.05  # Over the second half of the fits, as a share of the value range.


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Values are discounted returns from the logged first states, in the log's reward units."""

    step: int
    value: float
    behavior_value: float
    difference_low: float  # A 95% interval of value - behavior_value.
    difference_high: float
    verdict: str  # 'better', 'worse' or 'cannot tell'.
    reason: str  # The verdict as a sentence.
    horizon: int | None  # The steps that both values cover. None: until the task ends.
    discount: float
    episodes: int
    action_distance: float
    actions_outside: float
    states_outside: float
    settled: bool

    @property
    def is_sound(self) -> bool:
        """Whether `value` can be trusted, even if it is too close to the behaviour's to call."""
        return self.settled and max(self.actions_outside, self.states_outside) <= MOST_OUTSIDE


def judge(
    snapshots: np.ndarray,
    value_range: np.ndarray,
    had_time: bool,
    behavior: Behavior,
    coverage: Coverage,
    exploration: float,
    step: int,
    discount: float,
) -> Estimate:
    """From the evaluators' `readings` [fits, times, episodes] of each first state."""
    fits, times, episodes = snapshots.shape
    had_time &= bool(np.isfinite(snapshots).all())
    snapshots = np.where(np.isfinite(snapshots), snapshots, value_range[0])
    path, margin = snapshots.mean(axis=(0, 2)), MOST_DRIFT * np.ptp(value_range)
    value = float(np.clip(path[-1], *value_range))
    drift = abs(path[-1] - path[times // 2 : -2].mean())
    settled = bool(had_time and max(drift, abs(value - path[-1])) <= margin)

    differences = snapshots[:, -1] - behavior.values
    variance = differences.mean(axis=1).var(ddof=1)  # Of one fit: they share most of their data.
    variance += differences.mean(axis=0).var() / max(episodes - 1, 1)
    radius = scipy.stats.t.ppf(0.975, fits - 1) * np.sqrt(variance) + drift
    logged = float(behavior.values.mean())
    # Logs without exploration hide how a policy's small errors compound, so all fits overrate it.
    narrowness = np.interp(exploration, EXPLORATION, [1, 0])
    optimism = narrowness * max(value - logged, behavior.values.std())
    low, high = float(value - logged - radius - optimism), float(value - logged + radius)

    if objection := _objection(episodes, coverage, settled):
        verdict, reason = "cannot tell", f"Cannot tell: {objection}."
    elif narrowness == 1 and value - logged > radius:
        verdict = "cannot tell"
        reason = "Cannot tell: the policy looks better, but logs this narrow overrate any policy."
    elif low > 0 or high < 0:
        verdict, sizes = "better" if low > 0 else "worse", sorted([abs(low), abs(high)])
        reason = f"The policy is {verdict} than the logs, by {sizes[0]:.3g} to {sizes[1]:.3g}."
    else:
        verdict = "cannot tell"
        reason = f"Cannot tell: the difference may be anywhere from {low:.3g} to {high:.3g}."
    return Estimate(
        step, value, logged, low, high, verdict, reason, behavior.horizon, discount, episodes,
        *coverage, settled,
    )  # fmt: skip


def ranked(estimates: Sequence[Estimate]) -> list[Estimate]:
    """From the best on. A value that the logs do not support comes after all that they do."""
    return sorted(estimates, key=lambda one: (one.is_sound, one.value, one.step), reverse=True)


def _objection(episodes: int, coverage: Coverage, settled: bool) -> str | None:
    if episodes < FEWEST_EPISODES:
        return f"an estimate takes {FEWEST_EPISODES} episodes, and the logs have {episodes}"
    if coverage.actions_outside > MOST_OUTSIDE:
        return f"the logs hold nothing like {coverage.actions_outside:.0%} of the policy's actions"
    if coverage.states_outside > MOST_OUTSIDE:
        return f"the logs hold nothing like {coverage.states_outside:.0%} of the policy's states"
    return None if settled else "the evaluator has not settled, so give it more updates"
