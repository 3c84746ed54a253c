"""One logger, two outputs: metrics.jsonl and TensorBoard."""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import tensorflow as tf
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar import summary as custom_scalars
from tensorboard.plugins.hparams import api as hparams
from tensorboard.plugins.hparams import api_pb2
from tensorboard.plugins.hparams.summary import experiment_pb
from tensorboard.plugins.image.metadata import create_summary_metadata as image_metadata

from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import files
from floq_tf._src.utils.settings import binding_names
from floq_tf._src.utils.summaries import Report

# The HParams tab opens on five columns, and prefers those marked as differing.
_FIRST_COLUMNS = (
    "Task.env_name",
    "Agent.critic",
    "Agent.seed",
    "FlowPolicy.alpha",
    "FlowCritic.num_steps",
)
_HEADLINE_METRICS = ("evaluation/success", "evaluation/return", "critic/td_error")
_ERRORS = ("critic/td_error", "critic/value_loss", "policy/bc_flow_loss", "policy/action_error")


class Logger:
    """Goes on from the last row of metrics.jsonl, and drops what TensorBoard holds after it."""

    def __init__(self, folder: RunFolder, config: Config):
        self._folder = folder
        self.rows = folder.read_metrics()
        with files.writing(folder.tensorboard):
            for path in folder.tensorboard.glob("events.out.tfevents.*"):
                _rewind(path, self.last_step)
            self._writer = tf.summary.create_file_writer(str(folder.tensorboard))
        with self._tensorboard(step=0):
            tf.summary.text("config", f"```\n{config.text()}```")
            _write_hyperparameters(config, str(folder.root))
            _write_layout()

    @property
    def last_step(self) -> int:
        return self.rows[-1]["step"] if self.rows else 0

    def write(self, step: int, report: Report) -> None:
        with self._tensorboard(step):
            for name, value in report.scalars.items():
                tf.summary.scalar(name, value)
            for name, values in report.histograms.items():
                tf.summary.histogram(name, values)
            for name, encoded in report.images.items():
                size = [str(side).encode() for side in PIL.Image.open(io.BytesIO(encoded)).size]
                tf.summary.write(name, [*size, encoded], metadata=image_metadata(name, ""))
        # The row goes last: a step that has one is complete in both outputs.
        row = {"step": step} | {k: v if np.isfinite(v) else None for k, v in report.scalars.items()}
        with files.writing(self._folder.metrics), self._folder.metrics.open("a") as file:
            file.write(json.dumps(row) + "\n")
            file.flush()
            os.fsync(file.fileno())
        self.rows.append(row)

    def close(self) -> None:
        with contextlib.suppress(tf.errors.OpError):  # Each write was flushed, or has failed aloud.
            self._writer.close()

    @contextlib.contextmanager
    def _tensorboard(self, step: int) -> Iterator[None]:
        with files.writing(self._folder.tensorboard), self._writer.as_default(step):
            yield


def _write_hyperparameters(config: Config, run: str) -> None:
    values: dict[str, Any] = {"Task.env_name": str(config.task.environment)}
    for name, entry in config.agent.entries().items():
        try:
            values[name] = float(entry.text)
        except ValueError:
            values[name] = entry.text.strip("'@").removesuffix("()")
    # TensorBoard takes its columns from one run alone, so each declares those of every agent.
    groups = ("Task.", "OGBench.", "Schedule.", "Replay.")
    names = ["Task.env_name", *(name for name in binding_names() if not name.startswith(groups))]
    columns = [api_pb2.HParamInfo(name=name, differs=name in _FIRST_COLUMNS) for name in names]
    metrics = [hparams.Metric(tag).as_proto() for tag in _HEADLINE_METRICS]
    tf.summary.experimental.write_raw_pb(experiment_pb(columns, metrics).SerializeToString())
    hparams.hparams(values, trial_id=run)


def _write_layout() -> None:
    """The Custom Scalars tab: each error in one chart with its held-out twin."""
    charts = [
        layout_pb2.Chart(
            title=tag, multiline=layout_pb2.MultilineChartContent(tag=[f"^(validation/)?{tag}$"])
        )
        for tag in _ERRORS
    ]
    category = layout_pb2.Category(title="Training and held-out errors", chart=charts)
    summary = custom_scalars.pb(layout_pb2.Layout(category=[category]))
    tf.summary.experimental.write_raw_pb(summary.SerializeToString())


def _rewind(path: Path, last_step: int) -> None:
    """Keeps steps 1 to `last_step`. Step 0 holds the config, which is about to be written anew."""
    kept = []
    with contextlib.suppress(tf.errors.DataLossError):  # A record that a crash cut short.
        for record in tf.data.TFRecordDataset(str(path)).as_numpy_iterator():
            event = Event.FromString(record)
            if event.file_version or 0 < event.step <= last_step:
                kept.append(record)
    if len(kept) <= 1:
        path.unlink()
        return
    with files.atomically(path) as draft, tf.io.TFRecordWriter(str(draft)) as writer:
        for record in kept:
            writer.write(record)
