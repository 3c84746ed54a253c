"""The files that a sweep adds to a run's folder. Sweeps write them, and reports read them."""

import json
from pathlib import Path
from typing import Any

from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError

FORMAT_VERSION = 1
CONFIG, RECORD = "sweep.gin", "sweep.json"
PRETRAINING = "(pretraining)"  # The agent of a run that only clones a policy for other runs.


def write(folder: Path, **record: str | None) -> None:
    files.write_json(folder / RECORD, {"format_version": FORMAT_VERSION, **record})


def read(folder: Path) -> dict[str, Any]:
    """Empty if no sweep knows this folder."""
    if not (path := folder / RECORD).is_file():
        return {}
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] <= FORMAT_VERSION:
            return {key: record[key] for key in ("agent", "task", "status", "error")}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it: the sweep writes it anew.") from None
    raise InputError(f"{path} has a newer format. Upgrade floq_tf to open it.")
