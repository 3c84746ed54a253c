"""Where episodes end and what each row leads to. docs/log-formats.md has the rules in words."""

from typing import Literal

import numpy as np

from floq_tf._src.data.tables import formulas, sanity_checks
from floq_tf._src.data.tables import rows as table_rows
from floq_tf._src.data.tables.image_columns import CHECKSUM_BYTES
from floq_tf._src.data.tables.rows import Rows
from floq_tf._src.data.tables.streams import Stream
from floq_tf._src.data.tables.table import Table
from floq_tf._src.utils import memory

Autoreset = Literal["next_step", "same_step", "disabled"] | None
"""Gymnasium's modes. With None, a log that may have either of the first two is refused."""


def assemble(
    table: Table,
    drop_incomplete: bool = False,
    reward: formulas.Reward | None = None,
    autoreset: Autoreset = None,
) -> tuple[Rows, tuple[Stream, ...], np.ndarray]:
    """The rows that are transitions, their observations, and where the next one lies apart."""
    rows, report = table_rows.read(table, drop_incomplete), table.report
    apart = _discontinuities(rows)
    ends = rows.limits | rows.episodes | rows.breaks | apart | rows.finals
    if table.certain or rows.finals.any():
        ends |= rows.stops & ("ends" not in table and "episode" not in table)
    elif not _goes_on_after_the_task(table, rows):
        ends |= rows.stops
    # Rows that only lead into the next episode, and those whose next observation is its first.
    resets, unknown = _automatic_resets(table, rows, ends, apart, autoreset)
    if not table.certain:
        sanity_checks.check_continuity(table, rows, ends | resets, apart)
    report.drop(rows.origins[resets], "reset rows of a vectorised environment", warn=False)
    report.drop(rows.origins[rows.finals], "with only an episode's last observation", warn=False)
    resets |= rows.finals
    if rows.next_observations is None:
        unknown = ends & ~np.append(resets[1:], False)

    lost = unknown & ~rows.task_ends & ~resets  # After a task's end, none is needed.
    if rows.next_observations is None:
        report.drop(rows.origins[lost], "an episode's last, with no next observation", warn=False)
    else:
        report.drop(rows.origins[lost], "at a time limit, leading to the next episode", warn=False)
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
    width = rows.observations.shape[1] - CHECKSUM_BYTES * len(image_columns)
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


def _discontinuities(rows: Rows) -> np.ndarray:
    """[N]: true where the next row does not start from this row's next observation."""
    if rows.next_observations is None:
        return np.zeros_like(rows.breaks)
    following, reached = rows.observations[1:], rows.next_observations[:-1]
    apart = np.ones_like(rows.breaks)
    for piece in memory.pieces(following):
        # The two columns may have been stored at different precisions.
        apart[piece] = ~np.isclose(following[piece], reached[piece], rtol=2e-3, atol=1e-7).all(1)
    return apart


def _automatic_resets(
    table: Table, rows: Rows, ends: np.ndarray, apart: np.ndarray, mode: Autoreset
) -> tuple[np.ndarray, np.ndarray]:
    """Gymnasium's vectorised environments reset in the step after an end, or in the same step."""
    resets, unknown = np.zeros_like(apart), np.zeros_like(apart)
    flagged = (rows.stops | rows.limits) & ends
    last = np.flatnonzero(flagged & ~rows.breaks)
    if mode == "next_step":
        resets[last + 1] = True
    elif mode == "same_step":
        unknown = flagged
    # A break just before a flag is a flag that is one row late, which gets its own warning.
    elif mode is None and len(last) and not (table.certain or apart[[last, last - 1]].any()):
        are_idle = not (rows.rewards[last + 1].any() or flagged[last + 1].any())
        if rows.next_observations is not None:  # Every end leads on to the following row.
            is_open = are_idle or not rows.task_ends[last].all()
        else:
            is_open = are_idle and table.has_streams
        if is_open:
            table.report.fail(
                "the recording runs on through each episode's end, as in "
                f"{table.report.places(rows.origins[last])}. Say how the environment was reset, "
                "with Task.autoreset, or autoreset= in Dataset.load: 'next_step' if the row after "
                "an end only resets it, 'same_step' if an end's next observation is the next "
                "episode's first, or else 'disabled'."
            )
    return resets, unknown


def _goes_on_after_the_task(table: Table, rows: Rows) -> bool:
    """As in D4RL's antmaze, where only time limits reset."""
    inner = rows.stops & ~(rows.limits | rows.episodes | rows.breaks)
    # A column of ends that holds some task ends is there to hold every end.
    is_stated = "ends" in table and (rows.stops & rows.limits).any()
    is_repeated = (inner[:-1] & rows.stops[1:]).any() and (rows.limits.any() or "episode" in table)
    if goes_on := inner.any() and (is_stated or is_repeated):
        table.report.notes.append(
            f"The recording goes on after {inner.sum():,} task ends, so those end no episode."
        )
    return bool(goes_on)
