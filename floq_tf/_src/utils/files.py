"""Finding and reading files, and writing them so that a crash never leaves a part."""

import contextlib
import ctypes
import io
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bs4.dammit import UnicodeDammit

from floq_tf._src.utils.errors import InputError, RunError

_CWD, _RENAME_EXCHANGE = -100, 2  # AT_FDCWD and the flag of renameat2.

PathLike = str | os.PathLike[str]


def expand(path: PathLike) -> Path:
    """With ~ expanded. Path.expanduser would raise on a name like ~old.npz."""
    return Path(os.path.expanduser(path))


def cache_dir() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "floq_tf"
    return expand(os.environ.get("FLOQ_CACHE_DIR") or default)


def decoded(data: bytes) -> str:
    """By its byte-order mark, or else as UTF-8, or else as Western European."""
    # charset-normalizer guesses, and took 2% of short UTF-8 headers with symbols for cp1252.
    return str(UnicodeDammit(data, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup)


def read_text(path: Path) -> str:
    """With any line ends."""
    if not path.is_file():
        raise InputError(f"{path} is missing.")
    if "\0" in (text := decoded(path.read_bytes())):
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")
    return io.StringIO(text, newline=None).read()


def output_file(name: str | None) -> Path | None:
    """A file that the user asked for, checked before the work that fills it."""
    if not name:
        return None
    if (path := expand(name)).exists() and not path.is_file():
        raise InputError(f"Cannot write to {name}: it is a folder or a device. Name a file.")
    return path


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a place to write a file or folder, which then replaces `path` in one rename."""
    draft = path.parent / f".{uuid.uuid4().hex}.partial"
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            for written in [draft, *draft.rglob("*")]:
                _flush(written)
            if draft.is_dir() and path.is_dir():
                _swap_folders(draft, path)
            else:
                draft.replace(path)
            _flush(path.parent)
        finally:
            _remove(draft)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failed write into a message that names the file."""
    try:
        yield
    except Exception as error:
        # TensorFlow reports a failed write as an OpError, and is too heavy to import here.
        if not isinstance(error, OSError) and not hasattr(error, "error_code"):
            raise
        reason = getattr(error, "strerror", None) or str(error).strip().splitlines()[0]
        raise RunError(
            f"Could not write {path}: {reason}. What was saved before is "
            "untouched. Free some space or fix the path, then run the same command again."
        ) from error


def write_bytes(path: Path, data: bytes) -> None:
    with atomically(path) as draft:
        draft.write_bytes(data)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2) + "\n")


def remove_drafts(folder: Path) -> None:
    """Clears what killed writers left. The caller must be the folder's only writer."""
    for old in list(folder.rglob(".*.replaced")):
        if not (path := old.with_name(old.stem[1:])).exists():
            old.rename(path)
        _remove(old)
    for draft in list(folder.rglob(".*.partial")):
        _remove(draft)


def _swap_folders(draft: Path, path: Path) -> None:
    """A rename cannot land on a folder that holds files, but Linux can exchange two at once."""
    exchange = sys.platform == "linux" and getattr(ctypes.CDLL(None), "renameat2", None)
    if exchange and not exchange(_CWD, bytes(draft), _CWD, bytes(path), _RENAME_EXCHANGE):
        return
    old = path.with_name(f".{path.name}.replaced")  # After a kill, `remove_drafts` brings it back.
    _remove(old)
    path.rename(old)
    draft.rename(path)
    _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
