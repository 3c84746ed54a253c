"""Seeded episodes. Free of TensorFlow, so that simulator processes start quickly."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from floq_tf._src.base import images
from floq_tf._src.base.errors import RunError

MAX_EPISODE_STEPS = 100_000


@dataclasses.dataclass(frozen=True)
class Actor:
    """A policy whose randomness comes from outside, so that a seed fixes an episode."""

    decide: Callable[[Any, np.ndarray], np.ndarray]  # (observation, noise) -> [h, A]
    noise_shape: tuple[int, ...]

    def __call__(self, observation: Any, seed: int, step: int) -> np.ndarray:
        noise = np.random.default_rng([seed, step, 1]).standard_normal(self.noise_shape, np.float32)
        actions = self.decide(images.stacked(observation), noise)
        if not np.isfinite(actions).all():
            raise RunError("The policy's action is not finite.")
        return actions


class Episode(NamedTuple):
    seed: int
    observations: Any  # [T + 1, O], or with images a list of `Filmed`
    actions: np.ndarray  # [T, A]
    rewards: np.ndarray  # [T]
    terminated: bool
    success: float | None  # None if the environment does not report it.


def play(env: gymnasium.Env, policy: Callable[[Any, int, int], Any], seed: int) -> Episode:
    """One episode. `policy(observation, seed, step)` gives the next one or more actions."""
    observations = [env.reset(seed=seed)[0]]
    actions: list[np.ndarray] = []
    rewards = []
    while len(actions) < MAX_EPISODE_STEPS:
        for action in policy(observations[-1], seed, len(actions)):
            observation, reward, terminated, truncated, info = env.step(action)
            observations.append(observation)
            actions.append(action)
            rewards.append(reward)
            if terminated or truncated:
                seen = observations if isinstance(observation, tuple) else np.array(observations)
                arrays = np.array(actions), np.array(rewards, np.float64)
                return Episode(seed, seen, *arrays, bool(terminated), success_of(info))
    raise RunError(
        f"An episode did not end in {MAX_EPISODE_STEPS:,} steps. Register the environment with "
        "max_episode_steps."
    )


def success_of(info: dict[str, Any]) -> float | None:
    """Success at an episode's last step, under OGBench's or Gymnasium-Robotics' name."""
    success = info.get("success", info.get("is_success"))
    return None if success is None else float(success)
