"""Whether this device computes what the CPU does, as a report for a bug ticket."""

import contextlib
import importlib.util
import logging
import os
import platform
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tabulate

from floq_tf._src.training import folder
from floq_tf._src.utils import cli, hardware
from floq_tf._src.utils.errors import InputError, RunError
from floq_tf._src.utils.processes import Ask, Workers

# The largest relative error of each of `trials`. bfloat16 keeps three digits, and errors add up.
LIMITS = {
    "update": 1e-3, "rounded_update": 0.1, "replay": 0.0, "images": 0.0, "floats": 0.0,
    "resume": 1e-2, "export": 1e-2, "litert": 1e-2, "onnx": 1e-2,
}  # fmt: skip
_NEEDS = {"litert": "ai_edge_litert", "onnx": "tf2onnx"}  # Without it, that trial is left out.
SLOWEST_LOADING = 0.1  # GB/s. A load that copies the whole table for each piece is far slower.
_VARIABLES = "CUDA_VISIBLE_DEVICES", "XLA_FLAGS", "TF_XLA_FLAGS", "TF_FORCE_GPU_ALLOW_GROWTH"
log = logging.getLogger(__name__)


def run() -> list[dict[str, Any]]:
    """A row for each trial. Both sides have their own process, so a crash is only a result."""
    rows = []
    with (
        tempfile.TemporaryDirectory() as root,
        contextlib.closing(_Side(Path(root, "device"), plain=False)) as device,
        contextlib.closing(_Side(Path(root, "cpu"), plain=True)) as cpu,
    ):
        for trial, limit in LIMITS.items():
            if trial in _NEEDS and not importlib.util.find_spec(_NEEDS[trial]):
                log.warning("The trial %s is left out. It needs pip install '.[%s]'", trial, trial)
                continue
            started, error, problem, rate = time.monotonic(), None, None, None
            try:
                found = device.do(trial)
                error = relative_error(found, cpu.do(trial))
                rate = float(found["GB/s"]) if "GB/s" in found else None
            except (InputError, RunError) as failure:
                problem = str(failure)
            if rate is not None and rate < SLOWEST_LOADING:
                problem = f"Loading is slower than {SLOWEST_LOADING} GB/s."
            passed = error is not None and error <= limit and not problem
            row = {"trial": trial, "passed": passed, "error": error, "limit": limit, "GB/s": rate}
            rows.append(row | {"seconds": round(time.monotonic() - started), "problem": problem})
    return rows


def relative_error(actual: dict[str, np.ndarray], expected: dict[str, np.ndarray]) -> float:
    """Of the worst array. Not a number if one is not finite."""
    pairs = [(actual[name].astype(float), array.astype(float)) for name, array in expected.items()]
    return float(np.max([np.linalg.norm(a - b) / (np.linalg.norm(b) or 1) for a, b in pairs]))


def machine() -> dict[str, str]:
    import tensorflow as tf

    build = tf.sysconfig.get_build_info()
    about = {
        "device": hardware.device_name(),
        "system": platform.platform(),
        **folder.package_versions(),
    }
    about |= {name: build[name] for name in ("cuda_version", "cudnn_version") if name in build}
    query = "nvidia-smi", "--query-gpu=name,driver_version,memory.total", "--format=csv,noheader"
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        about["nvidia-smi"] = subprocess.run(
            query, capture_output=True, text=True, timeout=30
        ).stdout
    return about | {name: os.environ[name] for name in _VARIABLES if name in os.environ}


def report(about: dict[str, str], rows: list[dict[str, Any]]) -> str:
    results = ["ok" if row["passed"] else "FAILED" for row in rows]
    table = [
        [row["trial"], result, row["error"], row["limit"], row["seconds"], row["GB/s"]]
        for row, result in zip(rows, results, strict=True)
    ]
    header = "trial", "result", "error", "limit", "seconds", "GB/s"
    parts = [
        "\n".join(f"{name}: {value.strip()}" for name, value in about.items()),
        tabulate.tabulate(table, header, "github", floatfmt=".2g"),
        *(f"{row['trial']}: {row['problem']}" for row in rows if row["problem"]),
    ]
    if not hardware.gpus():
        parts.append(
            "TensorFlow sees no GPU, so this checked the CPU. One needs pip install '.[gpu]'"
        )
    return "\n\n".join(parts)


class _Side:
    def __init__(self, root: Path, plain: bool):
        self._arguments = root, plain
        self._worker: Workers | None = Workers(1, _trial_worker, *self._arguments)

    def do(self, trial: str) -> dict[str, np.ndarray]:
        self._worker = self._worker or Workers(1, _trial_worker, *self._arguments)
        try:
            ((_, arrays),) = self._worker.run([trial])
        except (InputError, RunError):
            self.close()  # A worker ends at its first error.
            raise
        return arrays

    def close(self) -> None:
        if self._worker:
            self._worker.close()
        self._worker = None


def _trial_worker(root: Path, plain: bool) -> Callable[[str, Ask], dict[str, np.ndarray]]:
    if plain:
        os.environ.update(CUDA_VISIBLE_DEVICES="", FLOQ_REQUIRE_GPU="0")
    cli.start_tensorflow()
    from floq_tf._src.experiments.benchmarks import trials

    return lambda trial, ask: getattr(trials, trial)(root, plain)
