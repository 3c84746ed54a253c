"""One JSON object per step, in lines or in one array. Or one object of columns."""

import collections
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from floq_tf._src.data.readers import arrow_tables, rllib
from floq_tf._src.data.tables.steps import Steps
from floq_tf._src.utils import layouts
from floq_tf._src.utils.errors import InputError

_BETWEEN = re.compile(r"(?:[\s,\[\]\x1e]|(?:#|//).*)*")
_MOST_RARE_KEYS = 100


def is_json(data: bytes) -> bool:
    head = data[:10_000].decode(errors="ignore")
    return head.startswith("{", _skip(head, 0))


def read(data: bytes, path: Path) -> Steps:
    text = data.decode()
    first, *more = (row for _, row in itertools.islice(_objects(text, path), 2))
    if rllib.is_batch(first):
        return rllib.read(_objects(text, path), path)
    if not more and any(isinstance(x, list | dict) for x in first.values()):
        return _from_columns(first, path)
    # pyarrow's reader takes only lines, with one type for each key, and its errors name no line.
    lines, objects = zip(*_objects(text, path), strict=True)
    rows = [layouts.flat(row) for row in objects]
    keys = collections.Counter(key for row in rows for key in row)
    rare = [key for key, count in keys.most_common() if count < len(rows) / 10][_MOST_RARE_KEYS:]
    kept = sorted(keys.keys() - set(rare), key=layouts.natural)
    table = pa.table({key: _array([row.get(key) for row in rows]) for key in kept})
    steps = arrow_tables.steps_of(table, str(path))
    steps.notes += [f"{len(rare):,} more keys are in few rows, and are not read."] * bool(rare)
    steps.lines = np.array(lines)
    return steps


def _from_columns(named: dict[str, Any], path: Path) -> Steps:
    """A column is a list, or as pandas writes it, an object with a key for each row."""
    steps = Steps({}, str(path))
    for key, values in named.items():
        by_row = isinstance(values, dict) and all(map(str.isdigit, values))
        for name, cells in layouts.leaves(
            {key: list(values.values()) if by_row else values}
        ).items():
            if isinstance(cells, list):
                steps.columns |= arrow_tables.steps_of(pa.table({name: _array(cells)}), "").columns
    return steps


def _array(cells: list) -> pa.Array:
    """Objects in a list are no numbers, so they may as well be text."""
    has_objects = any(isinstance(x, list) and x and isinstance(x[0], dict) for x in cells)
    return arrow_tables.array_of(list(map(str, cells)) if has_objects else cells)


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
