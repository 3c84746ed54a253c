"""What the logged episodes earned, over a horizon that time limits leave unbiased."""

from typing import NamedTuple

import numpy as np

from floq_tf._src.data.replay.returns import discounted_sums
from floq_tf._src.utils.spec import Transition


class Behavior(NamedTuple):
    horizon: int | None  # In steps. None: until the task ends.
    first_rows: np.ndarray  # Of each episode.
    values: np.ndarray  # Each episode's discounted return.
    lengths: np.ndarray  # Its steps within the horizon.
    is_cut: np.ndarray  # Whether a time limit ended it, and not the task.


def of(data: Transition, discount: float, chunk_length: int) -> Behavior:
    """The horizon ends where time limits have cut half of the episodes, as Kaplan-Meier counts.

    An episode that was cut earlier is credited with what the others went on to get from there.
    """
    first = np.flatnonzero(np.roll(data.ends, 1))
    stops = np.flatnonzero((data.ends == 1) | (data.masks == 0))  # OGBench goes on past its goal.
    last = stops[np.searchsorted(stops, first)]
    lengths, is_cut = last - first + 1, data.masks[last] != 0

    cut, ended = (np.bincount(lengths - 1, which) for which in (is_cut, ~is_cut))  # At each step.
    running = np.cumsum((cut + ended)[::-1])[::-1]
    uncut = np.cumprod(1 - cut / np.maximum(running - ended, 1))
    horizon = None
    if uncut[-1] < 0.5:
        horizon = max((int(np.argmax(uncut < 0.5)) + 1) // chunk_length, 1) * chunk_length

    counted = np.minimum(lengths, horizon or lengths)
    episodes = np.repeat(np.arange(len(first)), counted)
    steps = np.arange(len(episodes)) - (np.cumsum(counted) - counted)[episodes]
    rewards = data.rewards[first[episodes] + steps].astype(np.float64)
    usual = discounted_sums(
        np.bincount(steps, rewards) / running[:horizon], discount * (1 - ended / running)[:horizon]
    )
    rest = is_cut * discount**counted * np.append(usual, 0)[counted]
    values = np.bincount(episodes, discount**steps * rewards) + rest
    return Behavior(horizon, first, values, counted, is_cut)
