"""A plant's step responses in an engineer's terms: as a table and as a picture."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import tabulate

from floq_tf._src.control.columns import Columns
from floq_tf._src.utils.plotting import new_figure, plain, to_png

_MOST_SHOWN = 4  # Of the actions, and of the columns.
_FITS = 0.1  # The most by which a first-order lag may be off, as a share of the response.


class FirstOrder(NamedTuple):
    """A first-order lag after a dead time, both in steps. An integrator's `gain` is its slope."""

    gain: float
    dead_time: float
    time_constant: float  # Infinite for an integrator.

    @classmethod
    def fit(cls, response: np.ndarray) -> "FirstOrder | None":
        """To how far a column has moved after 1, 2, ... steps. None if that has another shape."""
        steps, size = np.arange(1, len(response) + 1), np.abs(response).max() or 1.0

        def errors(own: np.ndarray) -> np.ndarray:
            slope, dead_time, rate = own
            return (
                -slope * np.expm1(-rate * np.maximum(steps - dead_time, 0)) / rate - response / size
            )

        start = response[-1] / size / 10, np.argmax(np.abs(response) > size / 20), 0.1
        bounds = [-np.inf, 0, 1e-6], [np.inf, len(steps), 10]
        slope, dead_time, rate = found = scipy.optimize.least_squares(
            errors, start, bounds=bounds
        ).x
        if np.abs(errors(found)).max() > _FITS or not response.any():
            return None
        if rate * len(steps) < 1:  # It shows no sign of levelling off.
            return cls(response[-1] / (len(steps) - dead_time), dead_time, np.inf)
        return cls(size * slope / rate, dead_time, 1 / rate)


def _figures(response: np.ndarray) -> dict[str, str]:
    if not (fit := FirstOrder.fit(response)):
        return {"gain": "(not of first order)" if response.any() else "0"}
    is_lag = np.isfinite(fit.time_constant)
    return {
        "gain": f"{fit.gain:.2g}" + " a step" * (not is_lag),
        "dead time": f"{fit.dead_time:.1f}",
        "time constant": f"{fit.time_constant:.3g}" if is_lag else "integrates",
    }


def table(responses: np.ndarray, columns: Columns) -> str:
    """Of `responses` [draws, steps, A, O]. Times are in steps."""
    rows = [
        {"action": columns.actions[action], "moves": columns.observations[column]}
        | _figures(np.median(responses[..., action, column], axis=0))
        for action, column in np.reshape(_pairs(responses), (-1, 2))
    ]
    return tabulate.tabulate(rows, "keys", "github", disable_numparse=True)


def plot(responses: np.ndarray, columns: Columns) -> bytes:
    """Each response, in the band that holds 95% of the draws."""
    pairs = _pairs(responses)
    figure, axes = new_figure(len(pairs), pairs.shape[1], (4.4, 2.9))
    for axis, (action, column) in zip(axes.flat, pairs.reshape(-1, 2), strict=True):
        paths = np.pad(responses[..., action, column], [(0, 0), (1, 0)])
        low, middle, high = np.quantile(paths, [0.025, 0.5, 0.975], axis=0)
        axis.fill_between(range(len(middle)), low, high, alpha=0.25)
        axis.plot(middle)
        texts = _figures(middle[1:])
        axis.set_title(", ".join(map(" ".join, texts.items())), fontsize="small")
        axis.set_xlabel(plain(f"steps since {columns.actions[action]} rose by 1"))
        axis.set_ylabel(plain(f"change in {columns.observations[column]}"))
    return to_png(figure)


def _pairs(responses: np.ndarray) -> np.ndarray:
    """[columns, actions, 2]: an action and a column that moves."""
    moved = np.flatnonzero(responses.any(axis=(0, 1, 2)))[:_MOST_SHOWN]
    return np.dstack(np.meshgrid(range(min(responses.shape[2], _MOST_SHOWN)), moved))
