"""A run's folder: where things are in it, and its records."""

import contextlib
import dataclasses
import importlib.metadata
import itertools
import json
import logging
import os
import platform
from collections.abc import Iterator, Sequence
from typing import Any

from floq_tf._src.utils import files, locks, migrate
from floq_tf._src.utils.errors import InputError, RunError
from floq_tf._src.utils.migrate import FORMAT_VERSION
from floq_tf._src.utils.spec import Spec

_SIMULATORS = ("gymnasium", "ogbench", "mujoco")
_PACKAGES = ("floq_tf", "tensorflow", "keras", "numpy", *_SIMULATORS)
log = logging.getLogger(__name__)

Row = dict[str, Any]
"""A line of metrics.jsonl."""


class RunFolder:
    def __init__(self, root: files.PathLike):
        self.root = files.expand(root)
        self.config = self.root / "config.gin"
        self.record = self.root / "run.json"
        self.metrics = self.root / "metrics.jsonl"
        self.tensorboard = self.root / "tensorboard"
        self.checkpoints = self.root / "checkpoints"
        self.replay = self.root / "replay"
        self.export = self.root / "export"
        self.pretraining = self.root / "pretraining"  # A run of its own, which clones the policy.
        self.estimates = self.root / "estimates.json"
        self.candidates = self.root / "candidates"  # The runs that tuning chose among.
        self.tuning = self.root / "tuning.json"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Makes this process the only writer, of a folder that is a run's or has room for one."""
        owned = self.config, self.metrics, self.tensorboard, self.checkpoints, self.replay
        if self.record.exists():
            self.read_record()
        elif taken := [path for path in owned if path.exists()]:
            raise InputError(
                f"{self.root} is not a run, yet holds {taken[0].name}. Pick a new folder."
            )
        with locks.owning(self.root / ".lock", f"Another process is training in {self.root}."):
            for folder in (self.tensorboard, self.checkpoints, self.replay, self.export):
                files.remove_drafts(folder)
            self._identity = self.root.stat()
            yield

    def has_begun(self) -> bool:
        """Whether it holds a run with a checkpoint."""
        return self.record.exists() and any(self.checkpoints.glob("[0-9]*.npz"))

    def check_in_place(self) -> None:
        """While it is locked. Writing on after a rename would split the run in two."""
        if not (self.root.exists() and os.path.samestat(self.root.stat(), self._identity)):
            raise RunError(
                f"{self.root} was renamed or deleted during training, so training has stopped. To "
                "continue from its last checkpoint, pass its new name as --root_dir."
            )

    def write(self, config: str, spec: Spec, rows: Sequence[Row] = (), **details: Any) -> None:
        """In an order in which a crash leaves no score beside settings that did not produce it."""
        if self.metrics.exists():
            files.write_text(self.metrics, "".join(json.dumps(row) + "\n" for row in rows))
        if self.config.exists():
            self._set_aside_edits(config)
        record = {"format_version": FORMAT_VERSION, **details, "versions": package_versions()}
        if self.has_begun():
            earlier = self.read_record()  # The versions that it began with stay.
            seen = [earlier["versions"], *earlier.get("later_versions", ()), record["versions"]]
            first, *later = (versions for versions, _ in itertools.groupby(seen))
            record["first_format_version"] = earlier["first_format_version"]
            record |= {"versions": first} | ({"later_versions": later} if later else {})
            if ranges := self._earlier_reward_ranges(earlier, spec):
                record["earlier_reward_ranges"] = ranges
        record |= {"spec": dataclasses.asdict(spec), "config": config.splitlines()}
        files.write_json(self.record, record)
        files.write_text(self.config, config)

    def warn_of_other_simulators(self) -> None:
        then, now = self.read_record().get("versions", {}), package_versions()
        differing = [x for x in _SIMULATORS if x in then and x in now and then[x] != now[x]]
        if differing:
            log.warning(
                "This run began with %s. Such releases have changed the outcomes of tasks, so "
                "scores may not be comparable.",
                ", ".join(f"{name} {then[name]} (now {now[name]})" for name in differing),
            )

    def trained_config(self) -> str:
        """config.gin as the run recorded it, whatever was done to that file since."""
        lines = self.read_record().get("config") or files.read_text(self.config).splitlines()
        return "\n".join(lines) + "\n"

    def read_record(self) -> dict[str, Any]:
        try:
            record = json.loads(self.record.read_text(encoding="utf-8"))
            version = record["format_version"]
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{self.root} is not a run folder: it has no run.json.") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.record} is damaged: {error!r}") from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.root} has format version {version}. Upgrade floq_tf to open it."
            )
        return migrate.record(record)

    def read_spec(self, step: int | None = None) -> Spec:
        """The newest, or the one that the checkpoint of `step` was trained with."""
        record = self.read_record()
        fields = record["spec"]
        for last_step, low, high in reversed(record.get("earlier_reward_ranges", [])):
            if step is not None and step <= last_step:
                fields |= {"reward_min": low, "reward_max": high}
        return Spec.from_json(fields)

    def read_metrics(self) -> list[Row]:
        """The rows so far, without a last line that a crash cut short."""
        text = self.metrics.read_text(encoding="utf-8") if self.metrics.exists() else ""
        rows = []
        for number, line in enumerate(text.split("\n")[:-1], start=1):
            try:
                rows.append(json.loads(line))
            except ValueError:
                raise InputError(f"{self.metrics}, line {number}, is damaged. Delete it.") from None
        return rows

    def read_scores(self) -> list[list[Row]]:
        history = self.read_record().get("history", []) if self.record.exists() else []
        return scores(self.read_metrics(), history)

    def _earlier_reward_ranges(self, record: dict[str, Any], spec: Spec) -> list[list]:
        """Each [last step, least, most]. New data may widen the range, which rescales Q."""
        ranges = record.get("earlier_reward_ranges", [])
        old = [record["spec"]["reward_min"], record["spec"]["reward_max"]]
        if old == [spec.reward_min, spec.reward_max]:
            return ranges
        steps = [int(path.stem) for path in self.checkpoints.glob("*.npz") if path.stem.isdigit()]
        return [*ranges, [max(steps, default=0), *old]]

    def _set_aside_edits(self, new_config: str) -> None:
        written = self.read_record().get("config")
        if files.read_text(self.config).splitlines() not in (written, new_config.splitlines()):
            names = (self.root / f"config.{number}.gin" for number in itertools.count(1))
            kept = self.config.rename(next(name for name in names if not name.exists()))
            log.info("The earlier config.gin may hold your edits, so it is kept as %s.", kept)


def scores(rows: list[Row], history: list[dict[str, Any]]) -> list[list[Row]]:
    """The evaluated rows, split where the way of scoring changed. The last are config.gin's."""
    starts = [0, *(entry["scores_from"] for entry in history if "scores_from" in entry)]
    rows = [row for row in rows if "evaluation/return" in row or "evaluation/success" in row]
    periods = itertools.pairwise([*starts, float("inf")])
    return [[row for row in rows if start <= row["step"] < end] for start, end in periods]


def best_steps(periods: list[list[Row]]) -> list[int]:
    """Of each period: the highest success, then the highest return, then the latest."""

    def rank(row: Row) -> tuple:
        return row.get("evaluation/success") or 0, row["evaluation/return"], row["step"]

    # A non-finite return is logged as null.
    finite = ([row for row in rows if row["evaluation/return"] is not None] for rows in periods)
    return [max(rows, key=rank)["step"] for rows in finite if rows]


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
