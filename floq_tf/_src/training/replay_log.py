"""Online replay on disk. Each checkpoint adds a file with the rows since the one before."""

import logging
from pathlib import Path

import numpy as np

from floq_tf._src.data.replay.experience import Experience
from floq_tf._src.data.replay.observations import Frames
from floq_tf._src.training.checkpoints import Checkpoints, State
from floq_tf._src.utils import migrate
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.spec import Transition

log = logging.getLogger(__name__)


class ReplayLog:
    """Every online step adds one row, so <step>.npz with n rows has those of the n steps to it."""

    def __init__(self, folder: Path, replay: Experience):
        self._folder, self._files, self._replay = folder, Checkpoints(folder), replay
        self._saved = 0  # The step up to which the files hold the ring.
        self._whole_at = 0  # The step whose file holds all of it, so that older ones may go.

    def save(self, step: int) -> None:
        # One row overlaps, since resuming may have marked it as an episode's end.
        rows = self._replay.newest(step - self._saved + 1)
        frames = list(self._replay.observations.frames)[-len(rows.ends) :]
        self._files.save(rows._asdict() | _packed(frames) | {"step": np.array(step)})
        self._whole_at, self._saved = self._whole_at if self._saved else step, step

    def prune(self, oldest_checkpoint: int) -> None:
        first = max(oldest_checkpoint - self._replay.capacity + 1, self._whole_at)
        self._files.keep_only({step for step in self._files.steps() if step >= first})

    def read(self, checkpoint: State, online_steps: int) -> tuple[Transition, list[Frames]]:
        """The online rows at this checkpoint, and their frames. Later files are dropped."""
        if held := migrate.online_rows(checkpoint):
            return held, []
        last, count = int(checkpoint["step"]), min(online_steps, self._replay.capacity)
        self._files.keep_only({step for step in self._files.steps() if step <= last})
        empty, found = self._replay.newest(0), np.zeros(count, bool)
        ring = Transition(*(np.zeros((count, *x.shape[1:]), x.dtype) for x in empty))
        frames: dict[int, Frames] = {}
        for step in (step for step in self._files.steps() if step > last - count):
            try:
                rows = self._files.read(step)
            except InputError as error:
                log.warning("%s.", error)
                continue
            end = count - (last - step)
            span = slice(max(end - len(rows["ends"]), 0), end)
            found[span] = True
            for name, field in ring._asdict().items():
                field[span] = rows[name][span.start - end :]
            frames |= zip(reversed(range(span.start, end)), reversed(_unpacked(rows)), strict=False)
        in_order = [frames[row] for row in sorted(frames)]
        if found.all():
            self._saved = last
            return ring, in_order
        log.warning("Going on without %d online rows that %s lacks.", sum(~found), self._folder)
        ring.ends[~np.append(found[1:], found[-1])] = 1  # Or windows would run across a gap.
        return Transition(*(field[found] for field in ring)), in_order


def _packed(rows: list[Frames]) -> State:
    """Each camera's frames once, and for each row the numbers of its two."""
    if not rows:
        return {}
    distinct = {id(frames): frames for row in rows for frames in row}
    numbers = {key: number for number, key in enumerate(distinct)}
    cameras = enumerate(zip(*distinct.values(), strict=True))
    packed = {f"frames/{camera}": np.stack(frames) for camera, frames in cameras}
    return packed | {"frame_numbers": np.array([[numbers[id(x)] for x in row] for row in rows])}


def _unpacked(file: State) -> list[Frames]:
    distinct = list(zip(*(file[key] for key in file if key.startswith("frames/")), strict=True))
    return [(distinct[now], distinct[then]) for now, then in file.get("frame_numbers", ())]
