"""Outliers: values far from all others in their column: a glitch, or a sentinel such as -9999."""

from typing import NamedTuple

import numpy as np

_FEWEST_ROWS, _SAMPLE, _PIECE = 20, 100_000, 2**16
_WIDTHS = 3  # Between an outlier and the others lies so many times their range.


class Outliers(NamedTuple):
    rows: np.ndarray
    low: np.ndarray  # Of each column, without them.
    high: np.ndarray

    @classmethod
    def none(cls, values: np.ndarray) -> "Outliers":
        return cls(np.zeros(0, int), values.min(axis=0), values.max(axis=0))


def find(values: np.ndarray) -> Outliers:
    """Among values [N, D]."""
    low, high, rows = values.min(axis=0), values.max(axis=0), [np.zeros(0, int)]
    if len(values) >= _FEWEST_ROWS:
        bottom, top = _core(values[:: len(values) // _SAMPLE + 1])
        for i in np.flatnonzero(np.maximum(high - top, bottom - low) > _WIDTHS * (top - bottom)):
            column = values[:, i]
            low[i], high[i] = -_highest(-column), _highest(column)
            rows.append(np.flatnonzero((column < low[i]) | (column > high[i])))
    return Outliers(np.unique(np.concatenate(rows)), low, high)


def _core(values: np.ndarray) -> np.ndarray:
    """The least and the most, but for a fiftieth of the rows on either side, or one."""
    few = max(len(values) // 50, 1)
    return np.partition(values, [few, -few - 1], axis=0)[[few, -few - 1]]


def _highest(column: np.ndarray) -> float:
    """Below the first wide gap. A tail that thins out gradually has none."""
    bottom, top = _core(column)
    if bottom == top:  # Nearly all are one value, and the rest is the signal: a switch, or a goal.
        if len(rest := column[column != top]) < _FEWEST_ROWS:
            return column.max()
        bottom, top = np.minimum(bottom, _core(rest)[0]), np.maximum(top, _core(rest)[1])
    tail = np.sort(column[column >= top])
    gaps = np.append(np.diff(tail) > _WIDTHS * (tail[:-1] - bottom), True)
    return tail[gaps.argmax()]


def mean_and_std(values: np.ndarray, outliers: Outliers | None) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, with outliers moved to the edge of the rest."""
    pieces = [values[top : top + _PIECE] for top in range(0, len(values), _PIECE)]
    if outliers and len(outliers.rows):
        pieces = [np.clip(piece, outliers.low, outliers.high) for piece in pieces]
        mean = np.sum([x.sum(axis=0, dtype=np.float64) for x in pieces], axis=0) / len(values)
    else:
        mean = values.mean(axis=0, dtype=np.float64)
    return mean, np.sqrt(sum(np.square(piece - mean).sum(axis=0) for piece in pieces) / len(values))
