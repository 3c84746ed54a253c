"""Writes task 2 of scene and cube-single with noisy rewards, and with fewer episodes.

python docs/results/critics/write_data.py
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from floq_tf._src.data.tasks.ogbench_data import OGBench
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.envs.make import make_env

Arrays = dict[str, np.ndarray]


def episodes(arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Each row's episode, and the episodes with a success."""
    episode = (np.cumsum(arrays["terminals"]) - arrays["terminals"]).astype(int)
    return episode, np.unique(episode[arrays["masks"] == 0])


def variants(arrays: Arrays) -> Iterator[tuple[str, Arrays]]:
    """The noise is Gaussian, and drawn once for each row."""
    noise = np.random.default_rng(0).standard_normal(len(arrays["rewards"]), np.float32)
    for deviation in 1, 3, 9:
        yield f"noise-{deviation}", arrays | {"rewards": arrays["rewards"] + deviation * noise}
    episode, solved = episodes(arrays)
    for name, stride in ("quarter", 4), ("sixteenth", 16):
        # Successes are so rare in scene that a plain sixteenth would have none.
        kept = np.isin(episode, [*solved[::stride], *np.setdiff1d(episode, solved)[::stride]])
        yield name, {key: array[kept] for key, array in arrays.items()}


if __name__ == "__main__":
    for environment in "scene", "cube-single":
        task = Task(env_name=f"{environment}-play-singletask-task2-v0", sparse_rewards=True)
        data = task.load(make_env(task.env_name), OGBench()).training
        keys = "observations", "actions", "rewards", "masks", "next_observations"
        whole = {key: np.asarray(getattr(data, key)) for key in keys} | {"terminals": data.ends}
        (folder := Path("runs/data", environment)).mkdir(parents=True, exist_ok=True)
        for name, arrays in variants(whole):
            np.savez(folder / name, **arrays)
            total, solved = (len(np.unique(x)) for x in episodes(arrays))
            print(f"{folder / name}.npz: {total} episodes, {solved} with a success")
