"""The training loop: offline, then online."""

import dataclasses
import logging
import time
from collections.abc import Callable

from tqdm import tqdm

from floq_tf._src.agents.learner import SECONDS_PER_CALL, Learner, NonFiniteLoss
from floq_tf._src.agents.model import Model
from floq_tf._src.base.signals import Stopped, StopRequests
from floq_tf._src.runs.callbacks import CallbackList
from floq_tf._src.runs.checkpoints import Diverged
from floq_tf._src.runs.logger import Logger
from floq_tf._src.runs.monitor import Monitor, divergence
from floq_tf._src.runs.online import Collector
from floq_tf._src.runs.saver import Saver
from floq_tf._src.runs.schedule import Schedule

log = logging.getLogger(__name__)


@dataclasses.dataclass
class Loop:
    schedule: Schedule
    model: Model
    learner: Learner
    collector: Collector | None
    monitor: Monitor
    logger: Logger
    saver: Saver
    callbacks: CallbackList
    export: Callable[[], object] | None
    core_seconds: float | None  # Of training so far, if known.

    def run(self) -> None:
        self._updates, self._seconds = 0, 0.0  # Since the last row of metrics.
        self.model.divergence = divergence(self.model, self.logger.rows)
        self._burst = self.learner.block  # Updates between two looks at the clock and at signals.
        progress = tqdm(
            total=self.schedule.total_steps, initial=self.model.step, unit="step", disable=None
        )
        with StopRequests() as self._stop, progress:
            try:
                self.callbacks.call("on_train_begin")
                if self.model.step:
                    self._do_what_is_due()  # The earlier process may have stopped halfway through.
                while (
                    self.model.step < self.schedule.total_steps and not self.callbacks.stop_training
                ):
                    pause = self.schedule.next_pause(self.model.step)
                    while self.model.step < pause:
                        self._stop.check()
                        progress.update(self._advance(pause))
                    self._do_what_is_due()
            except Stopped:
                self.saver.save()
                log.info("Saved step %d. Run the same command to continue.", self.model.step)
                raise
        if self.model.step < self.schedule.total_steps:
            log.info("A callback has stopped training at step %d.", self.model.step)
        self.callbacks.call("on_train_end")
        if self.model.divergence:
            log.warning(self.model.divergence)

    def _advance(self, pause: int) -> int:
        step, started, used = self.model.step, time.perf_counter(), time.process_time()
        if online := step >= self.schedule.offline_steps:
            assert self.collector is not None
            with self.saver.saving_on_failure(f"Online step {step + 1}"):
                self.collector.step(step + 1)
            self.model.online_episodes = self.collector.episode + 1
        steps = 1 if online else min(self._burst, pause - step)
        updates = self.schedule.updates_by(step + steps) - self.schedule.updates_by(step)
        compiled = self.learner.is_compiled
        try:
            self.learner.train(updates)
        except NonFiniteLoss as loss:
            raise Diverged.at(step + steps - loss.updates_ago * (not online), loss.name) from None
        self.model.step += steps
        if self.core_seconds is not None:
            self.core_seconds += time.process_time() - used
        if compiled:
            seconds = time.perf_counter() - started
            self._updates, self._seconds = self._updates + updates, self._seconds + seconds
            block = self.learner.block
            self._burst = max(int(SECONDS_PER_CALL * steps / seconds) // block, 1) * block
        return steps

    def _do_what_is_due(self) -> None:
        schedule, step = self.schedule, self.model.step
        self.saver.folder.check_in_place()
        export = schedule.is_export_due(step)
        if export or schedule.is_due(step, schedule.checkpoint_interval):
            self.saver.save()  # First, so that nothing below can cost any training.
        evaluate = schedule.is_due(step, schedule.eval_interval)
        if self.logger.last_step < step and (evaluate or step % schedule.log_interval == 0):
            self._log(evaluate)
            self.callbacks.call("on_log", row := self.logger.rows[-1])
            if "evaluation/return" in row:
                self.callbacks.call("on_evaluation", row)
        if self.callbacks.stop_training:
            self.saver.save()
        self.saver.keep_what_matters(self.logger.rows)
        if self.export and (export or self.callbacks.stop_training):
            self.export()

    def _log(self, evaluate: bool) -> None:
        step, updates_by = self.model.step, self.schedule.updates_by
        with self.saver.saving_on_failure("Evaluation"):
            report = self.monitor.report(evaluate, self._stop.check)
        if self.collector and step > self.schedule.offline_steps:
            report.scalars |= self.collector.metrics(self.logger.last_step)
        line = f"Step {step:,} of {self.schedule.total_steps:,}"
        for name in ("evaluation/success", "evaluation/return", "online/return", "critic/q"):
            if name in report.scalars:
                line += f" | {name} {report.scalars[name]:.4g}"
        if self.core_seconds is not None:
            report.scalars["time/core_seconds"] = self.core_seconds
        if self._updates:
            rate = report.scalars["time/updates_per_second"] = self._updates / self._seconds
            left = updates_by(self.schedule.total_steps) - updates_by(step)
            line += f" | {rate:.3g} updates/s, {tqdm.format_interval(left / rate)} left"
        self._updates, self._seconds = 0, 0.0
        self.saver.folder.check_in_place()  # An evaluation can take long.
        self.logger.write(step, report)
        self.model.divergence = divergence(self.model, self.logger.rows)
        log.info(line)
