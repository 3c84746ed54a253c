"""Warnings where a table's rows do not look like what it says they are. Nothing is changed."""

import numpy as np

from floq_tf._src.data.tables.rows import Rows
from floq_tf._src.data.tables.table import Table
from floq_tf._src.utils import memory

_SAMPLE, _FEWEST_ROWS, _MOST_STREAMS = 20_000, 12, 256
_LONGEST_DEAD_TIME = 24


def check_continuity(table: Table, rows: Rows, ends: np.ndarray, apart: np.ndarray) -> None:
    report, jumps = table.report, _jumps(rows, ends)
    flagged, visible = rows.stops | rows.limits, jumps | apart | rows.episodes
    late = np.flatnonzero(flagged[1:] & ~visible[1:] & visible[:-1] & ~flagged[:-1]) + 1
    if stride := _stride(rows, flagged & ~rows.breaks, apart):
        report.warn(
            f"rows do not follow each other, but those {stride} apart do, as if {stride} "
            "environments were interleaved. Keep the arrays as [T, N, ...], or add an env_id."
        )
    elif len(late) and len(late) >= flagged.sum() / 4:
        report.warn(
            f"the end flags seem one row late, on an episode's first row: see "
            f"{report.places(rows.origins[late])}. A flag belongs to the action that caused it."
        )
    elif rows.next_observations is not None and not rows.task_ends.all() and _never_moves(rows):
        report.warn("every next observation is the observation itself, as if logged too late.")
    elif (unmarked := jumps & ~ends).any():
        report.warn(
            "rows do not follow each other: the observation jumps, with no end marked, after "
            f"{report.places(rows.origins[unmarked])}. If those are resets, mark them with "
            "'timeouts', an 'episode' id or `autoreset`, or they are learned as steps."
        )
    if (unmarked := apart & ~(flagged | rows.episodes | rows.breaks)).any():
        report.notes.append(
            "An episode also ends where the next row starts from another state: after "
            f"{report.places(rows.origins[unmarked])}."
        )
    last = np.flatnonzero(np.append(True, ends[:-1] & (apart | jumps | flagged)[:-1]))
    blank = np.flip(np.logical_and.accumulate(np.flip(~_has_values(rows))))
    if (first := last[blank[last]]).size and first[0] and blank.sum() > 1:
        report.warn(
            f"from {report.place(rows.origins[first[0]])} on, there are only zeros, and those are "
            "learned as steps. If a buffer was not full, cut them off, or mark them with 'filled'."
        )


def check_ends(table: Table, rows: Rows, ends: np.ndarray, lost: np.ndarray) -> None:
    report = table.report
    kinds = [role for role in ("terminals", "dones", "masks", "timeouts") if role in table]
    if not kinds:
        report.notes.append("Nothing marks a task's end, so each end is taken for a time limit.")
    elif kinds == ["dones"]:
        report.notes.append(f"{table.name('dones')} is taken for a task's end, not a time limit.")
    last = np.flatnonzero(ends)
    lengths = np.diff(last, prepend=-1)
    lone = last[(lengths == 1) & ~(rows.stops | rows.limits)[last]]
    is_odd = np.median(lengths) >= 5 or (
        rows.next_observations is None and len(lone) > len(last) / 2
    )
    if (
        (ids := [table.name(x) for x in ("episode", "stream") if x in table])
        and len(lone)
        and is_odd
    ):
        places = report.places(rows.origins[lone])
        report.warn(f"an episode has only one row: check {' and '.join(ids)} in {places}.")
    if "masks" in table and 0 < np.mean(~rows.task_ends) < 0.2 > np.mean(rows.limits):
        report.warn(f"{table.name('masks')} is mostly 0, which means that the task ended there.")
    elif kinds in (["dones"], ["terminals"], ["terminals", "dones"]):
        at_limit = np.count_nonzero(rows.task_ends[ends] & (lengths == lengths.max()))
        is_alone = len(kinds) == 1 or at_limit == np.count_nonzero(rows.task_ends)
        if lengths.max() >= 10 and at_limit >= max(3, len(lengths) / 4) and is_alone:
            name = table.name(kinds[0])
            report.warn(
                f"{name} ends {at_limit:,} episodes after exactly {lengths.max():,} steps, and is "
                f"taken for the task's end. If that is a time limit, set 'timeouts' to {name} in "
                "columns."
            )
    best = rows.rewards == rows.rewards.max()
    if lost[best].all() and np.ptp(rows.rewards[~lost]) == 0:
        report.warn(
            "only the last rows of episodes have a higher reward, and they are left out for want "
            "of a next observation. If the task ends there, mark them as 'terminals'."
        )


