"""Where episodes end and what each row leads to. docs/log-formats.md has the rules in words."""

import numpy as np

from floq_tf._src.data.tables import formulas, motion, sanity_checks
from floq_tf._src.data.tables import rows as table_rows
from floq_tf._src.data.tables.image_columns import SKETCH_WIDTH
from floq_tf._src.data.tables.rows import Rows
from floq_tf._src.data.tables.streams import Stream
from floq_tf._src.data.tables.table import Table
from floq_tf._src.utils import memory


def assemble(
    table: Table, drop_incomplete: bool = False, reward: formulas.Reward | None = None
) -> tuple[Rows, tuple[Stream, ...], np.ndarray]:
    """The rows that are transitions, their observations, and where the next one lies apart."""
    rows, report = table_rows.read(table, drop_incomplete), table.report
    apart = np.zeros_like(rows.breaks)
    if rows.next_observations is not None:
        apart = motion.discontinuities(rows.observations, rows.next_observations)
    ends = rows.limits | rows.episodes | rows.breaks | apart
    resets = np.zeros_like(ends)  # Rows that only lead from one episode into the next.
    unknown = np.zeros_like(ends)  # Rows whose next observation is another episode's.
    if table.certain or rows.finals.any():
        ends |= rows.finals | rows.stops & ("ends" not in table and "episode" not in table)
    else:
        moves = motion.Motion(rows.observations, rows.next_observations, ends | rows.stops)
        resets, unknown = _automatic_resets(table, rows, moves, apart)
        if resets.any() or not _goes_on_after_the_task(table, rows, moves, apart):
            ends |= rows.stops
        sanity_checks.check_continuity(table, rows, moves, ends | resets, apart)
    report.drop(rows.origins[resets], "reset rows of a vectorised environment")
    report.drop(rows.origins[rows.finals], "with only an episode's last observation", warn=False)
    resets |= rows.finals
    if rows.next_observations is None:
        unknown = ends & ~np.append(resets[1:], False)

    lost = unknown & ~rows.task_ends & ~resets  # After a task's end, none is needed.
    if rows.next_observations is None:
        report.drop(rows.origins[lost], "an episode's last, with no next observation", warn=False)
    else:
        report.drop(rows.origins[lost], "at a time limit, leading to the next episode's start")
    if not len(kept := np.flatnonzero(~lost & ~resets)):
        report.fail("no row has a next observation: each is the last of its episode.")
    sanity_checks.check_ends(table, rows, ends & ~np.roll(rows.finals, -1), lost)

    ends[:-1] |= (lost | resets)[1:]
    if reward:
        has_next = ~unknown[kept] if rows.next_observations is None else ~ends[kept]
        now, then = rows.origins[kept], rows.origins[kept + has_next]
        rows.rewards[kept] = formulas.rewards(table, reward, now, then, ends[kept])
    rows.episodes = ends
    return rows, *_stored(table, rows, kept, unknown, ends[kept])


def _stored(
    table: Table, rows: Rows, kept: np.ndarray, unknown: np.ndarray, ends: np.ndarray
) -> tuple[tuple[Stream, ...], np.ndarray]:
    """Keeps those rows. Of their next observations, only those that the next row does not hold."""
    image_columns = table.image_columns["observations"]
    width = rows.observations.shape[1] - SKETCH_WIDTH * len(image_columns)
    vectors = rows.observations[:, :width]
    if rows.next_observations is None:
        following, next_vectors, next_image_columns = kept + ~unknown[kept], vectors, image_columns
        apart = ends | np.append(following[:-1] != kept[1:], True)
    else:
        following, next_vectors = kept, rows.next_observations[:, :width]
        apart, next_image_columns = (
            np.append(ends[:-1], True),
            table.image_columns["next_observations"],
        )
        for piece in memory.pieces(vectors, len(kept) - 1):
            apart[piece] |= (next_vectors[kept[piece]] != vectors[kept[1:][piece]]).any(axis=1)
        for now, then in zip(image_columns, next_image_columns, strict=True):
            apart[:-1] |= (
                then.checksums[rows.origins[kept[:-1]]] != now.checksums[rows.origins[kept[1:]]]
            )
    lasts = [memory.take(next_vectors, following[apart])]
    lasts += [camera.take(rows.origins[following[apart]]) for camera in next_image_columns]

    rows.next_observations = None
    rows.take(kept)
    streams = [Stream(rows.observations[:, :width], np.arange(len(kept)), lasts[0])]
    for camera, last in zip(image_columns, lasts[1:], strict=True):
        assert camera.frames is not None
        streams.append(Stream(camera.frames, rows.origins, last))
    return tuple(streams), apart


def _automatic_resets(
    table: Table, rows: Rows, moves: motion.Motion, apart: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gymnasium's vectorised environments reset in the step after an end, or in the same step."""
    resets, unknown = np.zeros_like(apart), np.zeros_like(apart)
    flagged = rows.stops | rows.limits
    last = np.flatnonzero((flagged if flagged.any() else rows.episodes) & ~rows.breaks)
    joined, given = last[~apart[last]], rows.next_observations is not None
    if len(joined) <= len(last) / 2:  # The next row of its environment may be anywhere.
        unknown[last] = moves.are_resets(last[~rows.task_ends[last]])
        return resets, unknown
    idle = not (rows.rewards[joined + 1].any() or flagged[joined + 1].any())
    no_chance = np.mean(rows.rewards == 0) ** len(joined) < 1e-3 and not moves.are_steps(joined + 1)
    if moves.are_resets(joined):
        unknown[joined] = True
    elif idle and (moves.are_resets(joined + 1) or (no_chance and (given or table.has_streams))):
        resets[joined + 1] = True
    elif given and not moves.are_steps(joined) and not rows.task_ends[joined].all():
        table.report.warn(
            f"the next observation at an episode's end is the following row's observation, in "
            f"{table.report.places(rows.origins[joined])}. If a reset came between them, leave "
            "out the next observations."
        )
    return resets, unknown


def _goes_on_after_the_task(
    table: Table, rows: Rows, moves: motion.Motion, apart: np.ndarray
) -> bool:
    """As in D4RL's antmaze, where only time limits reset."""
    marked = rows.limits | rows.episodes | rows.breaks
    inner = np.flatnonzero(rows.stops & ~marked)
    if not (len(inner) and (rows.limits.any() or "episode" in table)):
        return False
    # A column of ends that holds some task ends is there to hold every end.
    is_stated = "ends" in table and (rows.stops & rows.limits).any()
    if goes_on := apart[inner].mean() < 0.1 and (is_stated or moves.are_steps(inner)):
        table.report.notes.append(
            f"The recording goes on after {len(inner):,} task ends, so those end no episode."
        )
    return bool(goes_on)
