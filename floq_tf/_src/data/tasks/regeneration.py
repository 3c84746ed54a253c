"""Regenerates an OGBench dataset: on all cores, and resumably."""

import contextlib
import importlib.metadata
import logging
import shutil
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from floq_tf._src.data.tasks.oracles import RECIPES, Arrays, Demonstrator
from floq_tf._src.envs import physics
from floq_tf._src.utils import extras, files, hardware, locks, seeds
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.processes import Ask, Workers

FORMAT_VERSION = 1
log = logging.getLogger(__name__)


def cached_path(dataset: str, episodes: int | None, seed: int) -> Path:
    if dataset not in RECIPES:
        raise InputError(f"{dataset} cannot be regenerated. These can: {', '.join(RECIPES)}.")
    folder = f"{dataset}-{episodes or RECIPES[dataset].episodes}episodes-seed{seed}"
    major, minor = physics.version()
    return in_cache(f"{folder}-mujoco{major}.{minor}", f"{dataset}.npz")


def in_cache(folder: str, name: str) -> Path:
    return files.cache_dir() / "regenerated" / folder / name


def validation_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-val{path.suffix}")


def note_path(path: Path) -> Path:
    """Says that the file beside it is regenerated, wherever the two are copied."""
    return path.with_name(f"{path.stem}-regenerated.json")


def regenerate(dataset: str, episodes: int | None, seed: int, workers: int | None = None) -> Path:
    """The training file, made if need be. Each episode depends only on the seed and its index."""
    extras.ogbench()
    physics.check()
    path = cached_path(dataset, episodes, seed)
    episodes = episodes or RECIPES[dataset].episodes
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with locked(path):
        if path.exists():
            return path
        files.remove_drafts(path.parent)
        splits = {
            validation_path(path): _parts(path, "validation", max(1, episodes // 10), seed),
            path: _parts(path, "training", episodes, seed),  # Last, so it marks the set complete.
        }
        _make_missing(dataset, splits[path] | splits[validation_path(path)], workers)
        note: dict[str, object] = {
            "format_version": FORMAT_VERSION,
            "episodes": episodes,
            "seed": seed,
        }
        note |= {name: importlib.metadata.version(name) for name in ("ogbench", "mujoco")}
        files.write_json(note_path(path), note)
        for target, parts in splits.items():
            _concatenate(list(parts), target)
        shutil.rmtree(path.parent / "episodes")
    return path


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """One process at a time fetches or makes `path`. The others wait, and then find it."""
    name = path.with_name(f".{path.name}.lock")
    with files.writing(path):
        if locks.is_held(name):
            log.info("Waiting for another process that is preparing %s.", path.name)
        lock = locks.acquire(name, wait=True)
    try:
        yield
    finally:
        lock.release()


def _parts(path: Path, split: str, count: int, seed: int) -> dict[Path, int]:
    folder = path.parent / "episodes"
    return {folder / f"{split}-{i}.npz": seeds.derive(seed, split, i) for i in range(count)}


def _make_missing(dataset: str, parts: dict[Path, int], workers: int | None) -> None:
    missing = [(part, seed) for part, seed in parts.items() if not part.exists()]
    count = min(workers or hardware.usable_cores(), len(missing))
    log.info("Simulating %d of %d episodes in %d processes.", len(missing), len(parts), count)
    done = len(parts) - len(missing)
    with (
        contextlib.closing(Workers(count, _demonstrator, dataset)) as pool,
        tqdm(total=len(parts), initial=done, desc=dataset, unit="episode", disable=None) as bar,
    ):
        for (part, _), episode in pool.run(missing):
            _save(part, episode)
            bar.update()


def _demonstrator(dataset: str) -> Callable[[tuple[Path, int], Ask], Arrays]:
    demonstrator = Demonstrator(dataset)
    return lambda task, ask: demonstrator.episode(task[1])


def _concatenate(parts: list[Path], path: Path) -> None:
    """An episode at a time, since images can outgrow the memory. All are of one length."""
    with np.load(parts[0]) as file:
        headers = {key: np.lib.format.header_data_from_array_1_0(file[key]) for key in file}
    with files.atomically(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for key, header in headers.items():
            steps, *rest = header["shape"]
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                shape = {"shape": (len(parts) * steps, *rest)}
                np.lib.format.write_array_header_1_0(member, header | shape)
                for part in parts:
                    with np.load(part) as file:
                        member.write(file[key].tobytes())


def _save(path: Path, arrays: Arrays) -> None:
    with files.atomically(path) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
