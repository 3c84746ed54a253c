"""The estimate by rollouts in a learned model, paired with the logged segments."""

import functools
import math

import numpy as np

from floq_tf._src.control import rollouts
from floq_tf._src.control.coverage import Coverage
from floq_tf._src.control.dynamics import MOST_ERROR, TEST_STEPS, Dynamics
from floq_tf._src.control.estimate import Estimator, sampling_radius
from floq_tf._src.control.logs import Logs
from floq_tf._src.control.rollouts import Rollouts
from floq_tf._src.models.model import Model
from floq_tf._src.training.estimates import Estimate

MOST_CLONE_GAIN = 0.25  # As a share of the incumbent's loss. Less may be its own noise.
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
        self._judged_gains: list[tuple[Estimate, np.ndarray]] = []
        self._clone_gain = 0.0
        self.doubt = (
            (logs.evidence and logs.evidence.doubt) or self.misfit or self._refutation(model)
        )

    @property
    def misfit(self) -> str | None:
        """Why the model does not even describe the logs, if it does not."""
        if self.dynamics.replayed.all():
            return "the logs do not show that the actions move any observed column"
        if not self.model_error <= MOST_ERROR:
            return (
                f"the learned model is {self.model_error:.0%} off over {TEST_STEPS} held-out "
                f"steps, and may be {MOST_ERROR:.0%}"
            )
        return None

    @functools.cached_property
    def responses(self) -> np.ndarray:
        """[draws, steps, A, O]. The instruments' have a band that can be trusted."""
        return self.logs.evidence.responses if self.logs.evidence else self.dynamics.responses()

    def play(self, model: Model, deterministic: bool, segments: np.ndarray) -> Rollouts:
        policy = rollouts.as_served(model, self.logs, deterministic, self._seed)
        starts = self.logs.behavior.first_rows[segments]
        return rollouts.play(self.dynamics, policy, starts, self.steps)

    def estimate(self, model: Model, deterministic: bool = False) -> Estimate:
        data, played = self.logs.data, self.play(model, deterministic, self.segments)
        gains, (rows, is_logged) = self._gains(played), self._logged_rows()
        difference, radius = gains.mean(), self._radius(gains)
        # What a mere copy of the incumbent gains in the model is no credit to a policy.
        interval = difference - radius - self._clone_gain, difference + radius

        weights, breaches = played.survival * is_logged, self.logs.columns.breaches
        discounts = self.logs.discount ** np.arange(self.steps)[:, None, None]
        found = self._judged(
            model, difference, interval, self._coverage(model, played, rows, weights * discounts),
            None, settled=self.doubt is None, deterministic=deterministic,
            action_travel=_travel(played.actions, weights), linear=self.dynamics.is_linear,
            logged_action_travel=_travel(data.actions[rows], is_logged),
            breaches=breaches(played.next_observations, weights),
            logged_breaches=breaches(data.next_observations[rows], is_logged),
        )  # fmt: skip
        self._judged_gains.append((found, gains))
        return found

    def tells_apart(self, better: Estimate, worse: Estimate) -> bool:
        """By the interval of their difference, since both have met the same disturbances."""
        one, other = (next(x for own, x in self._judged_gains if own is y) for y in (better, worse))
        return bool((one - other).mean() > self._radius(one - other))

    def _logged_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """[steps, 1, B] each: a rollout's rows of the log, and whether they are in its segment."""
        behavior, steps = self.logs.behavior, np.arange(self.steps)[:, None, None]
        rows = (behavior.first_rows[self.segments] + steps) % len(self.logs.data.ends)
        return rows, steps < behavior.lengths[self.segments]

    def _gains(self, played: Rollouts) -> np.ndarray:
        """[E, B]: each rollout's discounted return, less its segment's."""
        (rows, is_logged), logs = self._logged_rows(), self.logs
        is_known = is_logged | ~logs.behavior.is_cut[self.segments]  # 0 follows the task's end.
        gains = is_known * (played.survival * played.rewards - is_logged * logs.data.rewards[rows])
        # A segment that was cut short is credited with the others' mean, as the logs' value is.
        usual = gains.sum(2, keepdims=True) / np.maximum(is_known.sum(2, keepdims=True), 1)
        return np.tensordot(
            logs.discount ** np.arange(self.steps), np.where(is_known, gains, usual), 1
        )

    def _radius(self, gains: np.ndarray) -> float:
        size = np.abs(gains.mean(axis=0)).mean()
        return sampling_radius(gains) + (SHARED_ERROR + self.model_error) * size

    def _refutation(self, model: Model) -> str | None:
        """A model that mistakes the incumbent's reactions for noise lets a plain copy of it win."""
        logs, actuators = self.logs, model.actuators
        if not (evidence := logs.evidence):
            has_signs = logs.columns.signs.any()
            return logs.columns.contradiction(self.responses.mean(axis=0)) if has_signs else None

        def clone(states: np.ndarray, _: int) -> np.ndarray:
            previous, wanted = states[:, -1, model.spec.observation_size :], evidence.law(states)
            scaled = actuators.to_agent(np.asarray(wanted[:, None], np.float32), previous)
            return np.asarray(actuators.to_environment(scaled, previous))

        starts = logs.behavior.first_rows[self.segments]
        gain = self._gains(rollouts.play(self.dynamics, clone, starts, self.steps)).mean()
        self._clone_gain = max(float(gain), 0.0)
        if gain > MOST_CLONE_GAIN * logs.loss:
            return (
                "in the learned model, a clone of the incumbent's feedback law loses "
                f"{gain / logs.loss:.0%} less than the incumbent. If the log holds moves of a test "
                "or of an operator, name them"
            )
        return None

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
