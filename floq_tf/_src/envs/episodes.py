"""Seeded episodes. Free of TensorFlow, so that simulator processes start quickly."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from floq_tf._src.base.errors import RunError
from floq_tf._src.base.observations import History, Observation
from floq_tf._src.envs.make import Env

MAX_EPISODE_STEPS = 100_000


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


class Episode(NamedTuple):
    seed: int
    observations: list[Observation]  # Of T + 1 single steps.
    actions: np.ndarray  # [T, A]
    rewards: np.ndarray  # [T]
    terminated: bool
    success: float | None  # None if the environment does not report it.
    history: History = History()

    def seen_at(self, step: int) -> Observation:
        """What the agent saw."""
        return self.history.stack(self.observations[: step + 1])


def play(env: Env, policy: Callable[[Observation, int, int], Any], seed: int) -> Episode:
    """One episode. `policy(observation, seed, step)` gives the next one or more actions."""
    observations = [env.reset(seed=seed)[0]]
    actions: list[np.ndarray] = []
    rewards = []
    while len(actions) < MAX_EPISODE_STEPS:
        for action in policy(env.history.stack(observations), seed, len(actions)):
            observation, reward, terminated, truncated, info = env.step(action)
            observations.append(observation)
            actions.append(action)
            rewards.append(reward)
            if terminated or truncated:
                arrays = np.array(actions), np.array(rewards, np.float64)
                return Episode(
                    seed, observations, *arrays, terminated, success_of(info), env.history
                )
    raise RunError(
        f"An episode did not end in {MAX_EPISODE_STEPS:,} steps. Register the environment with "
        "max_episode_steps."
    )


def success_of(info: dict[str, Any]) -> float | None:
    """Success at an episode's last step, under OGBench's or Gymnasium-Robotics' name."""
    success = info.get("success", info.get("is_success"))
    return None if success is None else float(success)
