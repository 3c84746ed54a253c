"""How long to train, and when to log, evaluate and save."""

import math

from floq_tf._src.settings import Count, CountOrZero, Positive, Settings, configurable


@configurable
class Schedule(Settings):
    """A step is an update offline, and an environment step online. The last is always due."""

    offline_steps: Count = 2_000_000
    online_steps: CountOrZero = 0
    updates_per_online_step: Positive = 1.0
    log_interval: Count = 5_000
    eval_interval: Count = 100_000
    eval_episodes: CountOrZero = 50  # 0: no rollouts.
    eval_workers: Count | None = None  # Simulator processes. None: all cores for MuJoCo, else 1.
    video_episodes: CountOrZero = 0  # Of each evaluation, shown in TensorBoard.
    checkpoint_interval: Count = 10_000
    keep_checkpoints: Count = 3  # The newest ones. The best is kept as well.
    export_interval: Count | None = None

    @property
    def total_steps(self) -> int:
        return self.offline_steps + self.online_steps

    def is_due(self, step: int, interval: int | None) -> bool:
        return step == self.total_steps or (interval is not None and step % interval == 0)

    def next_pause(self, step: int) -> int:
        """The first step after `step` at which something is due, or the phase changes."""
        intervals = self.log_interval, self.eval_interval, self.checkpoint_interval
        pauses = [(step // n + 1) * n for n in (*intervals, self.export_interval) if n]
        return min(*pauses, self.offline_steps if step < self.offline_steps else self.total_steps)

    def updates_by(self, step: int) -> int:
        online = max(step - self.offline_steps, 0)
        return step - online + math.floor(online * self.updates_per_online_step + 1e-9)
