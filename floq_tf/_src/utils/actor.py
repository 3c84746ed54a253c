"""A policy as environments take it."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from floq_tf._src.utils.errors import RunError
from floq_tf._src.utils.observations import Observation

Question = tuple[Observation, int, int]  # With the seed of its episode, and its step.
BATCH = 8  # Always so many rows, since other shapes would round an episode's actions otherwise.


@dataclasses.dataclass(frozen=True)
class Actor:
    """A policy whose randomness comes from outside, so that a seed fixes an episode."""

    decide: Callable[[Observation, np.ndarray], np.ndarray]  # (observation, noise) -> [h, A]
    noise_shape: tuple[int, ...]
    takes_batches: bool = False  # `decide` also takes vectors and noise with a leading axis.

    def __call__(self, observation: Observation, seed: int, step: int) -> np.ndarray:
        return _finite(self.decide(observation, self._noise(seed, step)))

    def together(self, questions: Sequence[Question]) -> np.ndarray:
        """The actions for up to BATCH questions, in one call."""
        rows = [(seen.vector, self._noise(seed, step)) for seen, seed, step in questions]
        vectors, noise = map(np.array, zip(*rows, *rows[:1] * (BATCH - len(rows)), strict=True))
        return _finite(self.decide(Observation(vectors), noise)[: len(rows)])

    def _noise(self, seed: int, step: int) -> np.ndarray:
        return np.random.default_rng([seed, step, 1]).standard_normal(self.noise_shape, np.float32)


def _finite(actions: np.ndarray) -> np.ndarray:
    if not np.isfinite(actions).all():
        raise RunError("The policy's action is not finite.")
    return actions