def _never_moves(rows: Rows) -> bool:
    assert rows.next_observations is not None
    now, then = rows.observations[:1000], rows.next_observations[:1000]
    return bool(np.ptp(now, axis=0).any()) and np.array_equal(now, then)


def _has_values(rows: Rows) -> np.ndarray:
    return rows.observations.any(axis=1) | rows.actions.any(axis=1) | (rows.rewards != 0)


def _jumps(rows: Rows, ends: np.ndarray) -> np.ndarray:
    """[N]: true where most slow columns at once move far, and much further than just before and
    after. A controller that settles makes no such move, and one that switches explains it."""
    now, jumps = rows.observations, np.zeros_like(ends)
    then = now[1:] if rows.next_observations is None else rows.next_observations
    inner = np.flatnonzero(~ends)
    if len(inner := inner[:: len(inner) // _SAMPLE + 1]) < _FEWEST_ROWS:
        return jumps
    spread, usual = now[inner].std(axis=0, dtype=float), _usual(then[inner] - now[inner])
    is_slow = (usual > 0) & (usual < spread / 2)  # Noise shows nothing of a step's size.
    limits = np.where(is_slow, np.maximum(4 * usual, spread / 3), np.inf).astype(np.float32)
    for piece in memory.pieces(then) if is_slow.any() else ():
        at = np.arange(piece.start - 1, piece.stop + 1).clip(0, len(then) - 1)
        moves = np.abs(then[at] - now[at])
        is_far = moves[1:-1] > np.maximum(limits, 2 * np.maximum(moves[:-2], moves[2:]))
        jumps[piece] = np.count_nonzero(is_far, axis=1) > is_slow.sum() / 2
    at, actions = np.flatnonzero(jumps), rows.actions
    limit = np.maximum(4 * _usual(actions[inner + 1] - actions[inner]), np.ptp(actions, axis=0) / 8)
    for before in range(_LONGEST_DEAD_TIME + 1):
        change = actions[(at - before).clip(0)] - actions[(at - before - 1).clip(0)]
        jumps[at[(np.abs(change) > limit).any(axis=1)]] = False
    return jumps


def _usual(moves: np.ndarray) -> np.ndarray:
    return np.quantile(np.abs(moves), 0.75, axis=0)


def _stride(rows: Rows, flagged: np.ndarray, apart: np.ndarray) -> int | None:
    """The distance above 1 at which rows follow each other, if there is one."""
    head = rows.observations[:2000, :32].astype(np.float64)
    lags = range(2, min(_MOST_STREAMS, len(head) // 4) + 1)
    if rows.next_observations is not None:
        reached = rows.next_observations[: len(head), :32]
        fitting = (k for k in lags if (reached[:-k] == head[k:]).all(axis=1).mean() > 0.5)
        return next(fitting, None) if apart.mean() > 0.5 else None
    head /= head.std(axis=0) + 1e-30

    def moves(lag: int) -> np.ndarray:
        return np.abs(head[lag:] - head[:-lag]).mean(axis=1)

    lag = min(lags, key=lambda lag: np.median(moves(lag)), default=None)
    if not lag or not np.median(moves(lag)) < np.median(moves(1)) / 3:
        return None
    # A plant that chatters repeats itself too. But its reset moves the row before an end as well.
    ends = np.flatnonzero(flagged[1 : len(head) - lag]) + 1
    if not len(ends) or flagged[ends + lag].mean() > 0.5:  # So do episodes of one length.
        return None
    is_alone = np.median(moves(lag)[ends]) > 3 * np.median(moves(lag)[ends - 1])
    return lag if is_alone else None
