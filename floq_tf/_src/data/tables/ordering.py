"""Puts each episode's rows together and in time order, by their ids and clocks alone."""

from typing import NamedTuple

import numpy as np

from floq_tf._src.data.tables.table import Table
from floq_tf._src.utils.layouts import natural

_Ids = list[tuple[np.ndarray, list[str]]]
_FIRST_DATE = 1e8  # A clock beyond so many seconds holds dates, and those do not start again.
_HOUR, _YEAR = 3600, 365 * 86_400


class Order(NamedTuple):
    rows: np.ndarray  # Of the table.
    # Both are true before the change:
    episodes: np.ndarray  # A new id, or a clock that starts again.
    breaks: np.ndarray  # Another file or environment, or a gap: the next row is not what came next.


def arrange(table: Table, rows: np.ndarray, values: list[np.ndarray], flagged: np.ndarray) -> Order:
    """`rows` ascend. The other arrays cover the whole table, and `values` tell a row's copy."""
    sequence = _Sequence(table, rows, values, flagged)
    named_first = sorted(("step", "time"), key=lambda role: role not in table.picks)
    clocks = {role: x for role in named_first if (x := table.clock(role)) is not None}
    if clocks:
        sequence.sort(clocks)

    rows, new = sequence.rows, _changes(sequence.group[sequence.rows])
    for i, (role, clock) in enumerate(clocks.items()):
        if i == 0 or role == "step":
            new |= sequence.goes_back(clock, rows)
    breaks = _changes(sequence.streams[rows])
    marked = bool(flagged.any() or "episode" in table or (new & ~breaks).any())
    for i, (role, clock) in enumerate(clocks.items()):
        if "next_observations" not in table and not (i and marked):
            breaks |= sequence.gaps(role, clock, new)
    recordings = _changes(table.recordings()[rows])
    # A clock may show that an episode goes on in the next file.
    return Order(rows, new, breaks | (recordings & new if clocks else recordings))


