"""LeRobot datasets, v2 and v3: Parquet files with names of their own."""

import json
from pathlib import Path

import numpy as np

from floq_tf._src.data.readers import array_files, arrow_tables
from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tables.steps import Steps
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
        parts.append(steps)
    if not parts:
        raise InputError(f"{folder} has no data/*/*.parquet: its download is not complete.")

    names = sorted(set(kinds) - set(images), key=layouts.natural)
    has_success = "next.success" in kinds
    picks = {
        "observations": [name for name in names if name.startswith("observation.")],
        "actions": ["action"]
        if "action" in kinds
        else [n for n in names if n.startswith("action")],
        "rewards": ["next.reward"],
        "terminals": ["next.success"],
        "timeouts": ["next.truncated"],
        "ends" if has_success else "dones": ["next.done"],
        "episode": ["episode_index"],
        "step": ["frame_index"],
    }
    for steps in parts:
        steps.certain = True
        steps.picks = {role: own for role, own in picks.items() if own and own[0] in kinds}
    if {"next.done", "next.reward"} <= set(kinds) and not {"next.success", "next.truncated"} & set(
        kinds
    ):
        _tell_successes(parts)
    if images:
        parts[0].warnings.append(f"the images are ignored: {listed(images, 4)}.")
    rows = sum(next(iter(steps.columns.values())).shape[0] for steps in parts)
    if rows != info.get("total_frames", rows):
        counted = info["total_frames"]
        parts[0].warnings.append(f"{rows:,} frames are read, but meta/info.json counts {counted}.")
    return parts


def _tell_successes(parts: list[Steps]) -> None:
    """LeRobot's RL recorder sets `next.done` at time limits too, and rewards a success with 1."""
    dones, rewards = (
        [x.columns[key].numbers() for x in parts] for key in ("next.done", "next.reward")
    )
    if np.array_equal(np.unique(np.vstack(rewards)), [0, 1]):
        for steps, done, reward in zip(parts, dones, rewards, strict=True):
            steps.columns["timeouts"] = done * (reward == 0)
        parts[0].notes.append("`next.done` without a reward is taken for a time limit.")
