"""Scoring a policy over seeded episodes, in this process or in several."""

from collections.abc import Callable

import numpy as np

from floq_tf._src.envs.episodes import Episode, play
from floq_tf._src.envs.make import Env, make_env
from floq_tf._src.utils import hardware, memory, seeds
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

    def run(self, policy: Policy, episodes: int, seed: int) -> list[Episode]:
        episode_seeds = [seeds.derive(seed, "evaluation", i) for i in range(episodes)]
        if min(self.workers, episodes) <= 1:
            return [play(self._env, policy, episode_seed) for episode_seed in episode_seeds]
        view = self._env.layout, self._env.cameras, self._env.history
        self._pool = self._pool or Workers(
            min(self.workers, episodes), _player, self._name, view, self._env.sparse_rewards
        )
        results = dict(self._pool.run(episode_seeds, policy))
        return [results[episode_seed] for episode_seed in episode_seeds]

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


def _player(name: str, view: tuple, sparse_rewards: bool) -> Callable[[int, Ask], Episode]:
    env = make_env(name).seen_as(*view)
    env.sparse_rewards = sparse_rewards
    return lambda seed, ask: play(env, ask, seed)


def _affordable_workers() -> int:
    """Two more than the cores, since some always wait for an action, in half the free memory."""
    cores = hardware.usable_cores()
    return max(min(cores + 2, memory.available() // 2 // _WORKER_BYTES), 1) if cores > 1 else 1


def _uses_mujoco(env: Env) -> bool:
    modules = (cls.__module__ for cls in type(env.unwrapped).__mro__)
    return any("mujoco" in module or "ogbench" in module for module in modules)
