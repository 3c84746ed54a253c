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
    stops: np.ndarray  # Flagged as an episode's end, unless the log says that it goes on.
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
    padding = _padding(table, flags, [done, rewards, seen])
    task_ends, stops, limits = _endings(table, flags)
    if padding.all():
        table.report.fail("every row is padding.")
    order = ordering.arrange(table, np.flatnonzero(~padding), [seen, done, rewards], stops | limits)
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


def _padding(table: Table, flags: dict[str, np.ndarray], values: list[np.ndarray]) -> np.ndarray:
    """The rows that `filled` leaves out. A mask that may mean the same must be named."""
    if "masks" in table and not (table.certain or "masks" in table.picks):
        name, off = table.name("masks"), ~flags["masks"]
        are_blank = off.any() and not any(array[off].any() for array in values)
        if are_blank or not table.roles["masks"][0].lower().endswith("s"):  # OGBench's is plural.
            if off.any():
                table.report.fail(
                    f"{name} may be 0 on padding, or where the task ended. In columns, name it as "
                    "'filled' for the one, and as 'masks' for the other."
                )
            table.ignore("masks", None)
    padding = ~flags["filled"] & ("filled" in table)
    table.report.drop(np.flatnonzero(padding), "padding", warn=False)
    return padding


def _compact(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    for top in range(0, len(rows), _PIECE):
        piece = rows[top : top + _PIECE]
        array[top : top + len(piece)] = array[piece]
    return array[: len(rows)]
