"""Checkpoints: one .npz of named arrays per step, whose checksums expose any damage."""

import errno
import logging
from collections.abc import Container
from pathlib import Path

import numpy as np

from floq_tf._src.data.readers.array_files import DAMAGE
from floq_tf._src.models.model import Model
from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError, RunError

log = logging.getLogger(__name__)
State = dict[str, np.ndarray]


class Checkpoints:
    def __init__(self, folder: Path):
        self._folder = folder

    def steps(self) -> list[int]:
        return sorted(int(path.stem) for path in self._folder.glob("*.npz") if path.stem.isdigit())

    def save(self, state: State) -> None:
        step = int(state["step"])
        with files.atomically(self._path(step)) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **state)

    def read(self, step: int) -> State:
        if step not in self.steps():
            raise InputError(
                f"{self._folder} has no step {step}. It has: {self.steps() or 'none'}."
            )
        try:
            with self._path(step).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
        except DAMAGE as error:
            if getattr(error, "errno", None) not in (None, errno.EINVAL):  # The file may be whole.
                raise RunError(f"Could not read {self._path(step)}: {error}") from None
            raise InputError(f"{self._path(step)} is damaged: {error}") from None

    def read_newest(self) -> State | None:
        """The newest that is whole. None only if there are no checkpoints at all."""
        for step in reversed(self.steps()):
            try:
                return self.read(step)
            except InputError as error:
                log.warning("%s. Falling back on the one before.", error)
        if self.steps():
            raise InputError(f"Every checkpoint in {self._folder} is damaged.")
        return None

    def set_aside_after(self, step: int) -> None:
        """Renames the damaged ones that `read_newest` passed over."""
        for later in self.steps():
            if later > step:
                self._path(later).replace(self._path(later).with_suffix(".damaged"))

    def keep_only(self, kept: Container[int]) -> None:
        for step in self.steps():
            if step not in kept:
                self._path(step).unlink()

    def _path(self, step: int) -> Path:
        return self._folder / f"{step}.npz"


class Diverged(RunError):
    @classmethod
    def at(cls, step: int, quantity: str) -> "Diverged":
        return cls(
            f"{quantity} is not finite at step {step}, so training has stopped. Earlier "
            "checkpoints are untouched. In a new run, try a lower Agent.learning_rate, "
            "Agent.reward_scale, or Agent.normalize_observations = True."
        )


def state_of(model: Model) -> State:
    state = {name: np.asarray(variable.numpy()) for name, variable in model.state().items()}
    for name, value in state.items():
        if not np.isfinite(value).all():
            raise Diverged.at(model.step, name)
    if model.progress.online_episodes:
        state["online/episode"] = np.array(model.progress.online_episodes - 1)
    return state | {"step": np.array(model.step, np.int64)}


def holds(state: State, model: Model) -> bool:
    own = state_of(model)
    return all(np.array_equal(own[name], state.get(name, ())) for name in [*model.state(), "step"])
