"""The trajectories of the imitation library: each episode has one more observation than steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow.compute as pc

from floq_tf._src.data.tables.cells import BadCell, Cells
from floq_tf._src.data.tables.steps import Steps, whole
from floq_tf._src.utils.errors import InputError


def is_imitation(arrays: Mapping[str, Any]) -> bool:
    return {"obs", "acts", "indices", "terminal"} <= set(arrays)


def is_table(table: Steps) -> bool:
    """Newer releases save an Arrow row for each episode."""
    columns = table.columns
    return {"obs", "acts", "terminal"} <= set(columns) and len(columns["obs"].shape) > 2


def from_table(table: Steps) -> Steps:
    columns = table.columns
    try:
        arrays = {
            key: Cells(pc.list_flatten(columns[key].values)).numbers()
            for key in ("obs", "acts", "rews")
            if key in columns
        }
    except BadCell as cell:
        raise InputError(f"In {table.name}: a column {cell.problem} in step {cell.row}.") from None
    indices = np.cumsum(pc.list_value_length(columns["acts"].values).to_numpy())[:-1]
    terminal = columns["terminal"].numbers()[:, 0]
    return from_arrays(arrays | {"indices": indices, "terminal": terminal}, table.name)


def from_arrays(arrays: Mapping[str, Any], name: str) -> Steps:
    seen, starts, terminal = (whole(arrays[key]) for key in ("obs", "indices", "terminal"))
    rows = arrays["acts"].shape[0]
    lengths = np.diff([0, *starts.astype(int), rows])
    if len(seen) != rows + len(lengths) or len(terminal) != len(lengths) or lengths.min() < 1:
        raise InputError(
            f"In {name}: {len(seen)} observations, {rows} actions and {len(terminal)} terminal "
            f"flags do not fit the {len(lengths)} episodes of 'indices'."
        )
    episode = np.repeat(np.arange(len(lengths)), lengths)
    now, ends = np.arange(rows) + episode, np.diff(episode, append=-1) != 0
    columns = {key: array for key, array in arrays.items() if key != "indices"}
    columns |= {"obs": seen[now], "next_obs": seen[now + 1], "episode_ends": ends}
    return Steps(columns | {"terminal": ends & (terminal[episode] != 0)}, name, certain=True)
