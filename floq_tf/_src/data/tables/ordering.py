"""Puts each episode's rows together and in time order, and finds where a recording breaks off.

A column that was found by its name alone may mean something else, so the observations get a say.
"""

from typing import NamedTuple

import numpy as np

from floq_tf._src.data.tables.table import Table
from floq_tf._src.utils.layouts import natural

_SAMPLE = 10_000
_SMOOTH = 0.4  # A mean move, in deviations. Between unrelated rows it is about 1.1.
_Ids = list[tuple[np.ndarray, list[str]]]


class Order(NamedTuple):
    rows: np.ndarray  # Of the table.
    # Both are true before the change:
    episodes: np.ndarray  # A new id, or a clock that starts again.
    breaks: np.ndarray  # Another file or environment, or a gap: the next row is not what came next.


def arrange(table: Table, rows: np.ndarray, observations: np.ndarray, flagged: np.ndarray) -> Order:
    """`rows` ascend. The other arrays cover the whole table."""
    sequence = _Sequence(table, rows, observations, flagged)
    streams = sequence.group(table.labels("stream"), table.labels("episode"))
    named_first = sorted(("step", "time"), key=lambda role: role not in table.picks)
    timestamps = {role: x for role in named_first if (x := table.clock(role)) is not None}
    timestamps = sequence.sort(timestamps)

    rows, new = sequence.rows, sequence.new_ids()
    for i, (role, clock) in enumerate(timestamps.items()):
        if i == 0 or role == "step":
            new |= sequence.believed(role, sequence.goes_back(clock))
    breaks = _changes(streams[rows])
    marked = bool(flagged.any() or "episode" in table or (new & ~breaks).any())
    for i, (role, clock) in enumerate(timestamps.items()):
        if "next_observations" not in table and not (i and marked):
            breaks |= sequence.gaps(role, clock, new)
    recordings = _changes(table.recordings()[rows])
    if timestamps:  # They may show that an episode goes on in the next file.
        return Order(rows, new, breaks | (recordings & new))
    return Order(rows, new | sequence.reused_ids(), breaks | recordings)


