"""Locks between processes that end with their holder, however it dies."""

import contextlib
import errno
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from floq_tf._src.utils.errors import InputError

# Where a file system has no flock, the holder keeps renewing a marker file. One that has stood
# still for so long is taken over, and that of a dead process on this machine at once.
LEASE_SECONDS = 30.0
_NO_FLOCK = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
log = logging.getLogger(__name__)


def acquire(path: Path, wait: bool) -> filelock.BaseFileLock:
    """Without `wait`, it raises TimeoutError if another process holds the lock."""
    try:
        return _flock(path, wait)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    lease = filelock.SoftFileLease(_marker(path), lease_duration=LEASE_SECONDS)
    with contextlib.suppress(TimeoutError):
        return lease.acquire(timeout=0.2).lock
    log.info("Waiting %d s to see whether the holder of %s is alive.", LEASE_SECONDS, path)
    return lease.acquire(timeout=-1 if wait else 1.2 * LEASE_SECONDS).lock


def is_held(path: Path) -> bool:
    try:
        if _marker(path).exists():
            return time.time() - _marker(path).stat().st_mtime < LEASE_SECONDS
        if path.exists():
            _flock(path, wait=False).release()
    except OSError as error:
        return isinstance(error, TimeoutError)
    return False


@contextlib.contextmanager
def owning(path: Path, taken: str) -> Iterator[None]:
    """Makes this process the only writer in the folder of `path`, or raises `taken`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = acquire(path, wait=False)
    except TimeoutError:
        raise InputError(taken) from None
    except OSError as error:
        raise InputError(f"Cannot use the folder {path.parent}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def _flock(path: Path, wait: bool) -> filelock.BaseFileLock:
    return filelock.FileLock(path, fallback_to_soft=False).acquire(blocking=wait).lock


def _marker(path: Path) -> Path:
    return path.with_suffix(".lease")
