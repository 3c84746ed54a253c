"""The one training loop: offline, then online. All else that a run does is a callback of it."""

import dataclasses
import logging
import time
from collections.abc import Sequence

import keras
from tqdm import tqdm

from floq_tf._src.models.model import Model
from floq_tf._src.training.checkpoints import Diverged
from floq_tf._src.training.learner import SECONDS_PER_CALL, Learner, NonFiniteLoss
from floq_tf._src.training.online import Collector
from floq_tf._src.training.saver import Saver
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.utils.signals import Stopped, StopRequests

log = logging.getLogger(__name__)


@dataclasses.dataclass
class Clock:
    core_seconds: float | None  # Of training so far, if known.
    updates: int = 0  # Timed since the last row of metrics.
    seconds: float = 0.0


@dataclasses.dataclass
class Loop:
    """To its callbacks, a batch is all the steps up to the next one at which anything is due."""

    schedule: Schedule
    model: Model
    learner: Learner
    collector: Collector | None
    saver: Saver
    clock: Clock
    stop: StopRequests

    def run(self, callbacks: Sequence[keras.callbacks.Callback]) -> None:
        model, total = self.model, self.schedule.total_steps
        hooks = keras.callbacks.CallbackList(list(callbacks), model=model)
        self._burst = self.learner.block  # Updates between two looks at the clock and at signals.
        model.stop_training = False
        with self.stop, tqdm(total=total, initial=model.step, unit="step", disable=None) as bar:
            try:
                hooks.on_train_begin()
                if model.step:  # The earlier process may have stopped halfway through this.
                    hooks.on_train_batch_end(model.step)
                while model.step < total and not model.stop_training:
                    pause = self.schedule.next_pause(model.step)
                    while model.step < pause:
                        self.stop.check()
                        bar.update(self._advance(pause))
                    hooks.on_train_batch_end(model.step)
            except Stopped:
                self.saver.save()
                log.info("Saved step %d. Run the same command to continue.", model.step)
                raise
            if model.step < total:
                log.info("A callback has stopped training at step %d.", model.step)
            hooks.on_train_end()
        if model.progress.divergence:
            log.warning(model.progress.divergence)

    def _advance(self, pause: int) -> int:
        """One online step with its updates, or some seconds of offline updates."""
        step, started, used = self.model.step, time.perf_counter(), time.process_time()
        if online := step >= self.schedule.offline_steps:
            assert self.collector is not None
            with self.saver.saving_on_failure(f"Online step {step + 1}"):
                self.collector.step(step + 1)
            self.model.progress.online_episodes = self.collector.episode + 1
        steps = 1 if online else min(self._burst, pause - step)
        updates = self.schedule.updates_by(step + steps) - self.schedule.updates_by(step)
        was_compiled = self.learner.is_compiled
        try:
            self.learner.train(updates)
        except NonFiniteLoss as loss:
            raise Diverged.at(step + steps - loss.updates_ago * (not online), loss.name) from None
        self.model.progress.step += steps
        if self.clock.core_seconds is not None:
            self.clock.core_seconds += time.process_time() - used
        if was_compiled:
            seconds, block = time.perf_counter() - started, self.learner.block
            self.clock.updates += updates
            self.clock.seconds += seconds
            self._burst = max(int(SECONDS_PER_CALL * steps / seconds) // block, 1) * block
        return steps
