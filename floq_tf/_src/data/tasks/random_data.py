"""A dataset of random actions, for an environment that has no log."""

from typing import Any

import numpy as np

from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.envs.episodes import Episode, play
from floq_tf._src.envs.make import Env
from floq_tf._src.utils import seeds
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.observations import batched


def random_dataset(env: Env, episodes: int) -> Dataset:
    """Episodes of uniform random actions: the same ones whatever the run's seed."""
    box: Any = env.action_space
    if not box.is_bounded():
        raise InputError("Task.random_episodes needs an environment with bounded actions.")
    random = np.random.default_rng(0)

    def policy(*_: Any) -> np.ndarray:
        shape = 100, *box.shape
        if env.is_whole.all():
            return np.asarray(random.integers(box.low, box.high, shape, endpoint=True), np.float32)
        return env.nearest(random.uniform(box.low, box.high, shape).astype(np.float32))

    played = [play(env, policy, seeds.derive(0, "random data", i)) for i in range(episodes)]
    last = [np.arange(len(one.rewards)) == len(one.rewards) - 1 for one in played]
    seen = [_observations(one, env) for one in played]
    columns = {
        f"{role}/{key}".rstrip("/"): [episode[key][rows] for episode in seen]
        for role, rows in (("observations", slice(-1)), ("next_observations", slice(1, None)))
        for key in seen[0]
    }
    columns |= {
        "actions": [one.actions for one in played],
        "rewards": [one.rewards for one in played],
        "terminals": [end & one.terminated for end, one in zip(last, played, strict=True)],
        "timeouts": last,
    }
    arrays = {key: np.concatenate(parts) for key, parts in columns.items()}
    return Dataset.simulated(arrays, "the random episodes")


def _observations(episode: Episode, env: Env) -> dict[str, np.ndarray]:
    """By key. Only a dict with images needs any."""
    vectors, images = batched(episode.observations)
    if not env.cameras:
        return {"": vectors}
    widths = dict(env.layout or ())
    columns = np.split(vectors, np.cumsum([*widths.values()], dtype=int), axis=1)
    return dict(zip([*dict(env.cameras), *widths], [*images, *columns], strict=False))
