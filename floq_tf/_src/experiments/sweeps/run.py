"""One run of a sweep, and its status."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

from floq_tf._src.training import bindings, sweep_record
from floq_tf._src.training.folder import Row, RunFolder
from floq_tf._src.training.sweep_record import CONFIG
from floq_tf._src.utils import files, locks
from floq_tf._src.utils.errors import InputError

LOG, LOCK, CALLBACKS = "train.log", ".sweep.lock", "callbacks.gin"


@dataclasses.dataclass(frozen=True)
class Run:
    root: Path
    name: str  # The folder, within `root`.
    agent: str
    task: str
    config: str  # Every setting, so that workers need no gin file and later edits change no run.
    policy: "Run | None" = None  # The run that clones its policy.
    callbacks: str = ""  # As gin text.

    @property
    def folder(self) -> Path:
        return self.root / self.name

    @functools.cached_property
    def bindings(self) -> bindings.Bindings:
        return bindings.parse(self.config)

    def register(self) -> None:
        """Shows a report that this run is due, even if it never starts."""
        files.write_text(self.folder / CONFIG, self.config)
        if self.callbacks or (self.folder / CALLBACKS).exists():
            files.write_text(self.folder / CALLBACKS, self.callbacks)
        self.set_status("waiting")

    def set_status(self, status: str, error: str | None = None) -> None:
        sweep_record.write(
            self.folder, agent=self.agent, task=self.task, status=status, error=error
        )

    def status(self) -> tuple[str, str | None]:
        """'waiting', 'running', 'done' or 'failed', and the error of a failed run."""
        if self.is_running():
            return "running", None
        record = sweep_record.read(self.folder)
        # The outcome holds only for the settings that it was reached with.
        reached_with = "config.gin" if record.get("status") == "done" else CONFIG
        if record and bindings.parse(_text(self.folder / reached_with)) == self.bindings:
            return record["status"], record["error"]
        return "waiting", None

    def is_running(self) -> bool:
        return locks.is_held(self.folder / LOCK)

    def progress(self) -> tuple[int, Row]:
        """The last step logged, and the last evaluation."""
        with contextlib.suppress(InputError, IndexError):  # Training reports a damaged file.
            folder = RunFolder(self.folder)
            return folder.read_metrics()[-1]["step"], [{}, *folder.read_scores()[-1]][-1]
        return 0, {}

    def saved_step(self) -> int:
        stems = (path.stem for path in RunFolder(self.folder).checkpoints.glob("*.npz"))
        return max((int(stem) for stem in stems if stem.isdigit()), default=0)

    def policy_to_take(self) -> "Run | None":
        """Once it has a checkpoint, a run has its own copy."""
        return None if self.saved_step() else self.policy

    def last_error(self) -> str:
        """The error message that ends the log, or else its last line."""
        attempt = _text(self.folder / LOG).rpartition("\n--- ")[2].strip()
        _, found, message = attempt.rpartition("\nError: ")
        return " ".join((message if found else attempt.rpartition("\n")[2]).split())


def with_policies(runs: Sequence[Run]) -> list[Run]:
    """Each run after the one that clones its policy, unless it has that policy already."""
    pairs = ((run.policy_to_take(), run) for run in runs)
    return list(dict.fromkeys(run for pair in pairs for run in pair if run))


def owning(root: Path) -> contextlib.AbstractContextManager:
    """Two sweeps in one folder would queue the same runs, and change each other's settings."""
    taken = f"Another sweep is running in {root}. --list shows its status."
    return locks.owning(root / LOCK, taken)


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
