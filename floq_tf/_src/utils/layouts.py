"""Dict observations as flat vectors: leaves in the order of their key paths, 2 before 10."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from floq_tf._src.utils.errors import InputError, one_line
from floq_tf._src.utils.spec import Layout

_PLAIN = re.compile(r"(obs|observation|state|act|action)s?[\W_]*\d*\W*", re.IGNORECASE)


def natural(name: str) -> list:
    """Sorts obs_2 before obs_10, and names without digits as text."""
    pieces = re.findall(r"[0-9]{1,100}|[^0-9]", name)
    return [("0", int(piece), piece) if "0" <= piece[0] <= "9" else (piece,) for piece in pieces]


def leaves(nested: Mapping[str, Any]) -> dict[str, Any]:
    """{'b': {'c': 1}, 'a': 2} -> {'a': 2, 'b/c': 1}."""
    return dict(sorted(flat(nested).items(), key=lambda item: natural(item[0])))


def agree(one: Layout | None, other: Layout | None) -> bool:
    """Whether they describe the same values, in any order. Mere numbers fit any names."""
    if not one or not other or is_plain(one) != is_plain(other):
        return True
    return dict(one) == dict(other) or (is_plain(one) and not dict(one).keys() & dict(other))


def is_plain(layout: Layout) -> bool:
    """Whether the names only say that it is a vector: obs, or obs_0, obs_1 and so on."""
    return all(_PLAIN.fullmatch(key) for key, _ in layout)


def permutation(layout: Layout, wanted: Layout) -> np.ndarray:
    """The columns of a vector in `layout`, as `wanted` orders them."""
    starts = np.cumsum([0, *(width for _, width in layout)])
    columns = {
        key: start + np.arange(width) for (key, width), start in zip(layout, starts, strict=False)
    }
    return np.concatenate([columns[key] for key, _ in wanted])


def as_named(values: Any, layout: Layout | None) -> Mapping[str, Any] | None:
    """A dict, or a table or one of its rows if it has any of the layout's names."""
    if isinstance(values, Mapping):
        return values
    names = getattr(values, "column_names", None) or getattr(values, "keys", list)()
    if wanted := [key for key, _ in layout or [] if key in names]:
        cells = {key: np.asarray(values[key]) for key in wanted}
        cells = {key: np.array(x.tolist()) if x.dtype == object else x for key, x in cells.items()}
        is_table = len(values.shape) == 2
        return {key: x.reshape(len(x), -1) if is_table else x for key, x in cells.items()}
    return None


def join(
    values: Mapping[str, Any], layout: Layout | None, name: str = "observations"
) -> np.ndarray:
    """One dict as [O], or a dict of batches as [B, O]. Other keys than the layout's are ignored."""
    found, keys = flat(values), [key for key, _ in layout or []]
    if layout is None or not all(key in found for key in keys):
        expected = f"the keys {keys}" if keys else "plain arrays"
        raise InputError(f"{name} has the keys {list(found)[:30]}, but the agent takes {expected}.")
    arrays = {key: np.asarray(found[key], np.float32) for key in keys}
    rows = {arrays[key].size / width for key, width in layout}
    if len(rows) > 1 or not min(rows).is_integer():
        shapes = {key: value.shape for key, value in arrays.items()}
        raise InputError(f"{name} has the shapes {shapes}, not the widths {dict(layout)}.")
    joined = np.concatenate([arrays[key].reshape(-1, width) for key, width in layout], axis=1)
    batched = len(joined) != 1 or all(x.ndim > 1 and len(x) == 1 for x in arrays.values())
    return joined if batched else joined[0]


def flat(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """`leaves`, in their own order."""
    found: dict[str, Any] = {}
    for key, value in nested.items():
        path = f"{prefix}{key}"
        found |= flat(value, f"{path}/") if isinstance(value, Mapping) else {path: value}
    return found


def column_names(role: str, layout: Layout | None, size: int) -> list[str]:
    """One for each of a role's `size` numbers, short enough to print."""
    return [
        one_line(key)[:40] + f"[{i}]" * (width > 1)
        for key, width in layout or [(role, size)]
        for i in range(width)
    ]
