"""What a run does besides training, as callbacks of its loop, in the order of their calls."""

import copy
import logging
import math
from collections.abc import Sequence
from typing import Any

import keras
from tqdm import tqdm

from floq_tf._src.serving.export import export_models
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.callbacks import AnyCallback, Callback
from floq_tf._src.training.folder import Row
from floq_tf._src.training.logger import Logger
from floq_tf._src.training.loop import Loop
from floq_tf._src.training.monitor import Monitor, divergence
from floq_tf._src.utils.errors import InputError

_SCORES = "success", "success_once", "return", "normalized_score", "length"
log = logging.getLogger(__name__)


class Duty(keras.callbacks.Callback):
    def __init__(self, loop: Loop, logger: Logger):
        super().__init__()
        self.loop, self.schedule, self.saver, self.logger = loop, loop.schedule, loop.saver, logger


class Checkpointing(Duty):
    """It comes first, so that nothing after it can cost any training."""

    def on_train_batch_end(self, step: int, logs: Any = None) -> None:
        schedule = self.schedule
        self.saver.folder.check_in_place()
        if schedule.is_export_due(step) or schedule.is_due(step, schedule.checkpoint_interval):
            self.saver.save()


class Reporting(Duty):
    """Measures and evaluates the agent, and writes a row of metrics."""

    def __init__(self, loop: Loop, logger: Logger, monitor: Monitor):
        super().__init__(loop, logger)
        self.monitor = monitor

    def on_train_begin(self, logs: Any = None) -> None:
        self.model.progress.divergence = divergence(self.model, self.logger.rows)

    def on_train_batch_end(self, step: int, logs: Any = None) -> None:
        schedule, collector = self.schedule, self.loop.collector
        evaluate = schedule.is_due(step, schedule.eval_interval)
        if self.logger.last_step >= step or not (evaluate or step % schedule.log_interval == 0):
            return
        with self.saver.saving_on_failure("Evaluation"):
            report = self.monitor.report(evaluate, self.loop.stop.check)
        if collector and step > schedule.offline_steps:
            report.scalars |= collector.metrics(self.logger.last_step)
        report.scalars |= self._times()
        self.saver.folder.check_in_place()  # An evaluation can take long.
        self.logger.write(step, report)
        self.model.progress.divergence = divergence(self.model, self.logger.rows)
        log.info(self._line(step, report.scalars))

    def _times(self) -> dict[str, float]:
        clock, times = self.loop.clock, {}
        if clock.core_seconds is not None:
            times["time/core_seconds"] = clock.core_seconds
        if clock.updates:
            times["time/updates_per_second"] = clock.updates / clock.seconds
        clock.updates, clock.seconds = 0, 0.0
        return times

    def _line(self, step: int, scalars: dict[str, float]) -> str:
        total, updates_by = self.schedule.total_steps, self.schedule.updates_by
        shown = "evaluation/success", "evaluation/return", "online/return", "critic/q"
        parts = [f"{name} {scalars[name]:.4g}" for name in shown if name in scalars]
        if rate := scalars.get("time/updates_per_second"):
            left = tqdm.format_interval((updates_by(total) - updates_by(step)) / rate)
            parts.append(f"{rate:.3g} updates/s, {left} left")
        return " | ".join([f"Step {step:,} of {total:,}", *parts])


