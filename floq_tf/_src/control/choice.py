"""Which of the tuned policies to keep, and whether it may be served."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from floq_tf._src.control.estimate import Estimator
from floq_tf._src.control.logs import FEWEST_SEGMENTS
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.estimates import Estimate
from floq_tf._src.training.folder import RunFolder

AS_GOOD = 0.1  # A clone may have this much more loss than the incumbent, at worst.


class Candidate(NamedTuple):
    folder: RunFolder
    agent: Agent
    estimate: Estimate


def choose(candidates: Sequence[Candidate], fitted: Estimator) -> Candidate:
    """The calmest that cannot be told from the surest gain within the limits. Or else the first."""
    best = surest(candidates)
    if best is None or best.estimate.action_travel is None:
        return best or candidates[0]
    better = [one for one in candidates if one.estimate.is_better]
    level = [one for one in better if not fitted.tells_apart(best.estimate, one.estimate)]
    spans = np.ptp(fitted.logs.data.actions, axis=0) + 1e-30
    return min(level, key=lambda one: np.sum(one.estimate.action_travel / spans))


def surest(candidates: Sequence[Candidate]) -> Candidate | None:
    """Of those shown to be better, the one whose gain has the highest lower bound."""
    better = [one for one in candidates if one.estimate.is_better]
    return max(better, key=lambda one: one.estimate.difference_low, default=None)


def is_fit_to_serve(estimate: Estimate, fitted: Estimator) -> bool:
    """Whether the policy is better, or is shown to hold the loop as well as the incumbent."""
    holds = estimate.is_sound and estimate.difference_low >= -AS_GOOD * fitted.logs.loss
    is_judged = not fitted.doubt and estimate.episodes >= FEWEST_SEGMENTS
    return estimate.is_better or (holds and is_judged and estimate.within_limits)
