"""What a run saves, what of it is kept, and what a failure leaves behind."""

import contextlib
import dataclasses
import traceback
from collections.abc import Iterator

from floq_tf._src.models.model import Model
from floq_tf._src.training import estimates
from floq_tf._src.training.checkpoints import Checkpoints, Diverged, state_of
from floq_tf._src.training.folder import Row, RunFolder, best_steps, scores
from floq_tf._src.training.online import Collector
from floq_tf._src.training.replay_log import ReplayLog
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.utils.errors import RunError


class SavedAndFailed(RunError):
    """A command's message for the exception that is its `__cause__`."""


@dataclasses.dataclass
class Saver:
    folder: RunFolder
    history: list[dict]  # As in run.json.
    schedule: Schedule
    model: Model
    collector: Collector | None
    replay_log: ReplayLog

    def __post_init__(self) -> None:
        self._checkpoints = Checkpoints(self.folder.checkpoints)
        self._checkpoints.set_aside_after(self.model.step)

    def save(self) -> None:
        self.folder.check_in_place()
        if (step := self.model.step) not in self._checkpoints.steps():
            state = state_of(self.model)
            if self.collector and step > self.schedule.offline_steps:
                self.replay_log.save(step)  # First: the checkpoint is what makes a step count.
                state |= self.collector.state()
            self._checkpoints.save(state)

    def keep_what_matters(self, rows: list[Row]) -> None:
        """The newest, the best under each way of scoring or by estimate, and the last offline."""
        milestones = [*best_steps(scores(rows, self.history)), self.schedule.offline_steps]
        milestones += [one.step for one in estimates.read(self.folder, self.model.settings)[:1]]
        if self.model.step in milestones:
            self.save()
        newest = self._checkpoints.steps()[-self.schedule.keep_checkpoints :]
        self._checkpoints.keep_only([*newest, *milestones])
        self.replay_log.prune(min(newest, default=0))

    @contextlib.contextmanager
    def saving_on_failure(self, doing: str) -> Iterator[None]:
        """Around work that leaves the weights whole, such as the user's environment."""
        try:
            yield
        except Diverged:
            raise
        except SystemExit:
            self.save()
            raise
        except Exception as error:
            self.save()
            place = traceback.extract_tb(error.__traceback__)[-1]
            message = f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
            raise SavedAndFailed(
                f"{doing} failed. {error if isinstance(error, RunError) else message}\n"
                f"Saved step {self.model.step}. Run the same command to continue."
            ) from error