class _Sequence:
    """The rows in their order so far. An array of flags is in that order too."""

    def __init__(
        self, table: Table, rows: np.ndarray, observations: np.ndarray, flagged: np.ndarray
    ):
        self._table, self._report, self.rows = table, table.report, rows
        self._observations, self._flagged = observations, flagged
        self._spread = observations[:: table.rows // _SAMPLE + 1].std(axis=0, dtype=float) + 1e-30
        self._ids: _Ids = []
        self._group = np.zeros(table.rows, np.int64)

    def group(self, streams: _Ids, episodes: _Ids) -> np.ndarray:
        """Returns each row's stream."""
        if len(episodes) > 1:  # Together they are one id, and its first row decides the order.
            joined = _combine(episodes, self._table.rows)
            _, firsts, codes = np.unique(joined, return_index=True, return_inverse=True)
            episodes = [(np.argsort(np.argsort(firsts))[codes], list(map(str, range(len(firsts)))))]
        group = _combine(streams + episodes, self._table.rows)
        if (np.diff(group[self.rows]) < 0).any():
            grouped = self.rows[np.argsort(group[self.rows], kind="stable")]
            if streams and "stream" not in self._table.picks and self._jumps(grouped, 1.5):
                self._ignore("stream")
                return self.group([], episodes)
            self.rows = grouped
            self._report.notes.append("Rows were interleaved, and are grouped by their ids.")
        self._ids, self._group = streams + episodes, group
        return _combine(streams, self._table.rows)

    def sort(self, timestamps: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """By the first clock that can. Returns those that then run forwards."""
        for role, clock in timestamps.items():
            if self._flagged[self.rows][self.goes_back(clock)].all():
                break
            if (ordered := self._by_clock(clock)) is not None:
                # The file's order means nothing, so the ids decide that of the episodes too.
                self._group = _combine([_by_label(*ids) for ids in self._ids], self._table.rows)
                self.rows = ordered[np.argsort(self._group[ordered], kind="stable")]
                self._report.notes.append(f"Rows are put in the order of {self._table.name(role)}.")
                break
        for role in list(timestamps):
            if (self.goes_back(timestamps[role]) & ~self._flagged[self.rows]).mean() > 0.3:
                self._ignore(role)
                del timestamps[role]
        if timestamps:
            ties = np.all([self._ties(clock, self.rows) for clock in timestamps.values()], axis=0)
            again = np.append(False, self._same(ties, self.rows))
            # A coarse clock ties most rows too, but not all of those observe the same.
            if again.any() and (ties.mean() < 0.5 or again.sum() == ties.sum()):
                self._report.drop(self.rows[again], "logged twice")
                self.rows = self.rows[~again]
        return timestamps

    def new_ids(self) -> np.ndarray:
        return _changes(self._group[self.rows])

    def reused_ids(self) -> np.ndarray:
        """Where an id comes back after other rows, and the observation does not go on."""
        returns = np.append(np.diff(self.rows) != 1, False) & ~self.new_ids()
        jumps = returns.any() and self._roughness(self.rows, returns) > 3 * self._roughness(
            self.rows
        )
        return returns & jumps

    def goes_back(self, clock: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        rows = self.rows if rows is None else rows
        return np.append(np.diff(clock[rows]) < 0, False) & ~_changes(self._group[rows])

    def believed(self, role: str, breaks: np.ndarray) -> np.ndarray:
        """None of them if flags mark the episodes, and the observation plainly goes on there."""
        unflagged = breaks & ~self._flagged[self.rows]
        if role in self._table.picks or not self._flagged.any() or not unflagged.any():
            return breaks
        usual = self._roughness(self.rows, ~breaks)
        return breaks & (not self._roughness(self.rows, unflagged) < 1.5 * usual < 1.5 * _SMOOTH)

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

    def _by_clock(self, clock: np.ndarray) -> np.ndarray | None:
        """The rows in time order. None if the clock starts again, or measures something else."""
        rows = self.rows
        if not self.goes_back(-clock).any():
            rows = rows[::-1]  # Newest first, also among rows with one stamp.
        back = self.goes_back(clock, rows)
        order = np.lexsort((clock[rows], self._group[rows]))
        ordered, runs = rows[order], np.cumsum(np.append(0, back[:-1]))[order]
        repeats = self._ties(clock, ordered) & (np.diff(runs) != 0)
        repeats &= ~self._same(repeats, ordered)
        # Among shuffled rows, a few repeats are faults. Among ordered ones, they are a new start.
        starts_again = repeats.mean() > (0.1 if back.mean() > 0.3 else 0)
        return None if starts_again or self._jumps(ordered, 2) else ordered

    def _ties(self, clock: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (np.diff(clock[rows]) == 0) & (np.diff(self._group[rows]) == 0)

    def _same(self, pairs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Those of these pairs that observe the same."""
        same, at = np.zeros_like(pairs), np.flatnonzero(pairs)
        same[at] = (self._observations[rows[at]] == self._observations[rows[at + 1]]).all(axis=1)
        return same

    def _jumps(self, ordered: np.ndarray, factor: float) -> bool:
        return self._roughness(ordered) > factor * self._roughness(self.rows)

    def _roughness(self, rows: np.ndarray, among: np.ndarray | None = None) -> float:
        """The mean move to the next row."""
        at = np.arange(len(rows) - 1) if among is None else np.flatnonzero(among[:-1])
        at = at[:: len(at) // _SAMPLE + 1]
        moves = np.abs(self._observations[rows[at + 1]] - self._observations[rows[at]])
        return float(np.mean(moves / self._spread)) if len(at) else 0.0

    def _ignore(self, role: str) -> None:
        self._table.ignore(role, "it does not put the rows in order")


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
