"""Seeded episodes. Free of TensorFlow, so that simulator processes start quickly."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from floq_tf._src.envs.make import Env
from floq_tf._src.utils.actor import Question
from floq_tf._src.utils.errors import RunError
from floq_tf._src.utils.observations import History, Observation

MAX_EPISODE_STEPS = 100_000


class Episode(NamedTuple):
    seed: int
    observations: list[Observation]  # Of T + 1 single steps.
    actions: np.ndarray  # [T, A]
    rewards: np.ndarray  # [T]
    terminated: bool
    success: float | None  # None if the environment does not report it.
    history: History = History()
    success_once: float | None = None  # At any step, and not only the last.

    def seen_at(self, step: int) -> Observation:
        """What the agent saw."""
        return self.history.stack(self.observations[: step + 1])


def play(env: Env, policy: Callable[[Observation, int, int], Any], seed: int) -> Episode:
    """One episode. `policy(observation, seed, step)` gives the next one or more actions."""
    return play_together([env], lambda questions: [policy(*questions[0])], [seed])[0]


def play_together(
    envs: Sequence[Env], answer: Callable[[list[Question]], Any], seeds: Sequence[int]
) -> list[Episode]:
    """An episode in each environment. One call of `answer` acts in all that have not ended."""
    games = {seed: _game(env, seed) for env, seed in zip(envs, seeds, strict=True)}
    questions, ended = [next(game) for game in games.values()], {}
    while asked := questions:
        questions = []
        for (_, seed, _), actions in zip(asked, answer(asked), strict=True):
            try:
                questions.append(games[seed].send(actions))
            except StopIteration as end:
                ended[seed] = end.value
    return [ended[seed] for seed in seeds]


def _game(env: Env, seed: int) -> Generator[Question, Any, Episode]:
    observations = [env.reset(seed=seed)[0]]
    actions: list[np.ndarray] = []
    rewards, successes = [], []
    while len(actions) < MAX_EPISODE_STEPS:
        for action in (yield env.history.stack(observations), seed, len(actions)):
            observation, reward, terminated, truncated, info = env.step(action)
            observations.append(observation)
            actions.append(action)
            rewards.append(reward)
            successes.append(success_of(info))
            if terminated or truncated:
                arrays = np.array(actions), np.array(rewards, np.float64)
                once = max((x for x in successes if x is not None), default=None)
                return Episode(
                    seed, observations, *arrays, terminated, successes[-1], env.history, once
                )
    raise RunError(
        f"An episode did not end in {MAX_EPISODE_STEPS:,} steps. Register the environment with "
        "max_episode_steps."
    )


def success_of(info: dict[str, Any]) -> float | None:
    """Success at this step, under OGBench's or Gymnasium-Robotics' name."""
    success = info.get("success", info.get("is_success"))
    return None if success is None else float(success)
