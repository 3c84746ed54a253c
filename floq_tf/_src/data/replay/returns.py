"""Monte Carlo returns of the data: what it went on to get after each transition."""

import dataclasses
from typing import NamedTuple

import numpy as np

_NEGLIGIBLE = 1e-12  # A discount below this counts as 0, which bounds the work.


class ReturnToGo(NamedTuple):
    """Two views of a row's discounted return. They differ in what follows a time limit."""

    floor: np.ndarray  # With the worst reward after it: what the data got at least.
    gain: np.ndarray  # With the last reward after it, less this row's reward for ever. At least 0.


@dataclasses.dataclass(frozen=True)
class Returns:
    """How an agent adds rewards up."""

    discount: float
    reward_scale: float
    reward_shift: float
    worst_reward: float  # Scaled and shifted already.

    def to_go(self, rewards: np.ndarray, masks: np.ndarray, ends: np.ndarray) -> ReturnToGo:
        """Of whole episodes in time order. A row's result depends on its own episode alone."""
        rewards = self.reward_scale * rewards.astype(np.float64) + self.reward_shift
        discounts, horizon = self.discount * masks.astype(np.float64), 1 / (1 - self.discount)

        def continued_with(reward: float | np.ndarray) -> np.ndarray:
            after_the_end = ends * discounts * reward * horizon
            return discounted_sums(rewards + after_the_end, discounts * (1 - ends))

        gain = continued_with(rewards) - rewards * horizon
        gain[gain < 1e-9 * horizon * np.abs(rewards)] = 0  # Rounding must not pass for a gain.
        floor = continued_with(np.minimum(self.worst_reward, rewards))  # Online, it may be lower.
        return ReturnToGo(floor.astype(np.float32), gain.astype(np.float32))


def discounted_sums(rewards: np.ndarray, discounts: np.ndarray) -> np.ndarray:
    """G[i] = rewards[i] + discounts[i] * G[i + 1]. Each pass doubles the steps summed."""
    sums, discounts, steps = rewards.astype(np.float64), discounts.astype(np.float64), 1
    while steps < len(sums) and discounts.any():
        sums[:-steps] += discounts[:-steps] * sums[steps:]
        discounts[:-steps] *= discounts[steps:]
        discounts[-steps:] = 0
        discounts[discounts < _NEGLIGIBLE] = 0
        steps *= 2
    return sums
