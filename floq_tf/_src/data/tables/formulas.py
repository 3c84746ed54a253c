"""What a user works out from a table's columns: a reward, and the rows that meet a condition."""

import ast
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from floq_tf._src.data.tables import roles
from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tables.table import LARGEST, Table
from floq_tf._src.utils import typos
from floq_tf._src.utils.errors import InputError

Reward = Callable[..., Any]
"""From any of `row`, `next_row` and `previous_row` to rewards [N]."""


class _Columns(Mapping):
    """A table's columns at some of its rows. `aliases` name columns to read at other rows."""

    def __init__(self, table: Table, rows: np.ndarray, aliases: Mapping[str, Callable]):
        self._table, self._rows, self._aliases = table, rows, aliases

    def __getitem__(self, key: str) -> np.ndarray:
        if key in self._aliases:
            return self._aliases[key]()
        return self._table.column(_key(self._table, key, "the reward"))[self._rows]

    def __contains__(self, key: object) -> bool:
        return key in self._table.keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.keys)

    def __len__(self) -> int:
        return len(self._table.keys)


def rewards(
    table: Table, function: Reward, rows: np.ndarray, next_rows: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Of the transitions that begin in the table's `rows`. A first row is its own previous one."""
    now, aliases = _Columns(table, rows, {}), {}
    if "next_observations" in table:
        pairs = zip(table.roles["observations"], table.roles["next_observations"], strict=False)
        aliases = {key: functools.partial(now.__getitem__, following) for key, following in pairs}
    previous_rows = np.where(np.roll(ends, 1), rows, np.roll(rows, 1))
    offered = {
        "row": now,
        "next_row": _Columns(table, next_rows, aliases),
        "previous_row": _Columns(table, previous_rows, {}),
    }
    bound = _bind(function, offered)
    try:
        values = np.asarray(function(*bound.args, **bound.kwargs), np.float64)
    except InputError:
        raise
    except Exception as error:  # The user's code can raise anything.
        raise InputError(
            f"The reward function failed: {error!r}\nIt takes (row, next_row), in which each "
            "column is an array with a value for every step. So use np.where for `if`, and "
            "np.maximum for `max`."
        ) from error
    if values.shape not in (rows.shape, (*rows.shape, 1)):
        table.report.fail(f"the reward function gives the shape {values.shape}, not {rows.shape}.")
    if (bad := ~(np.abs(values.ravel()) < LARGEST)).any():
        place = table.report.place(rows[bad.argmax()])
        table.report.fail(f"the reward function gives {values.ravel()[bad][0]:g} for {place}.")
    return np.asarray(values.ravel(), np.float32)


def _bind(function: Reward, offered: dict[str, _Columns]) -> inspect.BoundArguments:
    """By name. Other names go by their place, unless they say that they mean another."""
    signature = inspect.signature(function)
    bound, places = signature.bind_partial(), dict(enumerate(offered))
    for i, (name, parameter) in enumerate(signature.parameters.items()):
        is_needed = parameter.default is parameter.empty and "*" not in str(parameter)
        if name in offered:
            bound.arguments[name] = offered[name]
        elif is_needed:
            hinted = [own for own in ("next_row", "previous_row") if own[:4] in name.lower()]
            if (
                i not in places
                or places[i] in signature.parameters
                or hinted[:1] not in ([], [places[i]])
            ):
                raise InputError(
                    f"The reward function takes {name!r}. Name it one of {list(offered)}."
                )
            bound.arguments[name] = offered[places[i]]
    return bound


def matching(table: Table, condition: str, purpose: str) -> np.ndarray:
    """[rows] of bool, for a condition such as `mode == 'AUTO'`."""
    name, *rest = (part.strip() for part in re.split("(==|!=)", str(condition), maxsplit=1))
    if not rest:
        raise InputError(f"Name {purpose} as in \"mode == 'AUTO'\", and not as {condition!r}.")
    values = table.column(key := _key(table, name.strip("'\"`"), purpose))
    try:
        wanted = ast.literal_eval(rest[1])
    except (ValueError, SyntaxError):
        wanted = rest[1] if re.fullmatch(r"[\w.+-]+", rest[1]) else None  # A word without quotes.
    if values.ndim > 1 or not isinstance(wanted, str | float | int):
        raise InputError(
            f"{purpose.capitalize()} {condition!r} must compare one column with one value. For "
            "more, add a column that says where they all hold."
        )
    if values.dtype.kind == "f" and isinstance(wanted, str):  # Text such as '007' reads as numbers.
        values = table.text(key)
    labels, codes = np.unique(values, return_inverse=True)
    is_text = values.dtype.kind != "f"
    same = [roles.plain(x) == roles.plain(str(wanted)) if is_text else x == wanted for x in labels]
    if not (is_equal := np.array(same)[codes]).any() or (rest[0] == "!=" and is_equal.all()):
        missing = condition if is_equal.any() else f"{name} == {rest[1]}"
        table.report.fail(f"no row has {missing}. Its values: {listed(labels, 8)}.")
    return is_equal if rest[0] == "==" else ~is_equal


def _key(table: Table, name: str, purpose: str) -> str:
    alike = [key for key in table.keys if roles.plain(key) == roles.plain(str(name))]
    if not alike:
        table.report.fail(
            f"there is no column {name!r}, for {purpose}.{typos.suggestion(str(name), table.keys)} "
            f"Columns found: {listed(table.keys, 30)}."
        )
    return name if name in alike else alike[0]
