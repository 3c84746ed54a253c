"""One JSON object per step, in lines or in one array."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from floq_tf._src.base import layouts
from floq_tf._src.base.errors import InputError
from floq_tf._src.readers import arrow_tables, rllib
from floq_tf._src.tables.steps import Steps

_BETWEEN = re.compile(r"(?:[\s,\[\]\x1e]|(?:#|//).*)*")


def is_json(data: bytes) -> bool:
    head = data[:10_000].decode(errors="ignore")
    return head.startswith("{", _skip(head, 0))


def read(data: bytes, path: Path) -> Steps:
    text = data.decode()
    if rllib.is_batch(next(_objects(text, path))[1]):
        return rllib.read(_objects(text, path), path)
    with contextlib.suppress(pa.ArrowInvalid):
        table = pyarrow.json.read_json(pa.BufferReader(data))
        steps = arrow_tables.steps_of(table, str(path))
        starts = np.flatnonzero([bool(line.strip()) for line in data.splitlines()]) + 1
        steps.lines = starts if len(starts) == len(table) else None
        return steps
    # pyarrow takes one type for a key and one object for a line, and its errors name no line.
    lines, objects = zip(*_objects(text, path), strict=True)
    rows = [layouts.leaves(row) for row in objects]
    keys = dict.fromkeys(key for row in rows for key in row)
    table = pa.table({key: arrow_tables.array_of([row.get(key) for row in rows]) for key in keys})
    steps = arrow_tables.steps_of(table, str(path))
    steps.lines = np.array(lines)
    return steps


def _objects(text: str, path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each with the line that it begins in."""
    decoder, line, start, end = json.JSONDecoder(), 1, 0, 0
    while (following := _skip(text, end)) < len(text):
        line, start = line + text.count("\n", start, following), following
        try:
            found, end = decoder.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            why = getattr(error, "msg", "nested too deeply")
            raise InputError(f"In {path}: line {line} is not JSON ({why}).") from None
        if not isinstance(found, dict):
            raise InputError(f"In {path}: line {line} is no JSON object.")
        yield line, found


def _skip(text: str, position: int) -> int:
    return match.end() if (match := _BETWEEN.match(text, position)) else position
