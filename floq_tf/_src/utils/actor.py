"""A policy as environments take it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from floq_tf._src.utils.errors import RunError
from floq_tf._src.utils.observations import Observation


@dataclasses.dataclass(frozen=True)
class Actor:
    """A policy whose randomness comes from outside, so that a seed fixes an episode."""

    decide: Callable[[Observation, np.ndarray], np.ndarray]  # (observation, noise) -> [h, A]
    noise_shape: tuple[int, ...]

    def __call__(self, observation: Observation, seed: int, step: int) -> np.ndarray:
        noise = np.random.default_rng([seed, step, 1]).standard_normal(self.noise_shape, np.float32)
        actions = self.decide(observation, noise)
        if not np.isfinite(actions).all():
            raise RunError("The policy's action is not finite.")
        return actions
