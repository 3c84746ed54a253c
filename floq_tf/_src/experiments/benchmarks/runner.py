"""Gives each measurement a process of its own, so that memory and start-up time are its own."""

import contextlib
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from floq_tf._src.data.tasks.task import Task
from floq_tf._src.envs.make import Env, make_env
from floq_tf._src.experiments.benchmarks import startup
from floq_tf._src.utils import cli, user_code
from floq_tf._src.utils.processes import Ask, Workers

EPISODE_LENGTH = 1000


def run(measure: str, files: list[str], bindings: list[str], repeats: int) -> dict[str, Any]:
    if measure == "startup":
        return startup.seconds(files, bindings)
    with contextlib.closing(Workers(1, _measure_worker)) as worker:
        ((_, row),) = worker.run([(measure, files, bindings, repeats)])
    return row


@contextlib.contextmanager
def random_data(task: Task, transitions: int) -> Iterator[list[str]]:
    """The bindings that put so many random transitions, if any, in the place of a task's data."""
    if not (task.environment and transitions):
        yield []
        return
    with tempfile.TemporaryDirectory() as folder:
        write_random_data(Path(folder, "random.npz"), make_env(task.environment), transitions)
        yield [
            f"Task.dataset={folder}/random.npz",
            "Task.validation_fraction=0",
            f"Task.deterministic={'deterministic' in task.scopes()}",  # It decides the presets.
        ]


def write_random_data(path: Path, env: Env, transitions: int) -> None:
    """An .npz of the environment's widths, written in pieces to keep this process small."""
    random, box = np.random.default_rng(0), env.action_space
    rows = EPISODE_LENGTH + 1  # An episode's last row only supplies a next observation.
    vectors = env.layout or [("", env.observation_size)] * bool(env.observation_size)
    seen: dict = {key: random.standard_normal((rows, width), np.float32) for key, width in vectors}
    seen |= {key: random.integers(256, size=(rows, *x), dtype=np.uint8) for key, x in env.cameras}
    episode = {
        **{f"observations/{key}".rstrip("/"): array for key, array in seen.items()},
        "actions": np.array([box.sample() for _ in range(rows)]),
        "rewards": -random.random(rows, np.float32),
        "timeouts": np.arange(rows) == EPISODE_LENGTH,
    }
    episodes = -(-transitions // EPISODE_LENGTH)
    with zipfile.ZipFile(path, "w") as archive:
        for key, array in episode.items():
            header = {
                "descr": array.dtype.str,
                "fortran_order": False,
                "shape": (episodes * rows, *array.shape[1:]),
            }
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array_header_1_0(file, header)
                for _ in range(episodes):
                    file.write(array.tobytes())


def _measure_worker() -> Callable[[tuple, Ask], dict[str, Any]]:
    cli.start_tensorflow()
    from floq_tf._src.experiments.benchmarks import measures
    from floq_tf._src.training.config import Config

    def job(task: tuple, ask: Ask) -> dict[str, Any]:
        measure, files, bindings, repeats = task
        with user_code.trusting(True):  # The command has parsed these files before.
            config = Config.parse(files, bindings)
        return getattr(measures, measure)(config, repeats)

    return job
