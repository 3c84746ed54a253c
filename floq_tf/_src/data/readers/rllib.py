"""RLlib's offline JSON, of its old API stack: a batch of steps in each line."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa

from floq_tf._src.data.readers import arrow_tables
from floq_tf._src.data.tables import advice
from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tables.steps import Steps
from floq_tf._src.utils.errors import InputError


def is_batch(line: dict[str, Any]) -> bool:
    return line.get("type") in ("SampleBatch", "MultiAgentBatch")


def read(lines: Iterable[tuple[int, dict[str, Any]]], path: Path) -> Steps:
    columns: dict[str, list] = {}
    policies: set[str] = set()
    rows = 0
    for number, line in lines:
        policies |= set(line.get("policy_batches", ()))
        if len(policies) > 1:
            raise InputError(f"In {path}: there are several policies ({listed(sorted(policies))}).")
        for batch in line.get("policy_batches", {"": line}).values():
            for key, values in batch.items():
                if key in ("obs", "new_obs", "actions") and isinstance(values, str):
                    raise InputError(
                        f"In {path}: {key!r} in line {number} is a packed pickle, which could run "
                        "code and is never opened. " + advice.RLLIB
                    )
                if isinstance(values, list) and key != "infos":
                    column = columns.setdefault(key, [])
                    column += [None] * (rows - len(column)) + values
            rows = max(map(len, columns.values()), default=0)
    arrays = {k: arrow_tables.array_of(x + [None] * (rows - len(x))) for k, x in columns.items()}
    steps = arrow_tables.steps_of(pa.table(arrays), str(path))
    steps.scaled_actions = None
    return steps
