"""An agent in a control loop."""

import collections
import logging
from typing import Any

import numpy as np

from floq_tf._src.models.agent import inputs
from floq_tf._src.models.model import Model
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.observations import Observation

log = logging.getLogger(__name__)


class Controller:
    """Drives one plant, or a batch of them, step by step. `Agent.controller` makes one.

    It keeps the history that the agent sees, plays its chunks, and is deterministic.

    Attributes:
      in_range: whether all the observations behind the last action were near the range of the data,
        or [B] for a batch. Where it is False, the action rests on no evidence.
    """

    def __init__(self, model: Model):
        self._model = model
        self.reset()

    def reset(self, actions: Any = None) -> None:
        """Forgets all earlier steps.

        Args:
          actions: where the actuators stand now, as [A] or [B, A], or by name. The first change is
            measured from there. By default they are taken to be at the data's median.
        """
        spec, previous = self._model.spec, None
        if actions is not None:
            previous, _ = inputs.read_batch(
                "actions", actions, (spec.action_size,), spec.action_layout
            )
            low, high = self._model.actuators.possible
            if (beyond := (previous < low) | (previous > high)).any():
                raise InputError(
                    f"An action of {previous[beyond][0]:g} lies far beyond the bounds, "
                    f"{spec.action_low} to {spec.action_high}. Is that a missing value?"
                )
        self._previous = previous
        self._steps: collections.deque = collections.deque(maxlen=self._model.stacking.length)
        self._plan: list[np.ndarray] = []
        self.in_range: Any = True

    def step(self, observations: Any) -> np.ndarray:
        """Chooses the next actions. A call that raises an error changes nothing.

        Args:
          observations: the newest ones alone, as [O] or [B, O], or by name.

        Returns:
          Actions [A] or [B, A] in the environment's units.
        """
        spec, history = self._model.spec, self._model.stacking
        shapes = Observation.of([tuple(shape) for shape in spec.observation_shapes])
        newest, single = inputs.read_observations(observations, spec, shapes)
        self._check_count(len(newest.vector))
        # Copies, since a caller may write its next observation into the same array.
        step = history.step(newest.map(np.array), self._previous)
        seen = history.stack([*self._steps, step])
        inside = self._model.normalizer.in_range(seen.vector).numpy()
        if not self._plan:
            chunks = self._model.inference.act(seen, None, True)
            chunks = chunks.reshape(
                len(chunks), self._model.settings.chunk_length, spec.action_size
            )
            self._plan = list(chunks.swapaxes(0, 1))
            self._planned_in_range = inside
        self._steps.append(step)
        self._previous = self._plan.pop(0)
        self._set_range(inside & self._planned_in_range, newest.vector, single)
        return np.array(self._previous[0] if single else self._previous)

    def _check_count(self, plants: int) -> None:
        if self._previous is None or len(self._previous) == plants:
            return
        if self._steps or len(self._previous) > 1:
            raise InputError(
                f"This controller drives {len(self._previous)} plants, and got observations of "
                f"{plants}. To change their number, call `reset`."
            )

    def _set_range(self, inside: np.ndarray, vectors: np.ndarray, single: bool) -> None:
        if np.all(self.in_range) and not inside.all():
            log.warning("An observation lies far outside the data: %s", vectors[inside.argmin()])
        self.in_range = bool(inside[0]) if single else inside
