"""Warnings where a table's rows do not look like what it says they are. Nothing is changed."""

import numpy as np

from floq_tf._src.data.tables.motion import Motion
from floq_tf._src.data.tables.rows import Rows
from floq_tf._src.data.tables.table import Table


def check_continuity(
    table: Table, rows: Rows, moves: Motion, ends: np.ndarray, apart: np.ndarray
) -> None:
    report, jumps, given = table.report, moves.jumps(), rows.next_observations is not None
    flagged, visible = rows.stops | rows.limits, jumps | apart | rows.episodes
    late = np.flatnonzero(flagged[1:] & ~visible[1:] & visible[:-1] & ~flagged[:-1]) + 1
    if len(late) and len(late) >= flagged.sum() / 4:
        report.warn(
            f"the end flags seem one row late, on an episode's first row: see "
            f"{report.places(rows.origins[late])}. A flag belongs to the action that caused it."
        )
    elif not given and ((stride := moves.stride()) or moves.is_scattered()):
        report.warn(
            f"rows do not follow each other, from {report.place(rows.origins[0])} on, yet each "
            "is taken for the next observation of the one before. "
            + (
                f"Those {stride} apart do, as if {stride} environments were interleaved: keep the "
                "arrays as [T, N, ...], or add an env_id column."
                if stride
                else "If they are mixed or shuffled, name the 'episode' and 'time' in columns."
            )
        )
    elif given and not rows.task_ends.all() and _never_moves(rows):
        report.warn("every next observation is the observation itself, as if logged too late.")
    elif given and apart.mean() > 0.5 and (stride := moves.stride()):
        report.warn(
            f"rows do not follow each other, but those {stride} apart do, so neither episodes nor "
            "resets can be found. Keep the arrays as [T, N, ...], or add an env_id column."
        )
    elif (unmarked := jumps & ~ends).any():
        report.warn(
            "rows do not follow each other: the observation jumps, with no end marked, after "
            f"{report.places(rows.origins[unmarked])}. If those are resets, mark them with "
            "'timeouts' or an 'episode' id, or they are learned as steps."
        )
    if (unmarked := apart & ~(flagged | rows.episodes | rows.breaks)).any():
        report.notes.append(
            "An episode also ends where the next row starts from another state: after "
            f"{report.places(rows.origins[unmarked])}."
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
    if "episode" in table and len(lone) and np.median(lengths) >= 5:
        places = report.places(rows.origins[lone])
        report.warn(f"an episode has only one row: check {table.name('episode')} in {places}.")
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
