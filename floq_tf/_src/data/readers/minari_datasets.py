"""Minari datasets, as one table of steps."""

import functools
import json
import logging
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from floq_tf._src.data.readers import download
from floq_tf._src.data.tables.steps import Steps, StoredArray, Unreadable
from floq_tf._src.envs import make, spaces
from floq_tf._src.utils import extras, files, user_code
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.files import PathLike

log = logging.getLogger(__name__)
_ID = re.compile(r"[\w\-./]+-v\d+")


def is_minari(source: Any) -> bool:
    """An id, or a folder with Minari's metadata."""
    if not isinstance(source, str | os.PathLike):
        return False
    if not (path := files.expand(source)).exists():
        return bool(_ID.fullmatch(str(source)))
    notes = (
        note for note in (path / "metadata.json", path / "data/metadata.json") if note.is_file()
    )
    return any(b'"minari_version"' in note.read_bytes() for note in notes)


def environment(source: PathLike, for_evaluation: bool = True) -> str | None:
    """The name that makes the environment of its `eval_env_spec` or `env_spec`, if one does."""
    dataset = _find(source)
    spec = (for_evaluation and dataset._eval_env_spec) or dataset.env_spec
    if spec and spec.additional_wrappers:
        wrappers = ", ".join(wrapper.name for wrapper in spec.additional_wrappers)
        log.warning(
            "%s came from %s inside %s. For rollouts, register that whole as an environment of its "
            "own, and name it in Task.env_name.", source, spec.id, wrappers,
        )  # fmt: skip
        return None
    return spec and make.name_of(spec)


def open_minari(source: PathLike) -> Steps:
    """Columns with shapes from the metadata. Episodes are read only when a column is."""
    dataset = _find(source)
    spaces.check_actions(dataset.action_space, str(source))
    rows, leaves = int(dataset.total_steps), spaces.leaves(dataset.observation_space)
    shapes = {key: spaces.shape(x) for key, x in leaves.items() if x.shape is not None}

    @functools.cache
    def episodes() -> list[dict[str, np.ndarray]]:
        try:
            return [_steps(episode, shapes) for episode in dataset.iterate_episodes()]
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"The Minari dataset {source} is damaged: {error}") from None

    def column(key: str, shape: tuple[int, ...]) -> StoredArray:
        def pieces(count: int) -> Iterator[np.ndarray]:
            if len(shape) > 1:  # Images may be read twice.
                return (episode[key].reshape(-1, *shape) for episode in episodes())
            whole = np.concatenate([episode.pop(key) for episode in episodes()])
            return (whole[top : top + count] for top in range(0, rows, count))

        return StoredArray((rows, *shape), np.dtype(np.float32), pieces)

    columns: dict[str, tuple] = {"actions": (spaces.width(dataset.action_space),)}
    columns |= dict.fromkeys(("rewards", "terminations", "truncations"), (1,))
    prefixes = ["observations", "next_observations"]
    if rows and len(next(iter(spaces.leaves((first := dataset[0]).observations).values()))) == len(
        first
    ):
        prefixes.pop()  # Old datasets lack each episode's last observation.
    for prefix in prefixes:
        columns |= {f"{prefix}/{key}".rstrip("/"): shape for key, shape in shapes.items()}
    stored: dict[str, Any] = {key: column(key, shape) for key, shape in columns.items()}
    for key in leaves.keys() - shapes:
        stored[f"observations/{key}".rstrip("/")] = Unreadable(f"holds {leaves[key]}, not arrays.")
    env_name = dataset.env_spec and dataset.env_spec.id
    scores = [dataset.storage.metadata.get(f"ref_{end}_score") for end in ("min", "max")]
    reference = list(map(float, scores)) if None not in scores and scores[0] < scores[1] else None
    return Steps(stored, str(source), certain=True, env_name=env_name, reference_returns=reference)


def _find(source: PathLike) -> Any:
    minari = extras.require("minari", "minari", "Reading a Minari dataset")
    path = files.expand(source)
    try:
        if path.is_dir():
            return _open(minari, path)
        return _by_id(minari, str(source))
    except user_code.Untrusted:
        raise
    except Exception as error:  # Minari passes on whatever its storage or its hub client raises.
        hint = " FLOQ_OFFLINE forbids downloads." if download.is_offline() else ""
        raise InputError(f"Could not open {source} as a Minari dataset: {error}{hint}") from None


def _open(minari: Any, folder: Path) -> Any:
    data = folder / "data" if (folder / "data").is_dir() else folder
    about = json.loads((data / "metadata.json").read_bytes())
    # For a space that it lacks, Minari would call whatever function the metadata names.
    if not (user_code.is_trusted() or {"observation_space", "action_space"} <= about.keys()):
        raise user_code.Untrusted(folder, json.loads(about["env_spec"])["entry_point"])
    return minari.MinariDataset(data)


def _by_id(minari: Any, name: str) -> Any:
    """Minari takes any folder that it finds for a whole download, so ours leaves a mark."""
    folder = minari.storage.get_dataset_path(name)
    unfinished = folder.with_name(f".{folder.name}.unfinished")
    if not unfinished.exists():
        try:
            dataset = _open(minari, folder)
            if len(dataset):
                dataset[len(dataset) - 1]  # Its metadata may have arrived alone.
            return dataset
        except Exception as error:
            if download.is_offline() or isinstance(error, user_code.Untrusted):
                raise
    if download.is_offline():
        raise InputError("its download was interrupted.")
    unfinished.parent.mkdir(parents=True, exist_ok=True)
    if not (again := folder.exists()):
        unfinished.touch()
    try:
        minari.download_dataset(name, force_download=again)
    except Exception:
        if not folder.exists():
            unfinished.unlink(missing_ok=True)
        raise
    unfinished.unlink(missing_ok=True)
    return _open(minari, folder)


def _steps(episode: Any, keys: Iterable[str]) -> dict[str, np.ndarray]:
    length = len(episode.rewards)
    last = np.arange(length) == length - 1
    steps = {
        "actions": np.hstack(
            [np.reshape(x, (length, -1)) for x in spaces.leaves(episode.actions).values()]
        ),
        "rewards": np.asarray(episode.rewards),
        "terminations": np.asarray(episode.terminations),
        "truncations": last,  # Also where the recording merely stopped.
    }
    for key in keys:
        values = spaces.leaves(episode.observations)[key]
        steps[f"observations/{key}".rstrip("/")] = values[:length]
        if len(values) > length:
            steps[f"next_observations/{key}".rstrip("/")] = values[1:]
    return steps
