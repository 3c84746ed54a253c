"""Arrays [T, N, ...] from N environments at once, and stable-baselines3's replay buffers."""

import fnmatch
import math
from typing import Any

import numpy as np

from floq_tf._src.data.tables import roles
from floq_tf._src.data.tables.cells import Cells
from floq_tf._src.data.tables.steps import Picks, Steps, Unreadable, whole
from floq_tf._src.utils.errors import InputError


def flatten(steps: Steps, picks: Picks | None, time_axis: int | None) -> Steps:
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
    if (time := _time_axis(columns, by_role, grid) if time_axis is None else time_axis) is None:
        time = steps.time_axis
    if time is None:
        raise InputError(
            f"In {steps.name}: the arrays may hold {grid[0]:,} steps of {grid[1]:,} environments, "
            "or the reverse. Set Task.time_axis, or time_axis= in Dataset.load, to 0 for "
            "[T, N, ...] and to 1 for [N, T, ...]."
        )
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


def _time_axis(
    columns: dict[str, Any], by_role: dict[str | None, list[str]], grid: tuple[int, ...]
) -> int | None:
    """The one with a last observation more, or along which each follows on the one before."""
    keys = [key for key in by_role.get("observations", ()) if _is_readable(columns[key])]
    if keys and (shape := columns[keys[0]].shape[:2]) != grid:
        return int(shape[1] != grid[1])
    if 1 in grid:
        return int(grid[0] == 1)
    pairs = roles.counterparts(keys, [k for k in columns if _is_readable(columns[k])]).items()

    def is_chained(axis: int) -> bool:
        corners = [[columns[key][:200, :200].swapaxes(0, axis) for key in pair] for pair in pairs]
        same = [x[1:] == y[:-1] for x, y in corners if x.shape == y.shape]
        return bool(same) and np.all([x.all(tuple(range(2, x.ndim))) for x in same], 0).mean() > 0.5

    axes = [axis for axis in (0, 1) if is_chained(axis)]
    return axes[0] if len(axes) == 1 else None


def _unroll_buffer(steps: Steps, rewards: str) -> None:
    """Oldest row first, without the rows from `pos` on while it is not full."""
    position, full = (int(whole(steps.columns.pop(key)).ravel()[0]) for key in ("pos", "full"))
    size = steps.columns[rewards].shape[:1]
    for key, array in steps.columns.items():
        if array.shape[:1] == size and array.dtype.kind != "O":
            array = whole(array)
            steps.columns[key] = np.roll(array, -position, axis=0) if full else array[:position]
    steps.time_axis, steps.scaled_actions = 0, True
    steps.notes.append(
        f"It is a replay buffer, read {'from' if full else 'up to'} row {position:,}."
    )


def _is_readable(array: Any) -> bool:
    """Not what would be refused anyway."""
    return array.dtype.kind != "O"
