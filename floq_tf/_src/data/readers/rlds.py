"""RLDS as TensorFlow Datasets stores it: a record for each episode, with T + 1 steps."""

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tables.steps import Steps
from floq_tf._src.utils import files, layouts, progress
from floq_tf._src.utils.errors import InputError


def find(folder: Path) -> Path | None:
    """The folder of the records: this one, or its newest version."""
    described = (x for depth in range(3) for x in folder.glob("*/" * depth + "features.json"))
    found = [path.parent for path in described if any(path.parent.glob("*.tfrecord*"))]
    if len(configs := sorted({version.parent.name for version in found})) > 1:
        raise InputError(f"{folder} holds several datasets. Name one of: {listed(configs)}.")
    return max(found, key=lambda version: layouts.natural(version.name), default=None)


def read(folder: Path) -> Steps:
    import tensorflow as tf  # Only this format needs it.

    try:
        about, features = (
            json.loads(files.read_text(folder / name))
            for name in ("dataset_info.json", "features.json")
        )
        split = min(about["splits"], key=lambda split: split["name"] != "train")
        top = features["featuresDict"]["features"]
        leaves = dict(_leaves(top["steps"]["sequence"]["feature"], ""))
        tensors = {key: tensor for key, tensor in leaves.items() if tensor}
        shards = sorted(map(str, folder.glob(f"*-{split['name']}.tfrecord*")))
        count, episodes = sum(map(int, split["shardLengths"])), []
        with progress.bar(f"Reading {folder}", count, "episode") as bar:
            for record in tf.data.TFRecordDataset(shards).as_numpy_iterator():
                episodes.append(_episode(tf.train.Example.FromString(record), tensors))
                bar.update()
        columns = {key: np.concatenate([one[key] for one in episodes]) for key in episodes[0]}
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, zlib.error, tf.errors.OpError) as error:
        raise InputError(f"{folder} is damaged, or not RLDS: {repr(error)[:300]}") from None

    last_rewards = columns.pop("last_reward", np.zeros(1))
    picks = {"starts": None, "terminals": "is_terminal" if "is_terminal" in columns else None}
    steps = Steps(columns, str(folder), picks, ("discount", "is_first", "is_last"), certain=True)
    steps.notes.append(f"It is the split {split['name']!r}.")
    if len(episodes) != count:
        steps.warnings.append(f"there are {len(episodes):,} of the {count:,} episodes.")
    if unread := [key for key in leaves if key not in tensors and key.startswith("observation")]:
        steps.warnings.append(f"images, text and ragged keys are ignored: {listed(unread, 4)}.")
    if last_rewards.any() and not columns["reward"].any():
        steps.warnings.append(
            "rewards are only on `is_last` steps, where RLDS says to ignore them."
        )
    return steps


def _leaves(feature: dict[str, Any], key: str) -> Iterator[tuple[str, dict[str, Any] | None]]:
    """Each with its description if it is a tensor of numbers."""
    if "featuresDict" in feature:
        for name, inner in feature["featuresDict"]["features"].items():
            yield from _leaves(inner, f"{key}/{name}".lstrip("/"))
    else:
        tensor = feature.get("tensor")
        is_ragged = tensor and "-1" in map(str, tensor.get("shape", {}).get("dimensions", ()))
        yield key, tensor if tensor and tensor["dtype"] != "string" and not is_ragged else None


def _episode(example: Any, tensors: dict[str, Any]) -> dict[str, np.ndarray]:
    stored = example.features.feature
    length = len(stored["steps/is_first"].int64_list.value)
    columns = {"episode_ends": np.arange(length - 1) == length - 2}
    for key, tensor in tensors.items():
        feature, encoding = stored[f"steps/{key}"], tensor.get("encoding", "none")
        flat: Any = feature.float_list.value or feature.int64_list.value
        if encoding != "none":
            unpack: Any = zlib.decompress if encoding == "zlib" else bytes
            flat = np.frombuffer(b"".join(map(unpack, feature.bytes_list.value)), tensor["dtype"])
        shape = map(int, tensor.get("shape", {}).get("dimensions", ()))
        values = np.array(flat, tensor["dtype"]).reshape(length, *shape)
        # The last step has only an observation, and the flags of the action before it.
        columns[key] = values[1:] if key in ("is_terminal", "is_last") else values[:-1]
        if key.partition("/")[0] == "observation":
            columns[f"next_{key}"] = values[1:]
        elif key == "reward":
            columns["last_reward"] = values[-1:]
    return columns
