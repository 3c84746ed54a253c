"""Imports the user's own code by its name, and says so if a run or an export gave that name."""

import contextlib
import contextvars
import importlib
import importlib.util
import logging
import os
import runpy
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError

log = logging.getLogger(__name__)
_OPENED: contextvars.ContextVar[Path | None] = contextvars.ContextVar("opened", default=None)


@contextlib.contextmanager
def named_by(folder: files.PathLike) -> Iterator[None]:
    """Around opening a run or an export, which may be someone else's."""
    token = _OPENED.set(files.expand(folder))
    try:
        yield
    finally:
        _OPENED.reset(token)


def announce(name: str) -> None:
    """Before a module or a file is run. Those that are imported already run nothing."""
    if (folder := _OPENED.get()) is None or name in sys.modules:
        return
    if os.environ.get("FLOQ_NO_IMPORTS", "0") not in ("", "0"):
        raise InputError(f"{folder} needs to run {name}, which FLOQ_NO_IMPORTS forbids.")
    places = [name] if name.endswith((".py", ".gin")) else _places(name)
    is_inside = any(Path(x).resolve().is_relative_to(folder.resolve()) for x in places)
    log.warning(
        "%s names %s, which is now run%s. FLOQ_NO_IMPORTS=1 would refuse that.",
        folder, name, ", and which lies inside that folder" * is_inside,
    )  # fmt: skip


def _places(module: str) -> list[str]:
    """Where its top package is. Looking any deeper would import that."""
    with contextlib.suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(top := module.partition(".")[0]):
            inner = module.removeprefix(top).replace(".", "/")
            return [f"{x}{inner}" for x in spec.submodule_search_locations or [str(spec.origin)]]
    return []


def function(name: str, setting: str) -> Callable:
    """From `module:function` or `file.py:function`."""
    place, _, attribute = name.rpartition(":")
    if not (place and attribute.isidentifier()):
        raise InputError(f"{setting} = {name!r} must look like 'rewards.py:tracking'.")
    announce(place)
    try:
        if place.endswith(".py"):
            found = runpy.run_path(str(files.expand(place)))
        else:
            found = vars(importlib.import_module(place))
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"{setting} needs {place}, which cannot be imported: {error!r}") from None
    if not callable(found.get(attribute)):
        raise InputError(f"{setting} = {name!r}, but {place} has no function {attribute}.")
    return found[attribute]
