"""A run's folder: where things are in it, and whether a config may continue it."""

import contextlib
import dataclasses
import importlib.metadata
import json
import platform
from collections.abc import Iterator
from typing import Any

import filelock

from floq_tf._src import files
from floq_tf._src.data.spec import Spec
from floq_tf._src.errors import InputError

FORMAT_VERSION = 1
_PACKAGES = ("floq_tf", "tensorflow", "keras", "numpy", "gymnasium", "ogbench", "mujoco")
# These shape training only once it is online, and the others in these groups never do.
_ONLINE_SETTINGS = ("Schedule.updates_per_online_step", "Replay.", "BestOfN.")
_FREE_SETTINGS = ("Schedule.", "OGBench.", "Task.dataset", *_ONLINE_SETTINGS)


def shapes_training(binding: str, online: bool = False) -> bool:
    """Whether a run that changes this binding midway is no longer the same run."""
    return not binding.startswith(_FREE_SETTINGS) or (
        online and binding.startswith(_ONLINE_SETTINGS)
    )


class RunFolder:
    def __init__(self, root: files.PathLike):
        self.root = files.expand(root)
        self.config = self.root / "config.gin"
        self.record = self.root / "run.json"
        self.metrics = self.root / "metrics.jsonl"
        self.tensorboard = self.root / "tensorboard"
        self.checkpoints = self.root / "checkpoints"
        self.export = self.root / "export"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Makes this process the only writer. The lock ends with the process, however it dies."""
        owned = self.metrics, self.tensorboard, self.checkpoints
        if not self.record.exists() and (taken := [path for path in owned if path.exists()]):
            raise InputError(
                f"{self.root} is not a run, yet holds {taken[0].name}. Pick a new folder."
            )
        lock = filelock.FileLock(self.root / ".lock", blocking=False)
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"Another process is training in {self.root}.") from None
        except OSError as error:
            raise InputError(f"Cannot use {self.root} as a run folder: {error.strerror}.") from None
        try:
            for folder in (self.tensorboard, self.checkpoints, self.export):
                files.remove_drafts(folder)
            yield
        finally:
            lock.release()

    def write(self, config_text: str, seed: int, spec: Spec, **details: Any) -> None:
        record = {"format_version": FORMAT_VERSION, "seed": seed, **details}
        record |= {"versions": _versions(), "spec": dataclasses.asdict(spec)}
        files.write_text(self.config, config_text)
        files.write_json(self.record, record)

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
        if not self.config.is_file():
            raise InputError(f"{self.config} is missing.")
        return record

    def read_spec(self) -> Spec:
        fields = self.read_record()["spec"]
        layout = fields["observation_layout"]
        return Spec(**fields | {"observation_layout": layout and [tuple(x) for x in layout]})

    def read_metrics(self) -> list[dict[str, Any]]:
        """The rows so far, without a last line that a crash cut short."""
        text = self.metrics.read_text(encoding="utf-8") if self.metrics.exists() else ""
        rows = []
        for number, line in enumerate(text.split("\n")[:-1], start=1):
            try:
                rows.append(json.loads(line))
            except ValueError:
                raise InputError(f"{self.metrics}, line {number}, is damaged. Delete it.") from None
        return rows


def best_step(rows: list[dict[str, Any]]) -> int | None:
    """The evaluation with the highest success, then the highest return, then the latest."""
    scores = [
        (row.get("evaluation/success") or 0, row["evaluation/return"], row["step"])
        for row in rows
        if row.get("evaluation/return") is not None  # A non-finite return is logged as null.
    ]
    return max(scores)[-1] if scores else None


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
