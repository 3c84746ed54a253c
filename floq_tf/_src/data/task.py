"""From a task's settings to its data, ready to train on."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic

from floq_tf._src import seeds
from floq_tf._src.data import ogbench_data, readers
from floq_tf._src.data.dataset import Dataset
from floq_tf._src.data.inspection import Bounds
from floq_tf._src.data.ogbench_data import OGBench
from floq_tf._src.data.regeneration import validation_path
from floq_tf._src.envs.episodes import play
from floq_tf._src.envs.make import Env
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.errors import InputError
from floq_tf._src.settings import CountOrZero, Fraction, Settings, configurable


@dataclasses.dataclass
class Data:
    training: Dataset
    validation: Dataset | None
    source: dict[str, Any]  # For run.json.

    @property
    def parts(self) -> list[Dataset]:
        return [self.training, self.validation] if self.validation else [self.training]


@configurable
class Task(Settings):
    """What to learn, and from which data."""

    env_name: str | None = None  # An OGBench id, a Gymnasium id or 'module:Id'. None: no rollouts.
    task_id: Annotated[int, pydantic.Field(ge=1, le=5)] | None = None  # Of an OGBench environment.
    dataset: str | None = None  # A file, or a Minari id or folder. None: OGBench's own.
    random_episodes: CountOrZero = 0  # Without a dataset: collect so many from random actions.
    validation_fraction: Fraction = 0.05  # Of the episodes, if the data has no validation file.
    action_low: Bounds = None  # None: from the environment, or else from the data.
    action_high: Bounds = None

    @property
    def environment(self) -> str | None:
        """`env_name`, with `task_id` in it."""
        if self.task_id is None:
            return self.env_name
        if (ogbench_id := OGBenchId.parse(self.env_name)) is None:
            raise InputError(
                f"Task.task_id picks a task of OGBench, but {self.env_name!r} is not one."
            )
        return str(ogbench_id._replace(task=self.task_id))

    def check_source(self) -> None:
        if not (
            self.dataset
            or OGBenchId.parse(self.env_name)
            or (self.env_name and self.random_episodes)
        ):
            raise InputError(
                f"There is no data to train on{f' for {self.env_name}' if self.env_name else ''}. "
                "Name a task, as in --gin_file=gin/quickstart.gin, or set Task.dataset."
            )

    def load(self, env: Env | None, ogbench: OGBench) -> Data:
        ogbench_id = OGBenchId.parse(self.environment)
        if self.dataset:
            if readers.is_minari(self.dataset):
                return self.split(
                    Dataset.load(self.dataset), {"origin": "Minari", "path": self.dataset}, env
                )
            path = Path(self.dataset).expanduser()
            source = ogbench.describe(path, "file")
            if not (ogbench_id and ogbench_data.is_unlabelled(path)):
                return self.split(Dataset.load(path), source, env)
        elif env and self.random_episodes:
            return self.split(
                random_dataset(env, self.random_episodes), {"origin": "random actions"}, env
            )
        else:
            assert ogbench_id is not None, "check_source comes first"
            path, source = ogbench.find(ogbench_id)
        assert env is not None and ogbench_id is not None
        training = ogbench_data.load(path, ogbench_id, env)
        if validation_path(path).is_file():
            return Data(training, ogbench_data.load(validation_path(path), ogbench_id, env), source)
        return self.split(training, source, env)

    def split(self, dataset: Dataset, source: dict[str, Any], env: Env | None) -> Data:
        held = round(self.validation_fraction * dataset.num_episodes)
        if env is None and self.validation_fraction:
            held = max(held, 1)  # Validation losses are then the only sign of progress.
        held = min(held, dataset.num_episodes - 1)
        return Data(dataset, dataset.hold_out(held) if held else None, source)


def random_dataset(env: Env, episodes: int) -> Dataset:
    """Episodes of uniform random actions: the same ones whatever the run's seed."""
    box: Any = env.action_space
    if not box.is_bounded():
        raise InputError("Task.random_episodes needs an environment with bounded actions.")
    random = np.random.default_rng(0)

    def policy(*_: Any) -> np.ndarray:
        return random.uniform(box.low, box.high, (100, *box.shape)).astype(np.float32)

    played = [play(env, policy, seeds.derive(0, "random data", i)) for i in range(episodes)]
    last = [np.arange(len(one.rewards)) == len(one.rewards) - 1 for one in played]
    columns = {
        "observations": [one.observations[:-1] for one in played],
        "next_observations": [one.observations[1:] for one in played],
        "actions": [one.actions for one in played],
        "rewards": [one.rewards for one in played],
        "terminals": [end & one.terminated for end, one in zip(last, played, strict=True)],
        "timeouts": last,
    }
    arrays = {key: np.concatenate(parts) for key, parts in columns.items()}
    return Dataset.read(arrays, "the random episodes")
