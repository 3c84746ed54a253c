"""Opens .npz and HDF5 files as named arrays, reading only their headers at first."""

import contextlib
import functools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from floq_tf._src.data.tables.steps import StoredArray
from floq_tf._src.utils.errors import InputError

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError)


def holds_arrays(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        return file.read(4) in (b"PK\3\4", b"PK\5\6") or h5py.is_hdf5(path)


def open_file(path: Path) -> dict[str, StoredArray]:
    """The two kinds are told apart by content. Groups join with '/'."""
    with reading(path):
        if h5py.is_hdf5(path):
            return _hdf5_arrays(path)
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            if not members:
                raise InputError(f"{path} holds no arrays. Save a spreadsheet as CSV, or unzip it.")
            return {name.removesuffix(".npy"): _npz_array(path, archive, name) for name in members}


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"The dataset {path} does not exist (looked from {Path.cwd()}).") from None
    except MemoryError:
        raise InputError(f"The dataset {path} needs more memory than this process has.") from None
    except DAMAGE as error:
        raise InputError(
            f"The dataset {path} is truncated, damaged or unreadable: {str(error)[:300]}"
        ) from None


def unread(array: Any) -> Any:
    """An open HDF5 dataset as a `StoredArray`, and anything else as it is."""
    if not isinstance(array, h5py.Dataset) or not array.shape:
        return array

    def pieces(rows: int) -> Iterator[np.ndarray]:
        return (array[top : top + rows] for top in range(0, len(array) or 1, rows))

    return StoredArray(array.shape, array.dtype, pieces, _hdf5_mapping(array))


def _npz_array(path: Path, archive: zipfile.ZipFile, member: str) -> StoredArray:
    with archive.open(member) as file:
        shape, column_major, dtype = _npy_header(file)
        header_size, entry = file.tell(), archive.getinfo(member)

    def mapped() -> np.ndarray:
        with reading(path), path.open("rb") as file:
            file.seek(entry.header_offset + 26)  # To the lengths of the two fields that end it.
            offset = sum(struct.unpack("<HH", file.read(4))) + file.tell() + header_size
            return np.memmap(file, dtype, "r", offset, shape)

    def pieces(rows: int) -> Iterator[np.ndarray]:
        with reading(path), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            if column_major or not math.prod(shape) or not shape or dtype.hasobject:
                whole = np.atleast_1d(np.lib.format.read_array(file, allow_pickle=False))
                yield from (whole[top : top + rows] for top in range(0, len(whole) or 1, rows))
                return
            _npy_header(file)
            for top in range(0, shape[0], rows):
                piece = (min(rows, shape[0] - top), *shape[1:])
                data = file.read(math.prod(piece) * dtype.itemsize)
                if len(data) < math.prod(piece) * dtype.itemsize:
                    raise EOFError(f"{member} ends before row {top + piece[0]}")
                yield np.frombuffer(data, dtype).reshape(piece)

    is_plain = entry.compress_type == zipfile.ZIP_STORED and not column_major
    return StoredArray(shape, dtype, pieces, mapped if is_plain else None)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _hdf5_arrays(path: Path) -> dict[str, StoredArray]:
    def pieces(name: str, rows: int) -> Iterator[np.ndarray]:
        with reading(path), h5py.File(path, "r") as file:
            array = file[name] if file[name].shape else np.atleast_1d(file[name][()])
            yield from (array[top : top + rows] for top in range(0, len(array) or 1, rows))

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            dtype = np.dtype("S") if h5py.check_string_dtype(item.dtype) else item.dtype
            read = functools.partial(pieces, name)
            arrays[name] = StoredArray(item.shape or (), dtype, read, _hdf5_mapping(item))

    arrays: dict[str, StoredArray] = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def _hdf5_mapping(array: h5py.Dataset) -> Callable[[], np.ndarray] | None:
    """None unless it is stored in one piece, in an ordinary file."""
    if (offset := array.id.get_offset()) is None or array.file.driver not in ("sec2", "windows"):
        return None
    return functools.partial(np.memmap, array.file.filename, array.dtype, "r", offset, array.shape)
