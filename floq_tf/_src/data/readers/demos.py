"""HDF5 files with arrays for each episode: robomimic's, and what d3rlpy 2 dumps."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from floq_tf._src.data.tables.steps import Steps, StoredArray, Unreadable, in_pieces, whole

_ROBOMIMIC = re.compile(r"data/demo_(?P<number>\d+)/(?P<key>.+)")
_D3RLPY = re.compile(r"(?P<key>observations|actions|rewards|terminated)_(?P<number>\d+)(_\d+)?")


def read(arrays: Mapping[str, Any], name: str) -> Steps | None:
    """None if they are of another kind."""
    is_d3rlpy = {"columns", "num_episodes", "terminated_0"} <= set(arrays)
    found: dict[int, dict[str, Any]] = {}
    for path, array in arrays.items():
        if match := (_D3RLPY if is_d3rlpy else _ROBOMIMIC).fullmatch(path):
            key = match["key"] + (match[3] or "" if is_d3rlpy else "").replace("_", "/")
            found.setdefault(int(match["number"]), {})[key] = array
    if not (demos := dict(sorted(found.items()))):
        return None
    lengths = [(*x.get("actions", next(iter(x.values()))).shape, 0)[0] for x in demos.values()]
    columns: dict[str, Any] = {}
    for key in dict.fromkeys(key for demo in demos.values() for key in demo):
        parts = [demo.get(key, Unreadable("")) for demo in demos.values()]
        fit = [x.shape == (n, *parts[0].shape[1:]) for x, n in zip(parts, lengths, strict=True)]
        number = list(demos)[np.argmin(fit)]
        problem = f"is missing in demo_{number}, or has another shape there."
        columns[key] = _joined(parts) if all(fit) else Unreadable(problem)
    columns["episode_ends"] = ends = np.isin(np.arange(sum(lengths)), np.cumsum(lengths) - 1)
    steps = Steps(columns, name, certain=True)
    if is_d3rlpy:
        ended = [whole(demo["terminated"]).any() for demo in demos.values()]
        columns["terminated"] = ends & np.repeat(ended, lengths)
        return steps
    seen = [key for key in columns if key.startswith("obs/")]
    # Isaac Lab Mimic's annotations hold `target_eef_pose`, which is the step's own action.
    if (own := [key for key in seen if not key.startswith("obs/datagen_info/")]) != seen:
        steps.picks, steps.known = {"observations": own}, seen
    if not seen:
        steps.warnings.append("there is no obs group, so `states`, the simulator's, is observed.")
    if all(isinstance(columns.get(key), StoredArray) for key in ("dones", "rewards")):
        dones, rewards = whole(columns["dones"]).ravel() != 0, whole(columns["rewards"]).ravel()
        if dones[ends].all():  # Done modes 1 and 2 also flag the last row of a failure.
            goes_on = np.append(False, (dones & ~ends)[:-1])
            columns["dones"] = dones & (~ends | goes_on | (rewards >= max(rewards.max(), 1)))
            steps.notes.append(
                "Every demo ends with `dones`, so that is taken for a task's end only after "
                "another, or with the highest reward of at least 1."
            )
    return steps


def _joined(parts: list[Any]) -> StoredArray:
    rows = sum(part.shape[0] for part in parts)

    def pieces(count: int) -> Iterator[np.ndarray]:
        return (piece for part in parts for piece in in_pieces(part, count))

    return StoredArray((rows, *parts[0].shape[1:]), parts[0].dtype, pieces)
