"""TorchRL's memory-mapped folders: of a TensorDict, or of a replay buffer's `dumps`."""

import json
from pathlib import Path

import numpy as np

from floq_tf._src.data.readers import array_files
from floq_tf._src.data.tables.steps import Steps


def find(folder: Path) -> Path | None:
    places = folder, folder / "storage"
    return next(
        (x for x in places if (x / "meta.json").is_file() and any(x.rglob("*.memmap"))), None
    )


def read(folder: Path) -> Steps:
    with array_files.reading(folder):
        arrays = _arrays(folder)
        if (storage := folder / "storage_metadata.json").is_file():  # It may not be full.
            filled = json.loads(storage.read_bytes())["len"]
            arrays = {key: array[:filled] for key, array in arrays.items()}
    return Steps(arrays, str(folder))


def _arrays(folder: Path) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for key, about in json.loads((folder / "meta.json").read_bytes()).items():
        if not isinstance(about, dict) or Path(key).name != key or key == "..":
            continue
        dtype, shape = about.get("dtype", "").removeprefix("torch."), tuple(about.get("shape", ()))
        if about.get("type") == "TensorDict":
            arrays |= {f"{key}/{inner}": x for inner, x in _arrays(folder / key).items()}
        elif dtype.startswith(("float", "int", "uint", "bool")) and shape and all(shape):
            arrays[key] = np.memmap(folder / f"{key}.memmap", dtype, "r", shape=shape)
    return arrays
