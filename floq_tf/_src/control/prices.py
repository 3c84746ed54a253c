"""The plant's limits as charges on the rewards, so that a policy learns to keep them."""

import numpy as np

from floq_tf._src.control.logs import Logs
from floq_tf._src.data.tasks import actuators
from floq_tf._src.training.estimates import Estimate
from floq_tf._src.utils.spec import Transition

_WEAR = 0.5  # The first price of moving an action by its deviation, in units of a step's mean loss.
_FIRST_MARGIN = 0.02  # Within this share of a column's range, nearing a limit begins to cost.
_RISE = 2.5


class Prices:
    """Each rises for as long as a policy breaks its limit, as a Lagrange multiplier does."""

    def __init__(self, logs: Logs, sees_actions: bool):
        """A policy that `sees_actions` knows where its actuators stand, so it pays for wear."""
        self._columns, rewards = logs.columns, logs.data.rewards
        self._least, self._span = rewards.min(), np.ptp(rewards)
        deviations = np.maximum(logs.data.actions.std(axis=0), 1e-6)
        # One switch between levels is many deviations, so only a budget puts a price on it.
        is_smooth = np.array([own is None for own in actuators.levels(logs.data.actions)])
        is_charged = sees_actions & (is_smooth | np.isfinite(self._columns.travel))
        self._travel = _WEAR * is_charged * (rewards.max() - rewards.mean()) / deviations
        self._margins = _FIRST_MARGIN * np.ptp(logs.data.observations, axis=0) + 1e-30

    def charged(self, data: Transition) -> Transition:
        """At a limit, a step earns the least that any did. Nothing earns less."""
        (low, high), seen = self._columns.limits, data.next_observations
        nearness = (1 - np.minimum(seen - low, high - seen) / self._margins).clip(0, 1).max(axis=1)
        moves = (
            np.abs(np.diff(data.actions, axis=0, prepend=0)) * (1 - np.roll(data.ends, 1))[:, None]
        )
        charges = self._span * nearness + moves @ self._travel
        rewards = np.maximum(data.rewards - charges, np.minimum(data.rewards, self._least))
        return data._replace(rewards=rewards.astype(np.float32))

    def raise_for(self, estimate: Estimate) -> bool:
        """Raises those of the limits that a policy broke, and says whether there were any."""
        if estimate.within_limits:
            return False
        self._travel *= np.where(np.array(estimate.action_travel) > self._columns.travel, _RISE, 1)
        for name, logged in (estimate.logged_breaches or {}).items():
            if (estimate.breaches or {})[name] > logged:
                self._margins[self._columns.observations.index(name)] *= _RISE
        return True