class CallersCallbacks(Duty):
    """Calls each in turn. To those of Keras, each row of metrics ends an epoch.

    If one raises, the run is saved first.
    """

    def __init__(self, loop: Loop, logger: Logger, agent: Agent, callbacks: Sequence[AnyCallback]):
        super().__init__(loop, logger)
        self._agent, self._epochs = agent, len(logger.rows)
        self._ours = [callback for callback in callbacks if isinstance(callback, Callback)]
        self._keras = [callback for callback in callbacks if not isinstance(callback, Callback)]

    def on_train_begin(self, logs: Any = None) -> None:
        epochs = -(-self.schedule.total_steps // self.schedule.log_interval)
        for ours in self._ours:
            ours.agent, ours.stop_training = self._agent, False
        for theirs in self._keras:
            _check_use(theirs, has_keras_optimizer=self.model.optimizer is not None)
            theirs.set_model(self.model)
            theirs.set_params({"epochs": epochs, "steps": None, "verbose": 0})
        self._call(self._ours, "on_train_begin")
        self._call(self._keras, "on_train_begin", {})
        self._call(self._keras, "on_epoch_begin", self._epochs, {})

    def on_train_batch_end(self, step: int, logs: Any = None) -> None:
        if self._epochs == len(self.logger.rows):
            return
        row, self._epochs = self.logger.rows[-1], len(self.logger.rows)
        self._call(self._ours, "on_log", step, row)
        if "evaluation/return" in row:
            self._call(self._ours, "on_evaluation", step, row)
        for callback in self._keras:
            if logs := _epoch_logs(callback, row):
                self._call([callback], "on_epoch_end", self._epochs - 1, logs)
        if step < self.schedule.total_steps and not self.model.stop_training:
            self._call(self._keras, "on_epoch_begin", self._epochs, {})

    def on_train_end(self, logs: Any = None) -> None:
        self._call(self._ours, "on_train_end")
        self._call(self._keras, "on_train_end", {})

    def _call(self, callbacks: Sequence[AnyCallback], method: str, *arguments: Any) -> None:
        step = self.model.step
        for callback in callbacks:
            if isinstance(callback, Callback):
                callback.history = [dict(row) for row in self.logger.rows]
            with self.saver.saving_on_failure(f"{type(callback).__name__}.{method}"):
                getattr(callback, method)(*map(copy.copy, arguments))
                if self._agent.model is not self.model or self.model.step != step:
                    raise InputError(
                        "A callback changed the agent that is being trained. Change a "
                        "copy.deepcopy of it, or call `fit` once for each stage."
                    )
        self.model.stop_training |= any(callback.stop_training for callback in self._ours)


class Pruning(Duty):
    """Keeps the checkpoints that matter. One at which a callback stops training does."""

    def on_train_batch_end(self, step: int, logs: Any = None) -> None:
        if self.model.stop_training:
            self.saver.save()
        self.saver.keep_what_matters(self.logger.rows)


class Exporting(Duty):
    """It leaves what there is of the step `kept`, which may be the user's, with other options."""

    def __init__(self, loop: Loop, logger: Logger, kept: int | None):
        super().__init__(loop, logger)
        self.kept = kept

    def on_train_batch_end(self, step: int, logs: Any = None) -> None:
        if self.schedule.is_export_due(step) or self.model.stop_training:
            folder = self.saver.folder.export
            export_models(self.model, folder, is_chosen=False, replaces=step != self.kept)


def _epoch_logs(callback: keras.callbacks.Callback, row: Row) -> Row | None:
    """None for a callback that watches the score, at a row without an evaluation."""
    is_scored = "evaluation/return" in row
    if not is_scored and str(getattr(callback, "monitor", "")).startswith("evaluation/"):
        return None
    logs = {name: math.nan if value is None else value for name, value in row.items()}
    if isinstance(callback, keras.callbacks.CSVLogger):  # Its first row decides its columns.
        return {f"evaluation/{name}": None for name in _SCORES} | logs
    return logs


def _check_use(callback: keras.callbacks.Callback, has_keras_optimizer: bool) -> None:
    name, kinds = type(callback).__name__, keras.callbacks
    sets_rate = isinstance(callback, kinds.LearningRateScheduler | kinds.ReduceLROnPlateau)
    if sets_rate and not has_keras_optimizer:
        raise InputError(f"{name} needs a Keras optimiser. Set Agent.optimizer, as to 'adam'.")
    if getattr(callback, "save_freq", "epoch") != "epoch":
        raise InputError(f"Here {name} sees no batches. Use save_freq='epoch', and log_interval.")
