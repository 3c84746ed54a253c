"""Arrays [T, N, ...] from N environments at once, and stable-baselines3's replay buffers."""

import fnmatch
import math
from typing import Any

import numpy as np

from floq_tf._src.data.tables import roles
from floq_tf._src.data.tables.cells import Cells
from floq_tf._src.data.tables.steps import Picks, Steps, Unreadable, whole


def flatten(steps: Steps, picks: Picks | None) -> Steps:
    """One environment's rows after another's. Other arrays stay as they are."""
    by_role: dict[str | None, list[str]] = {}
    named = roles.checked(steps.picks) | roles.checked(picks)
    patterns = [(role, name) for role, names in named.items() for name in names]
    for key, array in steps.columns.items():
        if array.dtype.kind in "biuf" and not isinstance(array, Cells | Unreadable):
            fitting = (role for role, pattern in patterns if fnmatch.fnmatch(key, pattern))
            by_role.setdefault(next(fitting, roles.canonical(key.partition("/")[0])), []).append(
                key
            )
    numbers = {key for key in by_role.get(None, ()) if math.prod(steps.columns[key].shape) == 1}
    if {"pos", "full"} <= numbers and "rewards" in by_role:
        _unroll_buffer(steps, by_role["rewards"][0])
    if not (grid := _grid(steps.columns, by_role)):
        return steps

    columns = {
        key: whole(array) if _is_readable(array) else array
        for key, array in steps.columns.items()
        if array.shape[:2] == grid or key in by_role.get("observations", ())
    }
    seen = [columns[key] for key in by_role.get("observations", ()) if _is_readable(columns[key])]
    time = _time_axis(seen, grid)
    length = steps.stream_length = grid[time]
    for key, array in columns.items():
        if not _is_readable(array):
            steps.columns[key] = Unreadable("holds pickled Python objects. Save it as numbers.")
            continue
        array = array if time else array.swapaxes(0, 1)
        if array.shape[1] == length + 1:  # It ends with the observation after the last step.
            steps.columns.setdefault(f"next_{key}", array[:, 1:].reshape(-1, *array.shape[2:]))
        steps.columns[key] = array[:, :length].reshape(-1, *array.shape[2:])
    steps.notes.append(
        f"The arrays are taken as {'[N, T, ...]' if time else '[T, N, ...]'}: {grid[1 - time]:,} "
        f"environments of {length:,} steps. Rows count through one after another."
    )
    return steps


def _grid(columns: dict[str, Any], by_role: dict[str | None, list[str]]) -> tuple[int, ...] | None:
    """The two leading sizes that rewards and actions share, if they share two."""
    shapes = [
        tuple(columns[k].shape) for role in ("rewards", "actions") for k in by_role.get(role, ())
    ]
    if len(shapes) < 2 or "rewards" not in by_role or len(shapes[0]) < 2:
        return None
    grid, observed = shapes[0][:2], [columns[k].shape[:2] for k in by_role.get("observations", ())]
    fitting = grid, (grid[0] + 1, grid[1]), (grid[0], grid[1] + 1)
    fits = all(shape[:2] == grid for shape in shapes) and all(x in fitting for x in observed)
    return grid if fits and (grid[1] > 1 or fitting[1] in observed) else None


def _time_axis(seen: list[np.ndarray], grid: tuple[int, ...]) -> int:
    """Shapes cannot tell. The first, unless observations plainly move on along the second."""
    if not seen or seen[0].shape[:2] != grid:
        return int(bool(seen) and seen[0].shape[1] != grid[1])
    if grid[0] == 1:
        return 1
    corners = [x[:200, :200].reshape(*x[:200, :200].shape[:2], -1) for x in seen]
    corner = np.dstack([x[..., :: x.shape[2] // 256 + 1] for x in corners])  # Few of the pixels.
    corner = np.nan_to_num(corner.astype(np.float64))
    corner /= corner.std(axis=(0, 1)) + 1e-30
    moves = (np.abs(np.diff(corner, axis=axis)).mean(axis=2) for axis in (0, 1))
    first, second = (np.median(x[x > 0]) if x.any() else 0 for x in moves)  # Padding stands still.
    return int(second < first / 2)


def _unroll_buffer(steps: Steps, rewards: str) -> None:
    """Oldest row first, without the rows from `pos` on while it is not full."""
    position, full = (int(whole(steps.columns.pop(key)).ravel()[0]) for key in ("pos", "full"))
    size = steps.columns[rewards].shape[:1]
    for key, array in steps.columns.items():
        if array.shape[:1] == size and array.dtype.kind != "O":
            array = whole(array)
            steps.columns[key] = np.roll(array, -position, axis=0) if full else array[:position]
    steps.notes.append(
        f"It is a replay buffer, read {'from' if full else 'up to'} `pos` = {position:,}. "
        "stable-baselines3 scales actions to [-1, 1], and they are taken as written."
    )


def _is_readable(array: Any) -> bool:
    """Not what would be refused anyway."""
    return array.dtype.kind != "O"
