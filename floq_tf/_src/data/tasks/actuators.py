"""What a log shows of its actuators: their levels, their rate limits and how freely they moved."""

import numpy as np

from floq_tf._src.data.tasks import outliers
from floq_tf._src.data.tasks.dataset import Dataset

Levels = list[list[float] | None]

MOST_LEVELS, _MOST_LABELS = 10, 1024
_FEWEST_ROWS = 50  # Fewer may repeat their values by chance.
_SAMPLE, _MOST_INPUTS = 50_000, 256


def levels(actions: np.ndarray) -> Levels:
    """Of each action that takes only a few values, apart from one glitch in a thousand rows."""
    if are_labels(actions):
        values = np.unique(actions)
        return [np.union1d(values[:: len(values) // _MOST_LABELS + 1], values[-1]).tolist()]
    found: Levels = []
    for column in actions[:: len(actions) // (4 * _SAMPLE) + 1].T:
        values, counts = np.unique(column, return_counts=True)
        values, covered = values[counts > 1], counts[counts > 1].sum() / len(column)
        is_few = 2 <= len(values) <= MOST_LEVELS and covered >= 0.999
        found.append(values.tolist() if is_few and len(column) >= _FEWEST_ROWS else None)
    return found


def are_labels(actions: np.ndarray) -> bool:
    """Whether they are one column of whole numbers, as discrete actions are logged."""
    is_exact = (
        actions.shape[1] == 1 and np.abs(actions).max() < 2**23
    )  # Larger floats are all whole.
    return bool(is_exact and np.ptp(actions) and (actions % 1 == 0).all())


def are_one_hot(actions: np.ndarray) -> bool:
    is_binary = actions.shape[1] > 1 and np.isin(actions[:_SAMPLE], (0, 1)).all()
    return bool(is_binary and (actions.sum(axis=1) == 1).all())


def changes(data: Dataset) -> np.ndarray:
    """[rows, A]: how far each action moves in one step, within episodes. At least one row."""
    actions = data.actions[: 4 * _SAMPLE]
    moves = np.abs(np.diff(actions, axis=0))[data.ends[: len(actions) - 1] == 0]
    return moves if len(moves) else np.zeros_like(actions[:1])


def rate_limits(data: Dataset) -> list[float | None]:
    """Of each action whose largest change is small, and is made again and again."""
    moves, bounds = changes(data), outliers.find(data.actions)
    largest = outliers.find(moves).high
    hits = np.isclose(moves, largest, rtol=1e-3).sum(axis=0)
    is_limited = (hits >= max(10, len(moves) // 2000)) & (largest < (bounds.high - bounds.low) / 2)
    have_few = [0 < len(own or ()) <= MOST_LEVELS for own in levels(data.actions)]
    return [
        float(f"{limit:.4g}") if limited and limit and not is_few else None
        for limit, limited, is_few in zip(largest, is_limited, have_few, strict=True)
    ]


def exploration(data: Dataset) -> np.ndarray:
    """[A]: each action's residual variance, given the state and the last actions.

    It is a share of the variance of uniform actions, so 1 stands for a random log, and near 0 for a
    controller. An action that never moves has 1, since no policy can move it either.
    """
    rows = 1 + np.random.default_rng(0).permutation(len(data) - 1)[:_SAMPLE]
    bounds = outliers.find(data.actions)
    if len(rows) < 10:
        return np.ones(len(bounds.low))
    radius = np.where(varies := bounds.high > bounds.low, (bounds.high - bounds.low) / 2, 1)
    now, before = (
        np.clip(data.actions[i], bounds.low, bounds.high) / radius for i in (rows, rows - 1)
    )
    # With as many inputs as rows, a fit would explain any actions.
    known = np.hstack([before, data.vectors[rows, :_MOST_INPUTS]], dtype=float)[:, : len(rows) // 4]
    known = (known - known.mean(axis=0)) / (known.std(axis=0) + 1e-30)
    chosen = now - now.mean(axis=0)
    weights, _, rank, _ = np.linalg.lstsq(known, chosen, rcond=1e-6)
    variances = np.square(chosen - known @ weights).sum(axis=0) / (len(rows) - rank - 1)
    return np.where(varies, np.maximum(3 * variances, 1e-3), 1.0)
