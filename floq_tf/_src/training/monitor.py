"""Measures the agent when the schedule says so: losses, rollouts, diagnostics and videos."""

import logging
import math
from collections.abc import Callable, Sequence

from floq_tf._src.envs import video
from floq_tf._src.envs.episodes import Episode
from floq_tf._src.envs.evaluation import Evaluator, summarize
from floq_tf._src.models.agent.features import Features
from floq_tf._src.models.model import Model
from floq_tf._src.training import calibration
from floq_tf._src.training.checkpoints import Diverged
from floq_tf._src.training.folder import Row
from floq_tf._src.training.learner import Learner
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.utils.errors import RunError
from floq_tf._src.utils.summaries import Report

_DIVERGED = 5  # Q lies so many widths of its possible range outside it.
log = logging.getLogger(__name__)


class Monitor:
    def __init__(
        self, model: Model, learner: Learner, schedule: Schedule, evaluator: Evaluator | None
    ):
        self._model, self._learner = model, learner
        self._schedule, self._evaluator = schedule, evaluator
        self._can_record = bool(schedule.video_episodes)
        self._q_was_out_of_range = False

    def report(self, evaluate: bool, check_for_stop: Callable[[], None]) -> Report:
        report = Report(self._learner.metrics())
        for name, value in report.scalars.items():
            if not math.isfinite(value) and not name.startswith("validation/"):
                raise Diverged.at(self._model.step, name)
        if self._model.critic:
            self._check_q(report.scalars["critic/q_min"], report.scalars["critic/q_max"])
        if evaluate:
            episodes = self._play(check_for_stop)
            if episodes:
                scores = summarize(episodes, self._model.spec.reference_returns)
                report.scalars |= {f"evaluation/{name}": x for name, x in scores.items()}
                report.images |= self._record_video(episodes)
            if episodes and self._model.critic:
                report.merge(calibration.report(self._model, episodes))
            features = Features(self._model.encoders, self._learner.fixed_batch())
            for role, module in self._model.modules.items():
                report.merge(module.diagnostics(self._model.batch_for(role, features)))
        return report

    def _play(self, check_for_stop: Callable[[], None]) -> list[Episode]:
        if self._evaluator is None:
            return []
        actor, seed = self._model.inference.actor(), self._model.settings.seed
        # An evaluation can outlast a scheduler's patience.
        return self._evaluator.run(actor, self._schedule.eval_episodes, seed, check_for_stop)

    def _record_video(self, episodes: list[Episode]) -> dict[str, bytes]:
        if self._can_record:
            try:
                chosen = episodes[: self._schedule.video_episodes]
                return {"evaluation/video": video.record(self._model.spec.env_name, chosen, ".gif")}
            except RunError as error:
                log.warning("Going on without videos. %s", error)
                self._can_record = False
        return {}

    def _check_q(self, q_min: float, q_max: float) -> None:
        low, high = self._model.problem.value_range()
        margin = (high - low) / 2
        out_of_range = q_min < low - margin or q_max > high + margin
        if out_of_range and not self._q_was_out_of_range:
            log.warning(
                "At step %d, Q spans [%.4g, %.4g], but the rewards allow only [%.4g, %.4g]. The "
                "critic may be diverging: hold the policy closer to the data, or use 'min' "
                "aggregation. If the rewards have a wider range than the agent was built for, as "
                "online ones may, set Agent.reward_min and Agent.reward_max.",
                self._model.step, q_min, q_max, low, high,
            )  # fmt: skip
        self._q_was_out_of_range = out_of_range


def divergence(model: Model, rows: Sequence[Row]) -> str | None:
    """A warning, if Q was far beyond all that is possible in the model's last row of metrics."""
    row = next((row for row in reversed(rows) if row["step"] <= model.step), {})
    (low, high), found = (
        model.problem.value_range(),
        (row.get(f"critic/q_{x}") for x in ("min", "max")),
    )
    extreme, margin = max(filter(None, found), key=abs, default=0), _DIVERGED * (high - low)
    if low - margin <= extreme <= high + margin:
        return None
    return (
        f"The critic has diverged: at step {row['step']:,} Q reached {extreme:.3g}, where the "
        f"rewards allow [{low:.4g}, {high:.4g}]. Do not serve this agent."
    )
