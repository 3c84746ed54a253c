"""Arrays as TF-Agents, TorchRL, RLlib and ExORL lay them out, told apart by their keys."""

import math
from typing import Any

import numpy as np

from floq_tf._src.data.readers import lerobot
from floq_tf._src.data.tables import roles
from floq_tf._src.data.tables.cells import Cells
from floq_tf._src.data.tables.steps import Steps, Unreadable, whole
from floq_tf._src.utils.errors import InputError

_LAST = 2  # TF-Agents' StepType.


def read(steps: Steps) -> Steps:
    heads = {key.partition("/")[0] for key in steps.columns}
    are_arrays = not any(isinstance(x, Cells) for x in steps.columns.values())
    if {"episode_index", "frame_index"} <= heads and any(
        x.startswith("observation.") for x in heads
    ):
        return lerobot.with_its_names(steps)
    for separator in "/.":
        if f"next{separator}done" in steps.columns:
            return _torchrl(steps, separator)
    if {"eps_id", "module_id", "new_obs"} <= heads:  # RLlib's recorder, of its new API stack.
        steps.scaled_actions = True
    if are_arrays and {"observation", "action", "reward", "discount"} <= heads:
        if {"step_type", "next_step_type"} <= heads:
            return _tf_agents(steps)
        if not (set(map(roles.canonical, heads)) & {*roles.FLAGS, "next_observations"}):
            return _exorl(steps)
    return steps


def _torchrl(steps: Steps, separator: str) -> Steps:
    """The flags outside `next` are those of the step before. A batch [B, T] may be padded."""
    prefix = "" if "traj_ids" in steps.columns else f"collector{separator}"
    outcome = {"rewards": "reward", "terminals": "terminated", "timeouts": "truncated"}
    own = {role: f"next{separator}{key}" for role, key in (outcome | {"dones": "done"}).items()}
    own |= {"episode": f"{prefix}traj_ids", "filled": f"{prefix}mask"}
    picks: dict[str, Any] = {
        role: key if key in steps.columns else None for role, key in own.items()
    }
    seen = [key for key in steps.columns if key.partition(separator)[0] == "observation"]
    steps.picks = picks | {"starts": None, "masks": None} | ({"observations": seen} if seen else {})
    steps.known, steps.time_axis = ("done", "terminated", "truncated"), 1
    return steps


def _tf_agents(steps: Steps) -> Steps:
    """Trajectories [T] or [B, T]. The row after an episode's last action holds where that led."""
    now, then = (whole(steps.columns[key]) for key in ("step_type", "next_step_type"))
    rows = (
        np.arange(now.size).reshape(-1, now.shape[-1])
        if now.ndim > 1
        else np.arange(now.size)[None]
    )
    if now.shape != then.shape or now.ndim > 2:
        raise InputError(
            f"In {steps.name}: 'step_type' and 'next_step_type' must be [T] or [B, T]."
        )
    shape, now, then = now.shape, now.ravel(), then.ravel()
    fits = [
        np.mean(then[x[:, :-1]] == now[x[:, 1:]]) if x.shape[1] > 1 else 0 for x in (rows, rows.T)
    ]
    rows = rows.T if fits[1] > fits[0] else rows  # [T, B], as a list of a driver's steps stacks.
    rows, following = rows.ravel(), np.c_[rows[:, 1:], rows[:, -1]].ravel()
    is_known = (following != rows) & (then[rows] == now[following])
    ended = whole(steps.columns["discount"]).ravel()[rows] == 0
    kept = (now[rows] != _LAST) & (is_known | ended)
    ends = ended | (then[rows] == _LAST) | ~np.append(kept[1:], False)
    steps.notes.append(f"It is TF-Agents' trajectories. {np.sum(~kept):,} rows lead to no step.")
    return _paired(steps, shape, rows[kept], following[kept], rows[kept], ended[kept], ends[kept])


def _exorl(steps: Steps) -> Steps:
    """One episode, whose action and reward are stored with the observation that they led to."""
    if not all(
        getattr(steps.columns.get(x), "shape", ()) for x in ("action", "reward", "discount")
    ):
        return steps
    action, reward, discount = (whole(steps.columns[x]) for x in ("action", "reward", "discount"))
    if len(action) < 2 or action[0].any() or reward[0].any() or discount.size != len(action):
        return steps
    rows = np.arange(len(action) - 1)
    steps.notes.append("It opens with a blank action, as ExORL's do, so actions are read a row on.")
    ended = discount.ravel()[1:] == 0
    paired = _paired(
        steps, action.shape[:1], rows, rows + 1, rows + 1, ended, ended | (rows == rows[-1])
    )
    if "physics" in steps.columns:
        paired.picks, paired.known = {"rewards": None}, [*paired.known, "reward"]
        paired.notes.append(
            "ExORL computes a task's rewards from `physics` as it loads, and `reward` holds those "
            "of the task that the data was collected in. To use them, name that column."
        )
    return paired


def _paired(
    steps: Steps,
    shape: tuple[int, ...],
    rows: np.ndarray,
    next_rows: np.ndarray,
    action_rows: np.ndarray,
    ended: np.ndarray,
    ends: np.ndarray,
) -> Steps:
    """With the observations of `rows` and `next_rows`, counted through the leading `shape`."""
    columns: dict[str, Any] = {"terminals": ended, "episode_ends": ends}
    for key, column in steps.columns.items():
        if column.shape[: len(shape)] != shape or column.dtype.kind == "O":
            columns[key] = Unreadable("has no number for each step.")
            continue
        values = whole(column).reshape(math.prod(shape), *column.shape[len(shape) :])
        is_outcome = key.partition("/")[0] in ("action", "reward", "discount")
        columns[key] = values[action_rows if is_outcome else rows]
        if key.partition("/")[0] == "observation":
            columns[f"next_{key}"] = values[next_rows]
    known = "discount", "step_type", "next_step_type"
    return Steps(columns, steps.name, known=known, notes=steps.notes, certain=True)
