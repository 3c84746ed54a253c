"""The estimate by fitted Q evaluation, which needs no model of the dynamics."""

import logging
import math

import numpy as np

from floq_tf._src.control import fitted_q
from floq_tf._src.control.coverage import Coverage, Neighbourhoods
from floq_tf._src.control.decisions import Decisions
from floq_tf._src.control.estimate import Estimator, sampling_radius
from floq_tf._src.control.logs import Logs
from floq_tf._src.models.critic import Critic
from floq_tf._src.models.critics.monolithic import MonolithicCritic
from floq_tf._src.models.model import Model
from floq_tf._src.training.estimates import Estimate
from floq_tf._src.utils import progress, seeds

log = logging.getLogger(__name__)

FITS = 4
EXPLORATION = 0.1, 0.2  # Too little, and enough: as shares of uniform actions' variance.
MOST_DRIFT = 0.05  # Over the second half of the fits, as a share of the value range.
_HORIZONS = 4  # After backups over so many, 2% of the first guess is left in a value.
_USUAL_UPDATES = 2_000, 50_000  # Between these, a fit is as long as the training was.


class FQEEstimator(Estimator):
    """New critics learn the policy's Q, and are read at the first states."""

    name = "fqe"

    def __init__(
        self,
        logs: Logs,
        model: Model,
        critic: Critic | None = None,
        updates: int | None = None,
        seed: int = 0,
    ):
        super().__init__(logs)
        if logs.evidence:  # It cannot tell the controller's reactions from their effects.
            self.doubt = logs.evidence.doubt or (
                "FQE learns from all of the log's moves, which may be reactions to something that "
                "is not logged. Use the learned model, or see Plant.unconfounded"
            )
        self._decisions, self._seed = Decisions(logs, model), seed
        self._neighbourhoods = Neighbourhoods(self._decisions)
        needed = math.ceil(_HORIZONS * self._decisions.weight / fitted_q.TARGET_RATE)
        self._updates = updates or max(needed, int(np.clip(model.step, *_USUAL_UPDATES)))
        self._had_time = self._updates >= needed
        width = 64 if model.encoders.size + model.normalizer.flat_size <= 16 else 128
        critic = critic or MonolithicCritic(hidden=(width,) * 3, members=1, scaled_output=True)
        self._evaluator = fitted_q.FittedQ(critic, self._decisions, self._updates)

    @property
    def can_show_a_gain(self) -> bool:
        return super().can_show_a_gain and self.logs.exploration > EXPLORATION[0]

    def estimate(self, model: Model, deterministic: bool = False) -> Estimate:
        log.info(
            "Estimating step %s: %d fits of %s updates.",
            f"{model.step:,}", FITS, f"{self._updates:,}",
        )  # fmt: skip
        policy_actions = self._decisions.policy_actions(model, deterministic)
        coverage, visits = self._neighbourhoods.walk(policy_actions)
        snapshots = []
        with progress.bar("Fitting", FITS * self._updates, "update") as bar:
            for fit in range(FITS):
                seed = seeds.derive(self._seed, "evaluator", fit)
                for snapshot in self._evaluator.fit(policy_actions, visits, seed):
                    snapshots.append(snapshot)
                    bar.update(self._updates // fitted_q.SNAPSHOTS)
                log.info("  Fit %d: %.4g", fit + 1, snapshots[-1].mean())
        values = np.reshape(snapshots, (FITS, fitted_q.SNAPSHOTS, -1))
        return self.judge(model, values, coverage, deterministic)

    def judge(
        self, model: Model, snapshots: np.ndarray, coverage: Coverage, deterministic: bool
    ) -> Estimate:
        """From the evaluators' values [fits, times, episodes] of each first state."""
        logged, value_range = self.logs.behavior.values, self._evaluator.value_range
        had_time = self._had_time and bool(np.isfinite(snapshots).all())
        snapshots = np.where(np.isfinite(snapshots), snapshots, value_range[0])
        path, margin = snapshots.mean(axis=(0, 2)), MOST_DRIFT * np.ptp(value_range)
        value = float(np.clip(path[-1], *value_range))
        drift = abs(path[-1] - path[len(path) // 2 : -2].mean())
        settled = bool(had_time and max(drift, abs(value - path[-1])) <= margin)

        difference, radius = (
            value - logged.mean(),
            sampling_radius(snapshots[:, -1] - logged) + drift,
        )
        # Narrow logs hide how a policy's small errors compound, so all fits overrate it.
        narrowness = np.interp(self.logs.exploration, EXPLORATION, [1, 0])
        optimism = narrowness * max(difference, logged.std())
        doubt = None if settled else "the evaluator has not settled, so give it more updates"
        if settled and narrowness == 1 and difference > radius:
            doubt = "the policy looks better, but logs this narrow overrate any policy"
        interval = difference - radius - optimism, difference + radius
        return self._judged(
            model, difference, interval, coverage, doubt, settled=settled,
            deterministic=deterministic, logged_action_travel=self.logs.action_travel.tolist(),
        )  # fmt: skip
