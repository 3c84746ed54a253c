"""Scoring a policy over seeded episodes, in this process or in several."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from floq_tf._src.envs.episodes import Episode, play_together
from floq_tf._src.envs.make import Env, make_env
from floq_tf._src.utils import hardware, memory, seeds
from floq_tf._src.utils.actor import BATCH, Actor, Question
from floq_tf._src.utils.observations import Observation
from floq_tf._src.utils.processes import Ask, Workers

Policy = Callable[[Observation, int, int], np.ndarray]
_WORKER_BYTES = 2**29  # A process with one of OGBench's simulators takes up to this.


class Evaluator:
    """Episode i depends only on the seed, i and the policy, however many workers there are."""

    def __init__(self, env: Env, name: str | None = None, workers: int | None = 1):
        """Workers make their own environments from `name`. With None, MuJoCo gets what fits."""
        if workers is None:  # Light environments step faster than a process can be asked to.
            workers = _affordable_workers() if _uses_mujoco(env) else 1
        self._env, self._name = env, name
        self.workers = workers if name else 1
        self._pool: Workers | None = None

    def run(
        self, policy: Policy, episodes: int, seed: int, check: Callable[[], None] = lambda: None
    ) -> list[Episode]:
        """`check` is called before each decision, and may raise to stop."""
        batched = isinstance(policy, Actor) and policy.takes_batches and _is_light(self._env)

        def answer(questions: list[Question]) -> Any:
            check()
            return cast(Actor, policy).together(questions) if batched else [policy(*questions[0])]

        workers = min(self.workers, episodes)
        size = min(BATCH, math.ceil(episodes / workers)) if batched and self._name else 1
        all_seeds = [seeds.derive(seed, "evaluation", i) for i in range(episodes)]
        groups = [tuple(all_seeds[i : i + size]) for i in range(0, episodes, size)]
        view = self._env.layout, self._env.cameras, self._env.history
        recipe = str(self._name), view, self._env.sparse_rewards
        if workers <= 1:
            play = _player(*recipe, self._env)
            return [episode for group in groups for episode in play(group, answer)]
        self._pool = self._pool or Workers(workers, _player, *recipe)
        results = dict(self._pool.run(groups, answer))
        return [episode for group in groups for episode in results[group]]

    def close(self) -> None:
        if self._pool:
            self._pool.close()


def summarize(episodes: list[Episode], reference: list[float] | None = None) -> dict[str, float]:
    """`reference` holds the returns whose normalised scores are 0 and 100."""
    summary = {
        "return": np.mean([episode.rewards.sum() for episode in episodes]),
        "length": np.mean([len(episode.rewards) for episode in episodes]),
    }
    if any(episode.success is not None for episode in episodes):
        summary["success"] = np.mean([episode.success or 0.0 for episode in episodes])
    if any(episode.success_once is not None for episode in episodes):
        summary["success_once"] = np.mean([episode.success_once or 0.0 for episode in episodes])
    if reference:
        summary["normalized_score"] = 100 * (summary["return"] - reference[0]) / np.ptp(reference)
    return {name: float(value) for name, value in summary.items()}


def _player(
    name: str, view: tuple, sparse_rewards: bool, *given: Env
) -> Callable[[tuple[int, ...], Ask], list[Episode]]:
    """Plays a group of seeds together, in the `given` environments and as many more as it needs."""
    envs = list(given)

    def play(group: tuple[int, ...], ask: Ask) -> list[Episode]:
        while len(envs) < len(group):
            envs.append(make_env(name).seen_as(*view))
            envs[-1].sparse_rewards = sparse_rewards
        return play_together(envs[: len(group)], ask, group)

    return play


def _is_light(env: Env) -> bool:
    """Whether its copies are known to share nothing, and to step about as fast as a policy acts."""
    return type(env.unwrapped).__module__.startswith(("gymnasium.envs.", "ogbench.locomaze."))


def _affordable_workers() -> int:
    """Two more than the cores, since some always wait for an action, in half the free memory."""
    cores = hardware.usable_cores()
    return max(min(cores + 2, memory.available() // 2 // _WORKER_BYTES), 1) if cores > 1 else 1


def _uses_mujoco(env: Env) -> bool:
    modules = (cls.__module__ for cls in type(env.unwrapped).__mro__)
    return any("mujoco" in module or "ogbench" in module for module in modules)
