"""From whatever names a log to its steps: picks the files, and the reader for each."""

import filecmp
import glob
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from floq_tf._src.data.readers import (
    array_files,
    arrow_tables,
    demos,
    frameworks,
    imitation,
    json_lines,
    lerobot,
    minari_datasets,
    rlds,
    tensordicts,
    text_tables,
    vectorised,
)
from floq_tf._src.data.tables import columns
from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tables.steps import Picks, Steps
from floq_tf._src.data.tables.table import Table
from floq_tf._src.utils import files, layouts, progress
from floq_tf._src.utils.errors import InputError

_SUFFIXES = ".csv .tsv .txt .dat .jsonl .ndjson .json .parquet .pq .arrow .feather .npz .h5 .hdf5"


def name_of(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    return listed(map(name_of, source), 3) if isinstance(source, list | tuple) else "the dataset"


def table(
    source: Any, picks: Picks | None = None, rewarded: bool = True, time_axis: int | None = None
) -> Table:
    found = [steps if steps.certain else frameworks.read(steps) for steps in _read(source)]
    found = [x if x.certain else vectorised.flatten(x, picks, time_axis) for x in found]
    return Table(found, name_of(source), picks, rewarded)


def _read(source: Any) -> list[Steps]:
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("The list of files to read is empty.")
        return [steps for one in source for steps in _read(one)]
    if isinstance(source, Mapping):
        return [_from_arrays(source, name_of(source))]
    if not isinstance(source, str | os.PathLike):
        return [arrow_tables.from_python(source)]
    if minari_datasets.is_minari(source):
        return [minari_datasets.open_minari(source)]
    paths = find(source)
    if len(paths) > 1 and any(path.is_dir() for path in paths):
        return _read(paths)
    if not paths[0].is_dir():
        return _read_files(paths)
    if lerobot.is_lerobot(paths[0]):
        return lerobot.read(paths[0])
    if folder := rlds.find(paths[0]):
        return [rlds.read(folder)]
    if folder := tensordicts.find(paths[0]):
        return [tensordicts.read(folder)]
    return _read_folder(paths[0])


def find(source: files.PathLike) -> list[Path]:
    """A file or folder, or those that match a pattern."""
    if (path := files.expand(source)).exists():
        return [path]
    if matches := glob.glob(str(path), recursive=True):
        return [Path(match) for match in sorted(matches, key=layouts.natural)]
    raise InputError(f"The dataset {path} does not exist (looked from {Path.cwd()}).")


def _from_arrays(arrays: Mapping[str, Any], name: str) -> Steps:
    unread = {key: array_files.unread(x) for key, x in layouts.leaves(arrays).items()}
    named = columns.as_columns(unread)
    if not named:
        raise InputError(f"There are no arrays in {name}: the recording is empty.")
    if "episode_0/terminations" in named:
        raise InputError(
            f"{name} is part of a Minari dataset. Name that dataset's folder, which holds "
            "data/metadata.json too, or its id."
        )
    if imitation.is_imitation(named):
        return imitation.from_arrays(named, name)
    return demos.read(named, name) or Steps(named, name)


def _read_folder(folder: Path) -> list[Steps]:
    """Its kind of file is the one with the most bytes. Any others describe those."""
    kinds: dict[str, list[Path]] = {}
    for path in sorted(folder.rglob("*"), key=lambda path: layouts.natural(str(path))):
        hidden = any(part.startswith((".", "_", "~$")) for part in path.relative_to(folder).parts)
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if path.is_file() and suffix in _SUFFIXES.split() and not hidden:
            kinds.setdefault(suffix, []).append(path)
    if not kinds:
        raise InputError(f"The folder {folder} holds no logs: no {_SUFFIXES} files.")
    main = max(kinds, key=lambda suffix: sum(path.stat().st_size for path in kinds[suffix]))
    found = _read_files(kinds.pop(main))
    if others := [path.name for paths in kinds.values() for path in paths]:
        found[0].warnings.append(f"only the {main} files are read, and not {listed(others, 4)}.")
    return found


def _read_files(paths: Sequence[Path]) -> list[Steps]:
    found, top = [], os.path.commonpath([path.absolute().parent for path in paths])
    with progress.bar("Opening", len(paths), "file") as bar:
        for path in paths:
            with array_files.reading(path):
                found.append(_read_file(path))
            arrow_tables.add_partitions(found[-1], path.absolute().parent.relative_to(top))
            bar.update()
    by_size: dict[tuple, Path] = {}
    for path in paths:
        with path.open("rb") as file:
            other = by_size.setdefault((path.stat().st_size, hash(file.read(2**16))), path)
        if other is not path and other.parent == path.parent and filecmp.cmp(other, path, False):
            found[0].warnings.append(f"{path.name} is a copy of {other.name}, so rows come twice.")
    # A writer may leave a part without rows.
    filled = [s for s in found if any(x.shape[:1] != (0,) for x in s.columns.values())]
    if not (filled or found[0].columns):
        raise InputError(f"The dataset {paths[0]} is no table with rows: it has only one line.")
    return filled or found


def _read_file(path: Path) -> Steps:
    if array_files.holds_arrays(path):
        return _from_arrays(array_files.open_file(path), str(path))
    if table := arrow_tables.read_file(path):
        return imitation.from_table(table) if imitation.is_table(table) else table
    data = text_tables.decoded(path)
    return (json_lines.read if json_lines.is_json(data) else text_tables.read)(data, path)
