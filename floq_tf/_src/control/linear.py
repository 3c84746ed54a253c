"""A linear model of the plant, from the part of a closed-loop log that instruments explain.

An instrument is a signal that moves the actions and has nothing to do with the disturbances, such
as a change of set point. Least squares would also learn from the controller's reactions, and so
learn the controller's inverse. See Söderström and Stoica, Instrumental Variable Methods (1983).
"""

import itertools

import numpy as np
import scipy.signal

from floq_tf._src.control.instruments import DRAWS, Moments
from floq_tf._src.data.tasks import histories
from floq_tf._src.utils.spec import Transition

_MOST_ROWS = 100_000
_ORDERS, _TAPS = (1, 2, 3), (1, 2, 3, 4, 6, 8, 12, 16, 24)  # Past outputs, and past actions.
_WINDOWS = np.array([*range(28), 28, 32, 38, 48, 64, 96])  # The edges of an instrument's lags.
_WHITENING, _ROUNDS = 10, 3  # The order of the noise model, and how often it is fitted.
_MOVED = 3.0  # The F statistic from which the instruments count as moving a column.
_JUMPS_ALONG = 0.5  # The share of a set point's jump from which a column is computed from it.


class LinearModel:
    """Each moved column's next change, from the newest such columns and actions (an ARX model).

    Attributes:
      moved: [O] of bool, the columns that answer to the instruments. These are its outputs.
      length: the steps of history that it reads.
      strength: [A], the F statistic of each action's own response to the instruments.
      visibility: the highest such statistic of an output.
    """

    def __init__(self, data: Transition, instruments: np.ndarray, may_move: np.ndarray):
        """`instruments` is [N, S], and mostly 0. `may_move` [O] leaves out the set points."""
        data = Transition(*(x[-_MOST_ROWS:] for x in data))
        rows = np.arange(len(data.ends))
        ages = rows - np.maximum.accumulate(rows * (np.roll(data.ends, 1) == 1))
        room = int(np.median(ages)) // 2 + 1  # Short episodes hold few lags.
        self._order, self._taps = (max(x for x in own if x <= room) for own in (_ORDERS, _TAPS))
        self.length, whitening = max(self._taps, self._order), min(_WHITENING, room // 2)
        rows = rows[ages >= self.length - 1 + whitening]
        lagged = _lagged(instruments[-_MOST_ROWS:], rows, ages)

        changes = np.subtract(data.next_observations, data.observations, dtype=float)
        self._mixing = _without_set_points(changes, ~may_move)
        changes, seen = changes @ self._mixing, data.observations @ self._mixing
        moments = Moments(_standardized(changes[rows]), lagged)
        self.moved = may_move & [moments.f_statistic(i) > _MOVED for i in range(len(may_move))]
        self._outputs, self._actions = int(self.moved.sum()), data.actions.shape[1]
        signals = np.c_[changes[:, self.moved], seen[:, self.moved], data.actions]
        self._scale, signals = signals.std(axis=0) + 1e-30, _standardized(signals)
        loads = np.c_[_standardized(seen[:, may_move & ~self.moved]), 1 + 0 * ages]

        # Slow loads would drown the instruments, so each fit sees the last one's errors white. All
        # but the last are of first order, or a pole and a zero that cancel would act as the filter.
        table = self._table(signals, loads, rows)
        moments = Moments(table, lagged)
        for _ in range(_ROUNDS):
            whitener = _whitener(table @ self._fit(moments, 1)[0], whitening)
            white = [scipy.signal.lfilter(whitener, 1, x, axis=0) for x in (signals, loads)]
            moments = Moments(self._table(white[0], white[1], rows), lagged)
        self._errors, self._responses = self._fit(moments, self._order), moments.responses

        # An action must respond otherwise than the other actions (Sanderson and Windmeijer 2016).
        first, count = self._outputs * (1 + self._order), self._actions
        newest = range(min(self._taps, 4) * count)
        others = [[first + i for i in newest if i % count != own] for own in range(count)]
        self.strength = np.array([moments.f_statistic(first + i, others[i]) for i in range(count)])
        self.visibility = max(map(moments.f_statistic, range(self._outputs)), default=0.0)

    def misfit(self, model: "LinearModel") -> float:
        """The share of an output's response to these instruments that `model` does not explain."""
        if (model.moved != self.moved).any():
            return 1.0
        left = np.diag(model._errors[0].T @ self._responses @ model._errors[0])
        return float((left / np.diag(self._responses)[: self._outputs]).max(initial=0))

    def changes(self, states: np.ndarray, actions: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """[E, B, O] up to a constant, of states [E, B, length, O + A] and actions [E, B, A].

        `draws` [E] picks a draw of the weights for each.
        """
        seen, taken = np.split(states[..., ::-1, :], [len(self.moved)], axis=-1)
        taken = np.concatenate([actions[..., None, :], taken[..., : self._taps - 1, :]], axis=-2)
        scales = np.split(self._scale, [self._outputs, 2 * self._outputs])
        outputs = seen[..., : self._order, :] @ self._mixing[:, self.moved]
        parts = outputs / scales[1], taken / scales[2]
        inputs = np.concatenate([x.reshape(*actions.shape[:2], -1) for x in parts], axis=-1)
        changes = np.zeros((*actions.shape[:2], len(self.moved)))
        changes[..., self.moved] = -inputs @ self._errors[draws, self._outputs :] * scales[0]
        return changes

    def advanced(self, states: np.ndarray, actions: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The states one step later."""
        following = states[..., -1, : len(self.moved)] + self.changes(states, actions, draws)
        return histories.advanced(states, np.concatenate([following, actions], axis=-1))

    def step_responses(self, steps: int) -> np.ndarray:
        """[DRAWS, steps, A, O]: how far each column has moved since an action rose by 1."""
        actions, size, path = np.tile(np.eye(self._actions), (DRAWS, 1, 1)), len(self.moved), []
        states = np.zeros((DRAWS, self._actions, self.length, size + self._actions))
        for _ in range(steps):
            states = self.advanced(states, actions, np.arange(DRAWS)).clip(-1e15, 1e15)
            path.append(states[..., -1, :size])
        return np.stack(path, axis=1)

    def _table(self, signals: np.ndarray, loads: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The changes, the outputs at each lag and the actions at each, less the loads' part."""
        changes, outputs, actions = np.split(signals, [self._outputs, 2 * self._outputs], axis=1)
        lags = [outputs[rows - lag] for lag in range(self._order)]
        table = np.hstack([changes[rows], *lags, *(actions[rows - k] for k in range(self._taps))])
        known = np.hstack([loads[rows - lag] for lag in range(self._order)])
        return table - known @ np.linalg.lstsq(known.T @ known, known.T @ table)[0]

    def _fit(self, moments: Moments, most: int) -> np.ndarray:
        """[DRAWS, the table's columns, outputs]: a row times these is each output's error."""
        count, first = self._outputs, self._outputs * (1 + self._order)
        errors = np.zeros((DRAWS, len(moments.responses), count))
        for output in range(count):
            choices = [
                [count * (1 + lag) + i for lag in range(order) for i in among]
                + [first + i for i in range(taps * self._actions)]
                for among, order, taps in itertools.product(
                    ([output], range(count)), _ORDERS, _TAPS
                )
                if order <= most and taps <= self._taps
            ]
            determined = [inputs for inputs in choices if len(inputs) < moments.count]
            errors[..., output] = moments.regress(output, determined or choices[:1])
        return errors


def _without_set_points(changes: np.ndarray, is_set_point: np.ndarray) -> np.ndarray:
    """[O, O]: takes the set point out of a column that is computed from it, such as the error."""
    shares, mixing = np.linalg.lstsq(changes[:, is_set_point], changes)[0], np.eye(len(changes.T))
    mixing[is_set_point] -= np.where(np.abs(shares) > _JUMPS_ALONG, shares, 0)
    return mixing


def _lagged(instruments: np.ndarray, rows: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """[rows, windows * S], standardised: their sums over each window of the episode so far."""
    totals = np.vstack([0 * instruments[:1], np.cumsum(instruments, axis=0, dtype=float)])
    edges = totals[rows[:, None] + 1 - np.minimum(_WINDOWS, ages[rows, None] + 1)]
    return _standardized(np.diff(edges, axis=1).reshape(len(rows), -1))


def _standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0, dtype=float)) / (values.std(axis=0, dtype=float) + 1e-30)


def _whitener(errors: np.ndarray, order: int) -> np.ndarray:
    """The filter that leaves the least of the columns' errors, by their autoregression."""
    scaled = _standardized(errors).T.ravel()[-4 * _MOST_ROWS :]
    if not len(scaled):
        return np.ones(1)
    lags = np.lib.stride_tricks.sliding_window_view(scaled, order + 1)[:, ::-1]
    return np.append(1, -np.linalg.lstsq(lags[:, 1:], lags[:, 0])[0])
