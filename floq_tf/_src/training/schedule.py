"""How long to train, and when to log, evaluate and save."""

import math
from typing import Annotated

from floq_tf._src.utils.changes import ALWAYS, SCORING, UNTIL_ONLINE, Rule, StepsDone
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.settings import Count, CountOrZero, Positive, Settings

_OFFLINE = Rule(
    "until the run is online, and not to fewer steps than are done",
    lambda old, new, done: not done.online and new >= done.offline,
)
_ONLINE = Rule("to no fewer steps than are done", lambda old, new, done: new >= done.online)


class Schedule(Settings):
    """How long to train, and when to log, evaluate and save.

    A step is an update offline, and an environment step online. The last step of each phase is
    logged, evaluated and saved, and the very last is exported.

    Args:
      offline_steps: the updates on the dataset alone. With 0 and no data, ten episodes of random
        actions take the dataset's place.
      online_steps: the steps in the environment that follow.
      updates_per_online_step: the update-to-data ratio, which may be a fraction.
      log_interval: the steps between rows of metrics. See docs/metrics.md.
      eval_interval: the steps between evaluations and diagnostics.
      eval_episodes: the episodes of an evaluation. 0 turns them off.
      eval_workers: the simulator processes of an evaluation. With None, MuJoCo gets two more than
        there are cores within the CPU quota, or as many as fit in half of the free memory. Lighter
        environments, and any on one core, get none.
      video_episodes: the episodes of each evaluation to show in TensorBoard.
      checkpoint_interval: the steps between checkpoints.
      keep_checkpoints: the number of newest checkpoints to keep. The best one and the last offline
        one are kept besides.
      export_interval: if set, the steps between exports before the last.
    """

    offline_steps: Annotated[CountOrZero, _OFFLINE] = 2_000_000
    online_steps: Annotated[CountOrZero, _ONLINE] = 0
    updates_per_online_step: Annotated[Positive, UNTIL_ONLINE] = 1.0
    log_interval: Annotated[Count, ALWAYS] = 5_000
    eval_interval: Annotated[Count, ALWAYS] = 100_000
    eval_episodes: Annotated[CountOrZero, ALWAYS, SCORING] = 50
    eval_workers: Annotated[Count | None, ALWAYS] = None
    video_episodes: Annotated[CountOrZero, ALWAYS] = 0
    checkpoint_interval: Annotated[Count, ALWAYS] = 10_000
    keep_checkpoints: Annotated[Count, ALWAYS] = 3
    export_interval: Annotated[Count | None, ALWAYS] = None

    def __post_init__(self) -> None:
        if not self.total_steps:
            raise InputError("Schedule.offline_steps and Schedule.online_steps are both 0.")

    @property
    def total_steps(self) -> int:
        return self.offline_steps + self.online_steps

    def is_due(self, step: int, interval: int) -> bool:
        return step in (self.offline_steps, self.total_steps) or step % interval == 0

    def is_export_due(self, step: int) -> bool:
        return step % (self.export_interval or self.total_steps) == 0 or step == self.total_steps

    def next_pause(self, step: int) -> int:
        """The first step after `step` at which something is due, or the phase changes."""
        intervals = self.log_interval, self.eval_interval, self.checkpoint_interval
        pauses = [(step // n + 1) * n for n in (*intervals, self.export_interval) if n]
        return min(*pauses, self.offline_steps if step < self.offline_steps else self.total_steps)

    def progress(self, step: int) -> StepsDone:
        return StepsDone(min(step, self.offline_steps), max(step - self.offline_steps, 0))

    def updates_by(self, step: int) -> int:
        offline, online = self.progress(step)
        return offline + math.floor(online * self.updates_per_online_step + 1e-9)