class _Sequence:
    """The rows in their order so far, grouped by their ids from the start."""

    def __init__(
        self, table: Table, rows: np.ndarray, values: list[np.ndarray], flagged: np.ndarray
    ):
        self._table, self._report, self._values = table, table.report, values
        self._flagged = flagged
        streams, episodes = table.labels("stream"), table.labels("episode")
        if len(episodes) > 1:  # Together they are one id, and its first row decides the order.
            joined = _combine(episodes, table.rows)
            _, firsts, codes = np.unique(joined, return_index=True, return_inverse=True)
            episodes = [(np.argsort(np.argsort(firsts))[codes], list(map(str, range(len(firsts)))))]
        self._ids = streams + episodes
        self.streams, self.group = _combine(streams, table.rows), _combine(self._ids, table.rows)
        self.rows = rows[np.argsort(self.group[rows], kind="stable")]
        if (self.rows != rows).any():
            self._report.notes.append("Rows were interleaved, and are grouped by their ids.")

    def sort(self, clocks: dict[str, np.ndarray]) -> None:
        """By the first clock that puts every row in its place. Else it must only start again."""
        role, clock = next(iter(clocks.items()))
        if (self.goes_back(clock, self.rows) & ~self._flagged[self.rows]).any():
            ordered = next((x for x in map(self._sorted, clocks.items()) if x is not None), None)
            if ordered is not None:
                # The file's order means nothing, so the ids decide that of the episodes too.
                self.group = _combine([_by_label(*ids) for ids in self._ids], self._table.rows)
                self.rows = ordered[np.argsort(self.group[ordered], kind="stable")]
                self._report.notes.append("Rows are put in the order of time.")
            elif not (self._starts_again(clock) or self._is_summer_time(clock)):
                row = self.rows[self.goes_back(clock, self.rows).argmax() + 1]
                self._report.fail(
                    f"{self._table.name(role)} goes back in {self._report.place(row)}. To sort by "
                    f"it, name it as {role!r} in columns, with any 'episode' or 'stream' in which "
                    f"it repeats. To keep the file's order, set {role!r} to None."
                )
        ties = np.all([self._ties(clock, self.rows) for clock in clocks.values()], axis=0)
        # A coarse clock ties different rows too, and equal ones may then be a plant at rest.
        if ties.any() and self._are_copies(ties, self.rows)[ties].all():
            self._report.drop(self.rows[1:][ties], "logged twice")
            self.rows = self.rows[np.append(True, ~ties)]

    def goes_back(self, clock: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.append(np.diff(clock[rows]) < 0, False) & ~_changes(self.group[rows])

    def gaps(self, role: str, clock: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Where rows are missing. A pause within a marked episode may only be the logger's."""
        times = clock[self.rows]
        waits = np.diff(times, append=times[-1]) * ~(new | self._flagged[self.rows])
        if not (waits > 0).any():
            return np.zeros_like(new)
        low, usual, high = np.percentile(waits[waits > 0], [25, 50, 75])
        if (gaps := waits > max(1.75 * usual, high + 5 * (high - low))).any():
            places = self._report.places(self.rows[gaps])
            found = f"{self._table.name(role)} shows a gap after {places}"
            is_time = role == "time" or (times % 1).any()
            if is_time and (self._flagged.any() or "episode" in self._table):
                self._report.warn(f"{found}, within an episode. If rows are missing, end it there.")
                return np.zeros_like(new)
            self._report.notes.append(f"{found}. Each ends an episode.")
        return gaps

    def _sorted(self, named_clock: tuple[str, np.ndarray]) -> np.ndarray | None:
        """None unless the clock plainly says where each row belongs."""
        (role, clock), rows = named_clock, self.rows
        if not self.goes_back(-clock, rows).any():
            return rows[::-1]  # Newest first, also among rows with one stamp.
        order = np.lexsort((clock[rows], self.group[rows]))
        ordered, runs = (
            rows[order],
            np.cumsum(np.append(0, self.goes_back(clock, rows)[:-1]))[order],
        )
        repeats = self._ties(clock, ordered) & (np.diff(runs) != 0)
        if (repeats & ~self._are_copies(repeats, ordered)).any():
            return None
        if "episode" in self._table or clock.min() > _FIRST_DATE:
            return ordered
        is_counter = role == "step" and not (clock % 1).any()
        is_meant = is_counter or (role in self._table.picks and not self._starts_again(clock))
        return ordered if is_meant else None

    def _starts_again(self, clock: np.ndarray) -> bool:
        """Whether it only ever goes back to below its usual second value."""
        back, times = self.goes_back(clock, self.rows), clock[self.rows]
        firsts = np.flatnonzero(back[:-2] & ~back[1:-1]) + 1
        if not len(firsts) or clock.min() > _FIRST_DATE:
            return False
        return bool(times[1:][back[:-1]].max() < np.median(times[firsts + 1]))

    def _is_summer_time(self, clock: np.ndarray) -> bool:
        """Whether it holds dates, and goes back by up to an hour once in a year."""
        steps = np.diff(clock[self.rows])[self.goes_back(clock, self.rows)[:-1]]
        years = (np.ptp(clock) // _YEAR + 1) * len(np.unique(self.group))
        return bool(clock.min() > _FIRST_DATE and len(steps) <= years and steps.min() >= -_HOUR)

    def _ties(self, clock: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (np.diff(clock[rows]) == 0) & (np.diff(self.group[rows]) == 0)

    def _are_copies(self, pairs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Those of these pairs of neighbours whose values are all equal."""
        same, at = np.zeros_like(pairs), np.flatnonzero(pairs)
        same[at] = np.all([(x[rows[at]] == x[rows[at + 1]]).all(axis=1) for x in self._values], 0)
        return same


def _combine(ids: _Ids, size: int) -> np.ndarray:
    group = np.zeros(size, np.int64)
    for codes, labels in ids:
        group = group * len(labels) + codes
    return group


def _by_label(codes: np.ndarray, labels: list[str]) -> tuple[np.ndarray, list[str]]:
    order = sorted(range(len(labels)), key=lambda code: natural(labels[code]))
    return np.argsort(order)[codes], labels


def _changes(values: np.ndarray) -> np.ndarray:
    return np.append(values[1:] != values[:-1], True)
