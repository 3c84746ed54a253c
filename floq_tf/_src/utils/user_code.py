"""Runs code by its name. What a run, an export or a dataset names runs only if it is trusted."""

import contextlib
import contextvars
import importlib
import runpy
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError

_OPENED: contextvars.ContextVar[Path | None] = contextvars.ContextVar("opened", default=None)
_TRUSTED = contextvars.ContextVar("trusted", default=False)
_FILES_RUN: set[Path] = set()


class Untrusted(InputError):
    def __init__(self, origin: files.PathLike, code: str):
        super().__init__(
            f"{origin} needs to run {code}, and that could do anything on this machine. If you "
            "trust whoever made it, add --trust_code, or trust_code=True in Python."
        )


@contextlib.contextmanager
def named_by(folder: files.PathLike | None) -> Iterator[None]:
    """Around opening what may be someone else's. With None, around what the user has named."""
    token = _OPENED.set(None if folder is None else files.expand(folder))
    try:
        yield
    finally:
        _OPENED.reset(token)


@contextlib.contextmanager
def trusting(trust_code: bool) -> Iterator[None]:
    """With True, any code runs inside."""
    token = _TRUSTED.set(trust_code or _TRUSTED.get())
    try:
        yield
    finally:
        _TRUSTED.reset(token)


def is_trusted() -> bool:
    return _TRUSTED.get()


def check(place: str) -> None:
    """Before a module or a file is run. One that this program has run already needs no trust."""
    if (folder := _OPENED.get()) is None or is_trusted():
        return
    if place.endswith(".py"):
        is_known = files.expand(place).resolve() in _FILES_RUN
    else:  # Python's own functions can start programs, and no run has a use for them.
        is_known = place in sys.modules and place.partition(".")[0] not in sys.stdlib_module_names
    if not is_known:
        raise Untrusted(folder, place)


def function(name: str, setting: str) -> Callable:
    """From `module:function` or `file.py:function`."""
    place, _, attribute = name.rpartition(":")
    if not (place and attribute.isidentifier()):
        raise InputError(f"{setting} = {name!r} must look like 'rewards.py:tracking'.")
    check(place)
    try:
        if place.endswith(".py"):
            found = runpy.run_path(str(files.expand(place)))
            _FILES_RUN.add(files.expand(place).resolve())
        else:
            found = vars(importlib.import_module(place))
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"{setting} needs {place}, which cannot be imported: {error!r}") from None
    if not callable(found.get(attribute)):
        raise InputError(f"{setting} = {name!r}, but {place} has no function {attribute}.")
    return found[attribute]
