"""LeRobot datasets, v2 and v3: Parquet files with names of their own."""

import json
from pathlib import Path

import numpy as np

from floq_tf._src.data.readers import array_files, arrow_tables
from floq_tf._src.data.tables.cells import BadCell, Cells
from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tables.steps import Steps, whole
from floq_tf._src.utils import files, layouts
from floq_tf._src.utils.errors import InputError


def is_lerobot(folder: Path) -> bool:
    return (folder / "meta/info.json").is_file()


def read(folder: Path) -> list[Steps]:
    try:
        info = json.loads(files.read_text(folder / "meta/info.json"))
        kinds = {name: feature["dtype"] for name, feature in info["features"].items()}
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder}/meta/info.json is not LeRobot's: {error!r}") from None
    images = tuple(name for name, kind in kinds.items() if kind in ("image", "video"))
    parts = []
    for path in sorted(folder.glob("data/*/*.parquet"), key=lambda p: layouts.natural(str(p))):
        with array_files.reading(path):
            if not (steps := arrow_tables.read_file(path, without=images)):
                raise InputError(f"{path} is not Parquet. If it is a pointer, run git lfs pull.")
        parts.append(with_its_names(steps))
    if not parts:
        raise InputError(f"{folder} has no data/*/*.parquet: its download is not complete.")

    _tell_successes(parts)
    if images:
        parts[0].warnings.append(f"the images are ignored: {listed(images, 4)}.")
    rows = sum(next(iter(steps.columns.values())).shape[0] for steps in parts)
    if rows != info.get("total_frames", rows):
        counted = info["total_frames"]
        parts[0].warnings.append(f"{rows:,} frames are read, but meta/info.json counts {counted}.")
    return parts


def with_its_names(steps: Steps) -> Steps:
    """For one Parquet file, in a dataset's folder or on its own."""
    keys = sorted(steps.columns, key=layouts.natural)
    picks = {
        "observations": [key for key in keys if key.startswith("observation.")],
        "actions": ["action"] if "action" in keys else [x for x in keys if x.startswith("action")],
        "rewards": ["next.reward"],
        "terminals": ["next.success"],
        "timeouts": ["next.truncated"],
        "ends" if "next.success" in keys else "dones": ["next.done"],
        "episode": ["episode_index"],
        "step": ["frame_index"],
    }
    steps.picks = {role: own for role, own in picks.items() if own and own[0] in keys}
    steps.certain = True
    _mark_last_observations(steps)
    return steps


def _tell_successes(parts: list[Steps]) -> None:
    """LeRobot's RL recorder sets `next.done` at time limits too, and rewards a success with 1."""
    if not all(x.picks.get("dones") == ["next.done"] and "rewards" in x.picks for x in parts):
        return
    dones, rewards = ([_numbers(x, key) for x in parts] for key in ("next.done", "next.reward"))
    is_sparse = np.array_equal(np.unique(np.vstack(rewards)), [0, 1])
    if is_sparse and "timeouts" not in parts[0].picks:
        for steps, done, reward in zip(parts, dones, rewards, strict=True):
            steps.columns["timeouts"] = done * (reward == 0)
        parts[0].notes.append("`next.done` without a reward is taken for a time limit.")


def _mark_last_observations(steps: Steps) -> None:
    """Evaluation adds a row for each, in which all else is the row before's, its index too."""
    episodes, frames = (_numbers(steps, key)[:, 0] for key in ("episode_index", "frame_index"))
    if (is_added := np.append(False, (np.diff(episodes) == 0) & (np.diff(frames) == 0))).any():
        steps.columns["frame_index"] = frames + is_added
        for key in [x for x in steps.columns if x.startswith(("action", "next.reward"))]:
            steps.columns[key] = np.where(is_added[:, None], np.nan, _numbers(steps, key))


def _numbers(steps: Steps, key: str) -> np.ndarray:
    """[rows, width]."""
    column = steps.columns[key]
    try:
        values = column.numbers() if isinstance(column, Cells) else whole(column)
    except BadCell as cell:
        raise InputError(f"In {steps.name}: {key!r} {cell.problem} in row {cell.row}.") from None
    return values.reshape(len(values), -1)
