"""A log's histories of observations and actions, and how long a one is worth having."""

import numpy as np
from numpy.typing import ArrayLike

from floq_tf._src.utils.spec import Transition

_LENGTHS = 1, 2, 3, 4, 6, 8, 12, 16
_SAMPLE, _RANDOM_FEATURES, _MOST_INPUTS = 12_000, 192, 320
_NEGLIGIBLE = 0.02  # The share of a change's variance that is not worth explaining.
_WORTHWHILE = 0.15  # The share of some column's error that a history must remove.


class Histories:
    """A step is an observation followed by the action that led to it: [O + A].

    Before an episode, that action is taken to be `first_actions`, except that an actuator whose
    changes are limited to `max_change` must have been where the episode's first action is.
    """

    def __init__(self, data: Transition, first_actions: ArrayLike, max_change: ArrayLike = np.inf):
        is_first = np.roll(data.ends, 1) != 0
        previous, firsts = np.roll(data.actions, 1, axis=0), data.actions[is_first]
        previous[is_first] = np.where(np.isfinite(max_change), firsts, first_actions)
        self.steps = np.hstack([data.observations, previous])
        self.next_steps = np.hstack([data.next_observations, data.actions])
        # Of each row's episode.
        self.first_rows = np.maximum.accumulate(np.arange(len(is_first)) * is_first)

    def before(self, rows: np.ndarray, length: int) -> np.ndarray:
        """[rows, length, O + A], oldest first. An episode's first step stands for earlier ones."""
        wanted = rows[:, None] + np.arange(1 - length, 1)
        return self.steps[np.maximum(wanted, self.first_rows[rows, None])]

    def after(self, rows: np.ndarray, length: int) -> np.ndarray:
        """The same, one step later."""
        return advanced(self.before(rows, length), self.next_steps[rows])


def advanced(histories: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """[..., length, O + A] with a newest step [..., O + A], and without the oldest."""
    return np.concatenate([histories[..., 1:, :], steps[..., None, :]], axis=-2)


def useful_length(data: Transition) -> int:
    """The shortest history that predicts the next observation nearly as well as the best one.

    The predictor is a ridge regression on the history and on random features of the newest step,
    so that a history gets no credit for standing in for a nonlinearity.
    """
    random, histories = np.random.default_rng(0), Histories(data, np.median(data.actions, axis=0))
    rows = np.sort(random.permutation(len(data.ends))[:_SAMPLE])
    room = min(_MOST_INPUTS, len(rows) // 20) // histories.steps.shape[1]
    if len(lengths := [length for length in _LENGTHS if length <= room]) < 2:
        return 1
    newest = _standardized(np.hstack([data.observations[rows], data.actions[rows]]))
    directions = random.normal(size=(newest.shape[1], min(_RANDOM_FEATURES, len(rows) // 20)))
    bent = np.tanh(newest @ directions / np.sqrt(len(directions)) + directions[0, ::-1])
    changes = _standardized(data.next_observations[rows] - data.observations[rows])
    is_held_out = np.arange(len(rows)) * 20 // len(rows) % 4 == 0  # Five segments of the log.

    past = histories.before(rows, lengths[-1])[:, ::-1]  # Newest first: a shorter one is a prefix.
    known = np.hstack([newest, bent, _standardized(past.reshape(len(rows), -1))])
    x, y = known[~is_held_out], changes[~is_held_out]
    gram, moments = x.T @ x + 1e-5 * len(x) * np.eye(x.shape[1]), x.T @ y

    def errors(length: int) -> np.ndarray:
        size = newest.shape[1] + bent.shape[1] + (length > 1) * length * past.shape[2]
        weights = np.linalg.solve(gram[:size, :size], moments[:size])
        return np.square(known[is_held_out, :size] @ weights - changes[is_held_out]).mean(axis=0)

    found = np.array([errors(length) for length in lengths]) + _NEGLIGIBLE
    gains = (1 - found / found[0]).max(axis=1)
    return lengths[int(np.argmax(gains >= 0.9 * gains.max()))] if gains.max() > _WORTHWHILE else 1


def _standardized(values: np.ndarray) -> np.ndarray:
    """With outliers clipped, or one glitch would decide every error."""
    centered = values - values.mean(axis=0, dtype=float)
    return np.clip(centered / (centered.std(axis=0) + 1e-30), -8, 8)
