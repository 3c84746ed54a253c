"""Keeps what XLA compiled for the CPU, so that a resumed or repeated run starts sooner."""

import contextlib
import hashlib
import importlib.metadata
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from floq_tf._src.utils import files, hardware
from floq_tf._src.utils.errors import RunError

FLAG = "--tf_xla_persistent_cache_directory"
MAX_BYTES = 200 * 2**20


@contextlib.contextmanager
def kept() -> Iterator[None]:
    """Must begin before TensorFlow is imported. A user's own FLAG, even an empty one, stands."""
    flags, folder = os.environ.get("TF_XLA_FLAGS", ""), files.cache_dir() / "xla" / _machine()
    is_used = FLAG not in flags and "tensorflow" not in sys.modules and _prepare(folder)
    if is_used:
        only_cpu = "--tf_xla_persistent_cache_device_types=CPU"
        os.environ["TF_XLA_FLAGS"] = f'{flags} {FLAG}="{folder.as_posix()}" {only_cpu}'
    try:
        yield
    except Exception as error:
        if folder.as_posix() not in str(error):
            raise
        raise RunError(
            f"Could not use the compiled code in {folder}. Delete that folder, or do without it: "
            f"TF_XLA_FLAGS={FLAG}="
        ) from None
    finally:
        if is_used:
            with contextlib.suppress(OSError):
                _drop_damaged(folder)


def _drop_damaged(folder: Path) -> None:
    """TensorFlow would run a damaged entry. Each gets a checksum when it is first seen."""
    (checksums := folder.parents[1] / "xla-checksums" / folder.name).mkdir(
        parents=True, exist_ok=True
    )
    for entry in folder.glob("*.pb"):
        found, note = str(zlib.crc32(entry.read_bytes())), checksums / entry.name
        # TensorFlow writes an entry in one rename, so only a crash of the machine can cut it.
        if not note.exists() and entry.stat().st_mtime > psutil.boot_time():
            note.write_text(found)
        elif not note.exists() or note.read_text(errors="replace") != found:
            entry.unlink(missing_ok=True)
    for note in checksums.iterdir():
        if not (folder / note.name).exists():
            note.unlink(missing_ok=True)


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
        _drop_damaged(folder)
        return shutil.disk_usage(folder).free > 10 * MAX_BYTES
    except OSError:
        return False
