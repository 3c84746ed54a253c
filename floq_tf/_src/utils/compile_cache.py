"""Keeps what XLA compiled for the CPU, so that a resumed or repeated run starts sooner."""

import contextlib
import hashlib
import importlib.metadata
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from floq_tf._src.utils import files, hardware
from floq_tf._src.utils.errors import RunError

FLAG = "--tf_xla_persistent_cache_directory"
MAX_BYTES = 200 * 2**20


@contextlib.contextmanager
def kept() -> Iterator[None]:
    """Must begin before TensorFlow is imported. A user's own FLAG, even an empty one, stands."""
    flags, folder = os.environ.get("TF_XLA_FLAGS", ""), files.cache_dir() / "xla" / _machine()
    if FLAG not in flags and "tensorflow" not in sys.modules and _prepare(folder):
        only_cpu = "--tf_xla_persistent_cache_device_types=CPU"
        os.environ["TF_XLA_FLAGS"] = f'{flags} {FLAG}="{folder.as_posix()}" {only_cpu}'
    try:
        yield
    except Exception as error:
        cut_short = "Read less bytes than requested" in str(error)  # TensorFlow names no file.
        if not cut_short and folder.as_posix() not in str(error):
            raise
        raise RunError(
            f"Could not use the compiled code in {folder}. Delete that folder, or do without it: "
            f"TF_XLA_FLAGS={FLAG}="
        ) from None


def _machine() -> str:
    """All that the compiled code depends on, and that TensorFlow's own key leaves out."""
    releases = [
        f"{package.name} {package.version}"
        for name in ("tensorflow", "tensorflow-cpu", "tf-nightly")
        for package in importlib.metadata.distributions(name=name)
    ]
    options = [os.environ.get(name) for name in ("XLA_FLAGS", "TF_NUM_INTRAOP_THREADS")]
    return hashlib.sha256(repr([releases, options, hardware.cpu_kind()]).encode()).hexdigest()[:16]


def _prepare(folder: Path) -> bool:
    """Drops the oldest entries beyond MAX_BYTES. False if writing more might fail."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        total = 0
        for entry in sorted(folder.parent.glob("*/*"), key=os.path.getmtime, reverse=True):
            if (total := total + entry.stat().st_size) > MAX_BYTES:
                entry.unlink()
        return shutil.disk_usage(folder).free > 10 * MAX_BYTES
    except OSError:
        return False
