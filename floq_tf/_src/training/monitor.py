"""Measures the agent when the schedule says so: losses, rollouts, diagnostics and videos."""

import functools
import logging
import math
from collections.abc import Callable

import numpy as np

from floq_tf._src.agents.agent import Agent
from floq_tf._src.agents.learner import Learner
from floq_tf._src.analysis.diagnostics import Diagnostics
from floq_tf._src.envs import video
from floq_tf._src.envs.episodes import Actor, Episode
from floq_tf._src.envs.evaluation import Evaluator, summarize
from floq_tf._src.errors import RunError
from floq_tf._src.summaries import Report
from floq_tf._src.training.checkpoints import diverged
from floq_tf._src.training.schedule import Schedule

log = logging.getLogger(__name__)


class Monitor:
    def __init__(
        self, agent: Agent, learner: Learner, schedule: Schedule, evaluator: Evaluator | None
    ):
        self._agent, self._learner = agent, learner
        self._schedule, self._evaluator = schedule, evaluator
        self._can_film = bool(schedule.video_episodes)
        self._q_was_wild = False

    def report(self, evaluate: bool, check_for_stop: Callable[[], None]) -> Report:
        report = Report(self._learner.metrics())
        for name, value in report.scalars.items():
            if not math.isfinite(value) and not name.startswith("validation/"):
                raise diverged(name, self._agent.step)
        if self._agent.critic:
            self._check_q(report.scalars["critic/q_min"], report.scalars["critic/q_max"])
        if evaluate:
            episodes = self._play(check_for_stop)
            if episodes:
                report.scalars |= {f"evaluation/{k}": v for k, v in summarize(episodes).items()}
                report.images |= self._film(episodes)
            if self._agent.critic:
                report.merge(self._diagnostics.report(episodes))
        return report

    @functools.cached_property
    def _actor(self) -> Actor:
        return self._agent.inference.actor()

    @functools.cached_property
    def _diagnostics(self) -> Diagnostics:
        return Diagnostics(self._agent, self._learner.fixed_batch())

    def _play(self, check_for_stop: Callable[[], None]) -> list[Episode]:
        def policy(observation: np.ndarray, seed: int, step: int) -> np.ndarray:
            check_for_stop()  # An evaluation can outlast a scheduler's patience.
            return self._actor(observation, seed, step)

        if self._evaluator is None:
            return []
        return self._evaluator.run(policy, self._schedule.eval_episodes, self._agent.seed)

    def _film(self, episodes: list[Episode]) -> dict[str, bytes]:
        if self._can_film:
            try:
                chosen = episodes[: self._schedule.video_episodes]
                return {"evaluation/video": video.film(self._agent.spec.env_name, chosen, ".gif")}
            except RunError as error:
                log.warning("Going on without videos. %s", error)
                self._can_film = False
        return {}

    def _check_q(self, q_min: float, q_max: float) -> None:
        low, high = self._agent.problem.value_range()
        margin = (high - low) / 2
        wild = q_min < low - margin or q_max > high + margin
        if wild and not self._q_was_wild:
            log.warning(
                "At step %d, Q spans [%.4g, %.4g], but the rewards allow only [%.4g, %.4g]. The "
                "critic may be diverging: try a larger FlowPolicy.alpha, or 'min' aggregation.",
                self._agent.step, q_min, q_max, low, high,
            )  # fmt: skip
        self._q_was_wild = wild
