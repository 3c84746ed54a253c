"""The estimate by rollouts in a learned model, paired with the logged segments."""

import math

import numpy as np

from floq_tf._src.control import rollouts
from floq_tf._src.control.coverage import Coverage
from floq_tf._src.control.dynamics import TEST_STEPS, Dynamics
from floq_tf._src.control.estimate import Estimator, sampling_radius
from floq_tf._src.control.logs import Logs
from floq_tf._src.control.rollouts import Rollouts
from floq_tf._src.models.model import Model
from floq_tf._src.training.estimates import Estimate

MOST_ERROR = 0.5  # Beyond this held-out error, the model has no say.
# The members agree even where all are wrong. So the interval widens by this share of the mean
# absolute difference from the log, plus the held-out error's share.
SHARED_ERROR = 0.1
MOST_DISAGREEMENT = 0.5  # Beyond this, an action counts as outside the logs.
_STATE_MARGIN = 0.1  # A state counts as outside by this share of the logged range.
_STARTS, _ROLLED_OUT = 400, 40_000  # So many segments are drawn, or more if they are short.
_MOST_STEPS = 1_000
_NEGLIGIBLE = 1e-3  # The discount at which a rollout ends.


class ModelEstimator(Estimator):
    """The policy runs in each member of a `Dynamics`, from the start of each logged segment."""

    name = "model"
    model_error: float

    def __init__(self, logs: Logs, model: Model, seed: int = 0):
        super().__init__(logs)
        self.dynamics, self._seed = Dynamics(logs, seed, model.stacking.vector), seed
        self.model_error = self.dynamics.error
        reach = math.ceil(math.log(_NEGLIGIBLE, max(logs.discount, _NEGLIGIBLE)))
        self.steps = min(logs.behavior.horizon or reach, reach, _MOST_STEPS)
        order = np.random.default_rng(seed).permutation(len(logs.behavior.first_rows))
        self.segments = np.sort(order[: max(_STARTS, _ROLLED_OUT // self.steps)])

    @property
    def doubt(self) -> str | None:
        """Why the model has no say, if it has none."""
        if self.dynamics.replayed.all():
            return "the logs do not show that the actions move any observed column"
        if not self.model_error <= MOST_ERROR:
            return (
                f"the learned model is {self.model_error:.0%} off over {TEST_STEPS} held-out "
                f"steps, and may be {MOST_ERROR:.0%}"
            )
        return None

    def play(self, model: Model, deterministic: bool, segments: np.ndarray) -> Rollouts:
        policy = rollouts.as_served(model, self.logs, deterministic, self._seed)
        starts = self.logs.behavior.first_rows[segments]
        return rollouts.play(self.dynamics, policy, starts, self.steps)

    def estimate(self, model: Model, deterministic: bool = False) -> Estimate:
        data, behavior = self.logs.data, self.logs.behavior
        played = self.play(model, deterministic, self.segments)
        steps = np.arange(self.steps)[:, None, None]
        rows = (behavior.first_rows[self.segments] + steps) % len(data.ends)
        is_logged = steps < behavior.lengths[self.segments]
        is_known = is_logged | ~behavior.is_cut[self.segments]  # After the task's end, 0 follows.

        gains = is_known * (played.survival * played.rewards - is_logged * data.rewards[rows])
        # A segment that was cut short is credited with the others' mean, as the logs' value is.
        usual = gains.sum(axis=2, keepdims=True) / np.maximum(
            is_known.sum(axis=2, keepdims=True), 1
        )
        differences = (self.logs.discount**steps * np.where(is_known, gains, usual)).sum(axis=0)
        difference, size = differences.mean(), np.abs(differences.mean(axis=0)).mean()
        radius = sampling_radius(differences) + (SHARED_ERROR + self.model_error) * size

        weights = played.survival * is_logged
        coverage = self._coverage(model, played, rows, weights * self.logs.discount**steps)
        return self._judged(
            model, difference, (difference - radius, difference + radius), coverage, self.doubt,
            settled=self.doubt is None, deterministic=deterministic,
            action_travel=_travel(played.actions, weights),
            logged_action_travel=_travel(data.actions[rows], is_logged),
        )  # fmt: skip

    def _coverage(
        self, model: Model, played: Rollouts, rows: np.ndarray, weights: np.ndarray
    ) -> Coverage:
        low, high = self.dynamics.low, self.dynamics.high
        margin, seen = _STATE_MARGIN * (high - low), played.next_observations
        radius = np.where(model.actuators.radius > 0, model.actuators.radius, 1)
        gaps = (played.actions - self.logs.data.actions[rows]) / radius
        measures = (
            np.sqrt(np.square(gaps).mean(axis=-1)),
            played.disagreement > MOST_DISAGREEMENT,
            ((seen < low - margin) | (seen > high + margin)).any(axis=-1),
        )
        return Coverage(*(float(np.average(x, weights=weights)) for x in measures))


def _travel(actions: np.ndarray, weights: np.ndarray) -> list[float]:
    """Each action's mean change in one step, from [steps, E, B, A] and [steps, E, B]."""
    moves = np.abs(np.diff(actions, axis=0)) * weights[1:, ..., None]
    return (moves.sum(axis=(0, 1, 2)) / max(weights[1:].sum(), 1e-9)).tolist()
