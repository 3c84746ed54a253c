"""An observation as the whole package holds it, and histories of observations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Observation(NamedTuple):
    """Arrays or tensors with any leading dimensions. A history lies along each part's last axis."""

    vector: Any  # float32 [..., O], where O may be 0.
    images: tuple = ()  # For each camera, uint8 [..., H, W, C].

    @classmethod
    def of(cls, parts: Sequence[Any]) -> "Observation":
        return cls(parts[0], tuple(parts[1:]))

    @property
    def parts(self) -> tuple:
        return self.vector, *self.images

    def map(self, function: Callable[[Any], Any]) -> "Observation":
        return Observation.of([function(part) for part in self.parts])


class History(NamedTuple):
    """How many of the newest steps the agent sees of the vector, and of each camera."""

    vector: int = 1
    images: int = 1
    # Unless this is empty, a step's vector ends with the action that led to it. At the start of an
    # episode, these stand for that action.
    first_actions: tuple[float, ...] = ()

    @property
    def length(self) -> int:
        return max(self.vector, self.images)

    def lengths(self, parts: int) -> list[int]:
        return [self.vector, *[self.images] * (parts - 1)]

    def shapes(self, shapes: Sequence[Sequence[int]]) -> Observation:
        """Of what `stack` gives, from those of one step's parts."""
        shapes = [(shapes[0][0] + len(self.first_actions),), *shapes[1:]]
        pairs = zip(shapes, self.lengths(len(shapes)), strict=True)
        return Observation.of([(*shape[:-1], length * shape[-1]) for shape, length in pairs])

    def step(self, observation: Observation, actions: np.ndarray | None = None) -> Observation:
        """One step of a history, from an observation and the actions that led to it."""
        if not self.first_actions:
            return observation
        shape = *observation.vector.shape[:-1], len(self.first_actions)
        previous = np.broadcast_to(self.first_actions if actions is None else actions, shape)
        vector = np.concatenate([observation.vector, previous], axis=-1, dtype=np.float32)
        return observation._replace(vector=vector)

    def stack(self, episode: Sequence[Observation]) -> Observation:
        """What the agent sees after these steps. The first stands for those before it."""
        newest = [episode[max(len(episode) - age, 0)].parts for age in range(self.length, 0, -1)]
        pairs = zip(zip(*newest, strict=True), self.lengths(len(newest[0])), strict=True)
        return Observation.of([np.concatenate(part[-length:], axis=-1) for part, length in pairs])


def batched(observations: Sequence[Observation]) -> Observation:
    """With a new first axis."""
    return Observation.of(list(map(np.stack, zip(*(x.parts for x in observations), strict=True))))
