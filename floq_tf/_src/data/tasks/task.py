"""From a task's settings to its data, ready to train on."""

import dataclasses
import functools
import logging
import os
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from floq_tf._src.data.readers import minari_datasets, sources
from floq_tf._src.data.tables.transitions import Autoreset
from floq_tf._src.data.tasks import ogbench_data, splitting
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.data.tasks.inspection import Bounds
from floq_tf._src.data.tasks.ogbench_data import OGBench
from floq_tf._src.data.tasks.random_data import random_dataset
from floq_tf._src.data.tasks.regeneration import in_cache, validation_path
from floq_tf._src.envs.make import Env, make_env
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.utils import files, gin_files, user_code
from floq_tf._src.utils.changes import ALWAYS, Rule
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.settings import CountOrZero, Fraction, Settings

log = logging.getLogger(__name__)

Source = dict[str, Any]
"""Where data came from, as run.json records it."""
Names = str | tuple[str, ...] | None


@dataclasses.dataclass
class Data:
    training: Dataset
    validation: Dataset | None
    source: Source

    @property
    def parts(self) -> list[Dataset]:
        return [self.training, self.validation] if self.validation else [self.training]

    @functools.cached_property
    def fingerprints(self) -> list[str]:
        return [part.fingerprint() for part in self.parts]


