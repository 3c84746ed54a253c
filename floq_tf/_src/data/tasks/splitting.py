"""Holds the end of a dataset out for validation."""

import copy

import numpy as np

from floq_tf._src.data.tables.streams import Stream
from floq_tf._src.data.tasks.dataset import Dataset

_LONG_EPISODE = 500


def row_to_cut(dataset: Dataset, fraction: float) -> int | None:
    """A log that never stops has no episode to hold out, so its last segment becomes one."""
    wanted = round(fraction * len(dataset))
    last_length = np.diff(np.flatnonzero(dataset.ends), prepend=-1)[-1]
    is_endless = last_length > max(4 * wanted, _LONG_EPISODE) and not dataset.cameras
    return len(dataset) - wanted if wanted and is_endless else None


def cut(dataset: Dataset, row: int) -> None:
    """Ends an episode before this row, as a time limit would."""
    dataset.ends = np.where(np.arange(len(dataset)) == row - 1, np.float32(1), dataset.ends)


def episodes_to_hold_out(dataset: Dataset, fraction: float, at_least: int) -> int:
    """Without rollouts, validation losses are the only sign of progress: hence `at_least`."""
    if not fraction:
        return 0
    wanted = max(round(fraction * dataset.num_episodes), at_least)
    # The last episodes may be the long ones, and must not take most of the data with them.
    rows_after = len(dataset) - 1 - np.flatnonzero(dataset.ends)[:-1]
    fitting = np.count_nonzero(rows_after <= max(0.5, fraction) * len(dataset))
    return min(wanted, int(fitting))


def hold_out(dataset: Dataset, episodes: int) -> Dataset:
    """Removes the last `episodes` episodes, and returns them."""
    first = np.flatnonzero(dataset.ends)[-episodes - 1] + 1
    held, (streams, apart) = copy.copy(dataset), dataset.streams()
    lasts = np.count_nonzero(apart[:first])
    halves = (dataset, slice(first), slice(lasts)), (held, slice(first, None), slice(lasts, None))
    for part, rows, own in halves:
        halved = [Stream(x.array, x.rows[rows], x.lasts[own]) for x in streams]
        part.set_streams(halved, apart[rows])
        for name in "actions", "rewards", "masks", "ends", "origins":
            setattr(part, name, getattr(part, name)[rows])
    return held
