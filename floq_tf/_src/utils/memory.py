"""How much memory is free, and arrays that live on disk where it is not enough."""

import logging
import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from floq_tf._src.utils import cgroups, files
from floq_tf._src.utils.errors import InputError

PIECE_BYTES = 2**24  # Large arrays are worked through in pieces, so that no copy is large.
log = logging.getLogger(__name__)


def available(root: Path = Path("/")) -> int:
    """Bytes that can still be allocated, within this process's own limits and its cgroups'."""
    return min([psutil.virtual_memory().available, *cgroups.free_bytes(root), *_under_rlimits()])


def is_small(size: int) -> bool:
    """Whether so many bytes leave room for what else a run needs, a copy or two included."""
    return size < PIECE_BYTES or size < available() / 4


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Like `np.empty`. A large one is a file without a name, which goes when the array does."""
    if is_small(size := math.prod(shape) * np.dtype(dtype).itemsize):
        return np.empty(shape, dtype)
    log.info("Keeping %.1f GB of data on disk, in %s.", size / 1e9, folder := files.cache_dir())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            if hasattr(os, "posix_fallocate"):  # Or a full disk would kill the process later.
                os.posix_fallocate(file.fileno(), 0, size)
            return np.memmap(file, dtype, "w+", shape=shape)
    except OSError as error:
        raise InputError(
            f"The data's {size / 1e9:,.1f} GB fit neither in memory nor in {folder} "
            f"({error.strerror}). Set FLOQ_CACHE_DIR to a folder with room."
        ) from None


def pieces(array: np.ndarray, rows: int | None = None) -> Iterator[slice]:
    """Over its rows, or over so many like them. Each is let go of after use."""
    rows = len(array) if rows is None else rows
    step = max(PIECE_BYTES // max(array[:1].nbytes, 1), 1)
    for top in range(0, rows, step):
        yield slice(top, min(top + step, rows))
        let_go(array)


def take(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`array[rows]`, however large."""
    result = empty((len(rows), *array.shape[1:]), array.dtype)
    for piece in pieces(result):
        result[piece] = array[rows[piece]]
        let_go(array)
    return result


def let_go(array: np.ndarray) -> None:
    """Leaves the pages of a mapped file to the system's cache, which gives way when it must."""
    _advise(array, "MADV_DONTNEED")


def expect_random_reads(array: np.ndarray) -> None:
    _advise(array, "MADV_RANDOM")


def is_mapped(array: np.ndarray) -> bool:
    return _mapping(array) is not None


def _under_rlimits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave."""
    process = psutil.Process()
    for name, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")) if psutil.LINUX else ():
        if (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            yield max(limit - getattr(process.memory_info(), used), 0)


def _advise(array: np.ndarray, advice: str) -> None:
    if (mapping := _mapping(array)) is not None and hasattr(mmap, advice):
        mapping.madvise(getattr(mmap, advice))


def _mapping(array: Any) -> mmap.mmap | None:
    while isinstance(array.base, np.ndarray):
        array = array.base
    is_shared = isinstance(array, np.memmap) and array.mode != "c"  # Or it may hold changes.
    return array.base if is_shared and isinstance(array.base, mmap.mmap) else None
