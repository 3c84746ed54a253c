"""A table's real rows in order, without padding and holes, and what their flags say."""

import dataclasses

import numpy as np

from floq_tf._src.data.tables import ordering, roles
from floq_tf._src.data.tables.table import Table
from floq_tf._src.utils import memory

_PIECE = 2**16


@dataclasses.dataclass
class Rows:
    """Each flag is true on the last row before what it marks."""

    origins: np.ndarray  # In the table.
    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray | None
    task_ends: np.ndarray  # No value follows.
    stops: np.ndarray  # Flagged as an episode's end, unless the recording plainly goes on.
    limits: np.ndarray  # Flagged as an episode's end in any case.
    episodes: np.ndarray  # These two are as in `ordering.Order`.
    breaks: np.ndarray
    finals: np.ndarray  # True on a row that only holds its episode's last observation.

    def take(self, rows: np.ndarray) -> None:
        """Keeps these, in this order. In place where they ascend."""
        ascending = bool((np.diff(rows) > 0).all())
        if ascending and len(rows) == len(self.origins):
            return
        for name, array in vars(self).items():
            if array is not None:
                setattr(
                    self, name, _compact(array, rows) if ascending else memory.take(array, rows)
                )


def read(table: Table, drop_incomplete: bool) -> Rows:
    seen, done = map(table.matrix, ("observations", "actions"))
    rewards = table.matrix("rewards") if "rewards" in table else np.zeros_like(done[:, :1])
    following = table.matrix("next_observations") if "next_observations" in table else None
    flags = {role: table.flag(role) for role in roles.FLAGS}
    padding = _padding(table, flags, [done, rewards, seen], following)
    task_ends, stops, limits = _endings(table, flags)
    if padding.all():
        table.report.fail("every row is padding.")
    order = ordering.arrange(table, np.flatnonzero(~padding), seen, stops | limits)
    finals = _finals(table, order, stops | limits)
    table.incomplete &= ~finals
    if not drop_incomplete:
        table.require_complete(~padding & ~finals)

    breaks = np.append(padding[1:], False)
    rows = Rows(
        np.arange(table.rows), seen, done, rewards[:, 0], following, task_ends, stops, limits,
        flags["starts"], breaks, finals,
    )  # fmt: skip
    rows.take(order.rows)
    rows.episodes = order.episodes | np.append(rows.episodes[1:], True)
    rows.breaks |= order.breaks
    for flags_of_ends in rows.task_ends, rows.stops, rows.limits:  # They belong to the last action.
        flags_of_ends[:-1] |= (flags_of_ends & rows.finals)[1:]
    if (holes := table.incomplete[rows.origins]).any():
        if (holes | np.append(holes[1:], True)).all():  # No two rows in a row would be left.
            table.require_complete(~padding)
        table.report.drop(rows.origins[holes], "with an empty or unusable value")
        rows.breaks[:-1] |= holes[1:]
        rows.take(np.flatnonzero(~holes))
    return rows


def _finals(table: Table, order: ordering.Order, flagged: np.ndarray) -> np.ndarray:
    blank = table.empty("actions") & ~table.empty("observations")
    blank &= table.empty("rewards") | ("rewards" not in table)
    is_last = order.episodes | order.breaks | flagged[order.rows] | np.roll(flagged[order.rows], 1)
    follows = ~np.roll(order.episodes | order.breaks | blank[order.rows], 1)
    return blank & np.isin(np.arange(table.rows), order.rows[is_last & follows])


def _endings(table: Table, flags: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """`task_ends`, `stops` and `limits`."""
    terminals, dones, limits = flags["terminals"], flags["dones"], flags["timeouts"] | flags["ends"]
    if "masks" in table:
        # In OGBench a trajectory goes on after a success, and `terminals` marks where it stops.
        goes_on = any(role in table for role in ("terminals", "dones", "ends"))
        return ~flags["masks"], ~flags["masks"] & (not goes_on), limits | terminals | dones
    if "terminals" in table:
        return terminals, terminals.copy(), limits | dones
    return dones & ~flags["timeouts"], dones, limits


def _padding(
    table: Table,
    flags: dict[str, np.ndarray],
    values: list[np.ndarray],
    following: np.ndarray | None,
) -> np.ndarray:
    """Rows that only fill up an array. A mask that marks them loses its role."""
    if table.certain:
        return np.zeros(table.rows, bool)
    blank = np.ones(table.rows, bool)
    for array in values + ([] if following is None else [following]):
        if blank.any():
            blank &= ~array.any(axis=1)
    padding = np.zeros(table.rows, bool)
    if "masks" in table and "masks" not in table.picks and _marks_padding(table, flags, blank):
        name, padding = table.name("masks"), ~flags["masks"]
        table.roles["padding"] = table.roles.pop("masks")
        advice = f"if it is 0 where the task ended, set 'masks' to {name} in columns"
        table.report.drop(np.flatnonzero(padding), f"padding, by {name} ({advice})")

    # The end of a buffer that was never filled: zeros up to the end of a recording.
    blank &= ~(flags["terminals"] | flags["dones"] | flags["timeouts"] | padding | table.incomplete)
    if blank.any():
        recordings = table.recordings()
        bottoms = np.flatnonzero(np.diff(recordings, append=-1))
        last_used = np.maximum.accumulate(np.where(blank, -1, np.arange(table.rows)))[bottoms]
        unfilled = (np.arange(table.rows) > last_used[recordings - 1]) & ~blank.all()
        table.report.drop(np.flatnonzero(unfilled), "all zeros, as in a buffer that is not full")
        padding |= unfilled
    return padding


def _marks_padding(table: Table, flags: dict[str, np.ndarray], blank: np.ndarray) -> bool:
    off, ended = ~flags["masks"], flags["terminals"] | flags["dones"]
    if off.any() and blank[off].all():
        return True
    if "terminals" not in table and "dones" not in table:
        return False
    if not table.roles["masks"][0].lower().endswith("s"):
        # It is the plural, as in OGBench, if it only picks out some of the episodes' last rows.
        return not off.any() or (off & ~ended).any() or (off[1:] & off[:-1]).mean() > off.mean() / 2
    if ended.any() and not off.any():
        table.report.warn(
            f"{table.name('masks')} is never 0, so no task ends. If it only marks real rows, set "
            "'masks' to None in columns."
        )
    return False


def _compact(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    for top in range(0, len(rows), _PIECE):
        piece = rows[top : top + _PIECE]
        array[top : top + len(piece)] = array[piece]
    return array[: len(rows)]