class Task(Settings):
    """What to learn, and from which data.

    Args:
      env_name: an OGBench single-task id, a Gymnasium id, or `module:Id`. With None it is a Minari
        dataset's own environment, or there are no rollouts.
      task_id: an OGBench task from 1 to 5. None is the one in `env_name`, or the environment's
        default.
      dataset: a file, a folder, a pattern, a Minari id, or a list of those. None is OGBench's data
        for `env_name`. See docs/own-data.md.
      columns: which columns play which part. With None they go by their usual names. See
        docs/own-data.md#columns.
      drop_incomplete: leaves out rows with an empty value, and splits their episodes there.
      time_axis: 0 for a log of arrays [T, N, ...] from N environments, and 1 for [N, T, ...].
      autoreset: how those were reset, in Gymnasium's terms. See docs/log-formats.md#two-readings.
      scaled_actions: whether the log's actions are scaled to [-1, 1], and so must be scaled back to
        the bounds. With None, its format decides.
      reward: a function that computes the rewards from the columns, as 'file.py:function' or
        'module:function'. See docs/own-data.md#your-own-reward.
      incumbent: a condition such as "mode == 'AUTO'" for the rows in which today's controller
        acted. Estimates compare a policy with those alone, and training uses all rows.
      test_moves: such a condition for the rows in which a test moved an action, whatever the plant
        was doing. See docs/control.md#what-counts-as-evidence.
      random_episodes: without a dataset, collects this many episodes of uniform random actions.
        They are the same for every seed.
      sparse_rewards: replaces the rewards by -1 until the task ends, in the data and in the
        environment. See docs/presets.md#sparse-rewards.
      deterministic: declares that an observation and an action decide the next observation and
        the reward, so that presets may use hindsight. None is True for OGBench's own data, apart
        from the teleport mazes. See docs/presets.md#hindsight.
      validation_fraction: the share of episodes, the last ones, that is held out unless OGBench has
        a validation file. Of a log that never stops, it is the last segment.
      action_low: one number, or one for each dimension. None is the environment's bound, or else
        the data's.
      action_high: as `action_low`.
      check_observations: refuses an environment whose observations are plainly not the data's. See
        docs/own-data.md#your-environment.
    """

    env_name: Annotated[str | None, Rule("from None", lambda old, new, done: old is None)] = None
    task_id: Annotated[int, pydantic.Field(ge=1, le=5)] | None = None
    dataset: Annotated[Names, ALWAYS] = None  # The data may move, but not change.
    columns: Annotated[dict[str, Names] | None, ALWAYS] = None
    drop_incomplete: Annotated[bool, ALWAYS] = False
    time_axis: Annotated[Literal[0, 1] | None, ALWAYS] = None
    autoreset: Annotated[Autoreset, ALWAYS] = None
    scaled_actions: Annotated[bool | None, ALWAYS] = None
    reward: Annotated[str | None, ALWAYS] = None
    incumbent: Annotated[str | None, ALWAYS] = None
    test_moves: Annotated[str | None, ALWAYS] = None
    random_episodes: CountOrZero = 0
    sparse_rewards: bool = False
    deterministic: Annotated[bool | None, ALWAYS] = None
    validation_fraction: Fraction = 0.05
    action_low: Bounds = None
    action_high: Bounds = None
    check_observations: Annotated[bool, ALWAYS] = True

    @classmethod
    def of_gin(cls) -> "Task":
        """The task that gin describes. Bindings in the scopes that hold for it then take effect."""
        gin_files.take_defaults_from(gin_files.build(cls).scopes())
        return gin_files.build(cls)

    def scopes(self) -> list[str]:
        """Those of gin's scopes that hold for this task. 'stochastic' means that it may be."""
        ogbench_id, is_deterministic = OGBenchId.parse(self.env_name), self.deterministic
        if is_deterministic is None:  # Another file's rewards may be noisy, even in OGBench.
            is_deterministic = bool(ogbench_id and ogbench_id.is_deterministic and not self.dataset)
        return ["ogbench"] * bool(ogbench_id) + [
            "deterministic" if is_deterministic else "stochastic"
        ]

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

    def simulator(self, for_evaluation: bool = True) -> str | None:
        """`environment`, or that of a Minari dataset where it is the same or none is named."""
        named = self.environment
        if not minari_datasets.is_minari(self.dataset):
            return named
        if not (own := minari_datasets.environment(str(self.dataset), for_evaluation)):
            return named
        if named:
            same = own.split()[0].rpartition(":")[2] == named.rpartition(":")[2]
            return " ".join([named, *own.split(maxsplit=1)[1:]]) if same else named
        try:
            with user_code.named_by(str(self.dataset)):
                make_env(own).close()
        except user_code.Untrusted:
            raise
        except InputError as error:
            log.warning("There will be no rollouts. %s", error.message.splitlines()[0])
            return None
        log.info("The environment is the dataset's own: %s", own)
        return own

    def read_logs(self, needs_rewards: bool = True) -> Dataset:
        reward = user_code.function(self.reward, "Task.reward") if self.reward else None
        table = sources.table(
            self.dataset, self.columns, needs_rewards and not reward, self.time_axis
        )
        return Dataset.of_table(
            table, self.drop_incomplete, reward, self.incumbent, self.autoreset,
            self.scaled_actions, self.test_moves,
        )  # fmt: skip

    @property
    def has_source(self) -> bool:
        return bool(self.dataset or OGBenchId.parse(self.env_name) or self.random_episodes)

    def check_source(self) -> None:
        if not (self.has_source and (self.dataset or self.env_name)):
            raise InputError(
                f"There is no data to train on{f' for {self.env_name}' if self.env_name else ''}. "
                "Name a task, as in --gin_file=gin/quickstart.gin, or set Task.dataset."
            )

    def load(self, env: Env | None, ogbench: OGBench, earlier: Source | None = None) -> Data:
        """A resumed run passes its `earlier` source, and gets the same file and the same split."""
        earlier = earlier or {}
        if minari_datasets.is_minari(self.dataset):
            dataset, source = self.read_logs(), {"origin": "Minari", "path": self.dataset}
        elif self.dataset and isinstance(self.dataset, tuple):
            dataset, source = self.read_logs(), {"origin": "files", "paths": self.dataset}
        elif env and self.random_episodes and not self.dataset:
            dataset, source = (
                random_dataset(env, self.random_episodes),
                {"origin": "random actions"},
            )
        else:
            path, source = self._find_file(ogbench, earlier)
            task = OGBenchId.parse(self.environment)
            if env and task and (not self.dataset or ogbench_data.is_unlabelled(path)):
                dataset = ogbench_data.load(path, task, env)
                if validation_path(path).is_file() and not earlier.get("held_out_episodes"):
                    validation = ogbench_data.load(validation_path(path), task, env)
                    return self.data(dataset, validation, source | {"held_out_episodes": 0})
            else:
                dataset = self.read_logs()
        if ".py:" in (self.reward or ""):  # So that it is found from another working directory.
            source = source | {"reward": os.path.abspath(files.expand(str(self.reward)))}
        return self.split(dataset, source, env, earlier)

    def _find_file(self, ogbench: OGBench, earlier: Source) -> tuple[Path, Source]:
        if self.dataset:
            path = Path(os.path.abspath(files.expand(str(self.dataset))))  # "." has no name.
            return path, ogbench.describe(path, "file")
        recorded = Path(earlier.get("path", ""))
        for path in recorded, in_cache(recorded.parent.name, recorded.name):  # The cache may move.
            if path.is_file():
                return path, earlier | ogbench.describe(path, earlier["origin"])
        task = OGBenchId.parse(self.environment)
        assert task is not None, "check_source comes first"
        return ogbench.find(task)

    def split(
        self, dataset: Dataset, source: Source, env: Env | None, earlier: Source | None
    ) -> Data:
        dataset.unscale_actions(*self._bounds(env))
        earlier, fraction = earlier or {}, self.validation_fraction
        held, cut = earlier.get("held_out_episodes"), earlier.get("cut_at")
        if held is None:
            cut = None if env else splitting.row_to_cut(dataset, fraction)
        if cut and cut < len(dataset):
            splitting.cut(dataset, cut)
            source = source | {"cut_at": cut}
        if held is None or held >= dataset.num_episodes:
            held = splitting.episodes_to_hold_out(dataset, fraction, at_least=int(env is None))
        validation = splitting.hold_out(dataset, held) if held else None
        return self.data(dataset, validation, source | {"held_out_episodes": held})

    def data(self, training: Dataset, validation: Dataset | None, source: Source) -> Data:
        """With this task's rewards."""
        data = Data(training, validation, source)
        if self.sparse_rewards and training.masks.all():
            log.warning(
                "The task never ends in the data, so with Task.sparse_rewards every reward is -1. "
                "Mark the steps that reach the goal in `terminals` or `masks`."
            )
        for part in data.parts if self.sparse_rewards else ():
            part.rewards = np.where(part.masks == 0, 0, -1).astype(np.float32)
        return data

    def _bounds(self, env: Env | None) -> list[Any]:
        """The low and the high one, from the settings or the environment, or else infinite."""
        own = {"low": self.action_low, "high": self.action_high}
        box = env and env.action_space
        return [getattr(box, side, np.inf) if x is None else x for side, x in own.items()]
