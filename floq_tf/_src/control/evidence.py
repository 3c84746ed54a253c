"""Whether a closed-loop log shows what its actions do, and the step test that would if not.

A controller may react to what the log lacks. So only changes of set point and declared test moves
count, and operators' moves if the model that they give also explains the responses to those.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.signal

from floq_tf._src.control.columns import Columns
from floq_tf._src.control.feedback import LENGTH, FeedbackLaw
from floq_tf._src.control.linear import LinearModel
from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tasks import actuators
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.data.tasks.histories import Histories
from floq_tf._src.utils.spec import Transition

STEPS = 60  # Of a step response.
WEAKEST = 10  # The F statistic below which an instrument is weak (Staiger and Stock 1997).
WIDEST_BAND = 0.3  # Of a step response's first half, as a share of its size.
MOST_MISFIT = 0.1
MOST_GROWTH = 1.003  # In a step. Short of that, a pole may be an integrator's.
AGREEMENT = 0.15  # Beyond its band, another model's step response may be off by this share.
_FEWEST_MOVES, _FEWEST_ROWS, _MOST_COLUMNS = 8, 500, 64
_STANDS_OUT = 3  # A move counts if it is so many times the size of the controller's usual one.
_FELT, _LONGEST_UPSET = 0.3, 1_000  # As a share of a column's usual wandering, and in steps.
_TEST_MOVES, _TEST_STEPS = 80, 100
_OPERATORS = "operators' moves"


class Evidence:
    """What a log's instruments show of its plant.

    Attributes:
      sources: the kinds of instrument that count, in words.
      model: from those, if there are any.
      responses: [draws, STEPS, A, O], the model's to a rise of 1 in each action.
      errors: [A], the responses' 95% bands as a share of their size.
      step_test: for each action that is not shown, the `size`, `moves` and `steps` that would do.
      doubt: why the model cannot be trusted, if it cannot.
    """

    def __init__(self, parts: Sequence[Dataset], data: Transition, columns: Columns):
        """`data` holds the transitions of all `parts`."""
        self._data, self._columns, self._histories = data, columns, Histories(data, data.actions[0])
        is_test = np.concatenate([part.test_rows() for part in parts])
        is_operator = ~np.concatenate([part.incumbent_rows() for part in parts]) & ~is_test
        self._is_usual = is_usual = ~(is_test | is_operator) | (is_test | is_operator).all()
        self._varies = np.ptp(data.actions, axis=0) > 0
        self._is_first = np.roll(data.ends, 1) == 1
        self._moves = np.diff(data.actions, axis=0, prepend=0) * ~self._is_first[:, None]
        self._usual_move = np.sqrt(np.square(self._moves[is_usual]).mean(axis=0))

        jumps = np.roll(data.next_observations - data.observations, 1, 0)[:, columns.is_set_point]
        sure = {
            f"changes of {listed(columns.set_points)}": jumps * ~self._is_first[:, None],
            "test moves": self._free_moves(is_test),
        }
        is_small = sum(columns.signs.shape) <= _MOST_COLUMNS
        self.sources, self.model = self._fit(sure if is_small else {})
        if self.model and self.model.visibility >= WEAKEST:
            operators = {_OPERATORS: self._free_moves(is_operator)}
            theirs = self._fit(operators)[1]
            if theirs and self.model.misfit(theirs) <= MOST_MISFIT:
                self.sources, self.model = self._fit(sure | operators)

        self._scale = data.observations.std(axis=0, dtype=float) + 1e-30
        self.responses = np.zeros((1, STEPS, *columns.signs.shape))
        if self.model:
            self.responses = self.model.step_responses(STEPS)
        self._bands = np.ptp(np.quantile(self.responses, [0.025, 0.975], axis=0), axis=0) / 2
        bands, sizes = (
            np.linalg.norm(x[: STEPS // 2] / self._scale, axis=(0, 2))
            for x in (self._bands, self.responses[0])
        )
        self.errors = np.where(sizes > 0, bands / (sizes + 1e-30), 1) * self._varies
        self.step_test = self._step_test(actuators.rate_limits(parts[0])) if is_small else {}
        self.doubt = self._advice(bool(is_operator.any())) if self.step_test else self._objection()

    @functools.cached_property
    def law(self) -> FeedbackLaw:
        """The incumbent's."""
        return FeedbackLaw(self._histories, self._data.actions, self._is_usual)

    def is_upset(self) -> np.ndarray:
        """[N]: the rows in which the model's loop still feels a test's or an operator's move."""
        seen, rows = self._data.observations, np.flatnonzero(~self._is_usual)
        if self.doubt or not self.model or not len(rows):
            return np.zeros(len(seen), bool)
        kicks = np.zeros(self._moves.shape)
        kicks[rows] = self._data.actions[rows] - self.law(self._histories.before(rows, LENGTH))
        upsets = np.square(self.law.upsets(self.model, _LONGEST_UPSET))[..., self.model.moved]
        lasting = np.maximum.accumulate(upsets[::-1])[::-1]
        squares = scipy.signal.fftconvolve(np.square(kicks)[..., None], lasting, axes=0).sum(axis=1)
        usual = np.median(np.abs(seen[STEPS:] - seen[:-STEPS]), axis=0)[self.model.moved]
        return (squares[: len(seen)] > np.square(_FELT * usual + 1e-6)).any(axis=1)

    def agrees(self, responses: np.ndarray) -> bool:
        """Whether another model's `responses` [STEPS, A, O] lie near these at every step."""
        sizes = np.maximum.accumulate(np.abs(self.responses[0] / self._scale).max(axis=2))
        soon = sizes[np.minimum(np.arange(STEPS) + STEPS // 6, STEPS - 1), :, None]
        gaps = (np.abs(responses - self.responses[0]) - self._bands) / self._scale
        return bool((gaps <= AGREEMENT * soon)[:, self._varies].all())

    def _fit(self, instruments: dict[str, np.ndarray]) -> tuple[list[str], LinearModel | None]:
        kept = {
            k: x[:, np.count_nonzero(x, axis=0) >= _FEWEST_MOVES] for k, x in instruments.items()
        }
        if not (sources := [k for k, x in kept.items() if len(x) >= _FEWEST_ROWS and x.size]):
            return [], None
        may_move = ~self._columns.is_set_point
        return sources, LinearModel(self._data, np.hstack(list(kept.values())), may_move)

    def _free_moves(self, is_marked: np.ndarray) -> np.ndarray:
        """[N, A]: the marked rows' large moves, less what was a reaction to the logged columns."""
        found, width = np.zeros(self._moves.shape), 4 * self._histories.steps.shape[1]
        least = _STANDS_OUT * self._usual_move * (not is_marked.all())
        for action, moves in enumerate(self._moves.T):
            rows = np.flatnonzero(is_marked & (np.abs(moves) > least[action]))
            known = self._histories.before(rows, 4)[:, ::-1].reshape(len(rows), width)
            known = np.c_[np.ones(len(rows)), known][:, : len(rows) // 10 + 1]
            found[rows, action] = moves[rows] - known @ np.linalg.lstsq(known, moves[rows])[0]
        return found

    def _step_test(self, rate_limits: list[float | None]) -> dict[str, dict[str, float]]:
        """Two deviations of an action are about what its largest loads ask of the controller."""
        actions = self._data.actions
        is_unshown = self.errors > WIDEST_BAND
        if self.model:
            is_unshown |= (self.model.strength < WEAKEST) & self._varies
        sizes = 2 * np.maximum(actions.std(axis=0), _STANDS_OUT * self._usual_move)
        levels, tests = actuators.levels(actions), {}
        for i in np.flatnonzero(is_unshown):
            size = min(sizes[i], np.ptp(actions[:, i]), rate_limits[i] or np.inf)
            size = np.diff(own).min() if (own := levels[i]) else float(f"{size:.2g}")
            tests[self._columns.actions[i]] = {
                "size": float(size), "moves": _TEST_MOVES, "steps": _TEST_STEPS,
            }  # fmt: skip
        return tests

    def _advice(self, has_operators: bool) -> str:
        is_unconfirmed = has_operators and _OPERATORS not in self.sources
        sizes = listed(f"{name} by {test['size']:g}" for name, test in self.step_test.items())
        return (
            f"the log lacks excitation of {listed(self.step_test)}, whose moves may be reactions "
            "to something that is not logged"
            + ", and nothing confirms the operators' moves"
            * is_unconfirmed
            + f". Make a step test: move {sizes}, up or down by the toss of a coin, {_TEST_MOVES} "
            f"times{' each' * (len(self.step_test) > 1)} and {_TEST_STEPS} steps apart. The "
            "controller may stay on. Mark the row of each move, and name those rows as in "
            "Task.test_moves = 'test == 1'. If the actions were random, or chosen from the logged "
            "columns alone, set Plant.unconfounded = True instead"
        )

    def _objection(self) -> str | None:
        if not self._varies.any():
            return "the actions never move"
        if not self.model:
            return (
                f"closed-loop identification takes up to {_MOST_COLUMNS} columns. Name fewer in "
                "Task.columns, or see Plant.unconfounded"
            )
        if (misfit := self.model.misfit(self.model)) > MOST_MISFIT:
            return (
                f"a linear model leaves {misfit:.0%} of the response to {listed(self.sources)} "
                "unexplained. Give it one operating range at a time, or sample less often"
            )
        if self.law.growth(self.model) > MOST_GROWTH:
            return "the incumbent's own feedback law is unstable in the learned model"
        return self._columns.contradiction(self.responses[0])
