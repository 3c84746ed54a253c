"""Training and exporting from Python, without gin."""

import contextlib
import copy
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from floq_tf._src.data.replay.settings import Replay
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.data.tasks.task import Data, Task
from floq_tf._src.envs.make import Env
from floq_tf._src.serving import devices, export
from floq_tf._src.serving.runtimes import OPSETS, RUNTIMES
from floq_tf._src.training import checkpoints, launch, resume
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.callbacks import AnyCallback, checked
from floq_tf._src.training.config import WARM_UP_EPISODES, Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.training.saver import SavedAndFailed
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.files import PathLike


def fit(
    agent: Agent,
    dataset: Dataset | None,
    steps: int,
    *,
    env: str | gymnasium.Env | Callable[[], gymnasium.Env] | None = None,
    root_dir: PathLike | None = None,
    action_low: float | Sequence[float] | np.ndarray | None = None,
    action_high: float | Sequence[float] | np.ndarray | None = None,
    validation_fraction: float = 0.05,
    replay: Replay | None = None,
    sparse_rewards: bool | None = None,
    init_from: PathLike | Agent | None = None,
    policy_from: PathLike | None = None,
    callbacks: Sequence[AnyCallback] = (),
    check_observations: bool = True,
    **schedule: Any,
) -> list[dict[str, Any]]:
    """Trains `agent` in place for `steps` more offline updates, and then for any online steps.

    The agent keeps its compiled step, so another call with the same data compiles nothing.

    Args:
      agent: new, or trained before. It then keeps the bounds and normalisation of its first data.
      dataset: the transitions to learn from. To learn online from nothing, pass None and
        `steps=0`: ten episodes of random actions take its place.
      steps: offline updates to add to `agent.step`. It may be 0 if there are `online_steps`.
      env: for evaluation, fine-tuning and action bounds. An id, an environment, or a function
        that makes one. Fine-tuning with evaluation takes two, so an id or a function.
      root_dir: keeps a run folder there, with exports. A new agent resumes the run that it holds.
      action_low: one number, or one for each dimension. By default the environment's, or else the
        data's.
      action_high: as `action_low`.
      validation_fraction: the share of episodes held out for validation losses.
      replay: where the dataset is kept, and how online data joins it.
      sparse_rewards: replaces the rewards, in the data and in `env`, by -1 for each step and 0 for
        the one that ends the task. By default as the agent was trained, and False for a new one.
      init_from: a run folder, one of its checkpoint files or a trained agent, whose weights a new
        agent starts from. The data and the settings may be new: see docs/runs.md#warm-starts.
      policy_from: a run folder whose `ClonedFlowPolicy` a new agent takes as it is, so that only
        the critic is trained.
      callbacks: instances of `Callback`, which see each logged row and may stop training. Keras's
        own work too, with each logged row as an epoch: see docs/keras.md.
      check_observations: refuses an `env` whose observations are plainly not the data's.
      **schedule: any other `Schedule` setting, such as `online_steps`. Here `log_interval` is
        1000, `eval_episodes` 10 and `eval_workers` 1 by default.

    Returns:
      The logged rows of metrics, each a dict with its `step`: see docs/metrics.md.

    >>> observations, actions = np.random.default_rng(0).uniform(-1, 1, (2, 500, 1))
    >>> dataset = floq_tf.Dataset(
    ...     observations=observations, actions=actions, rewards=-np.abs(actions - observations),
    ...     terminals=np.ones(500),
    ... )
    >>> agent = floq_tf.Agent(
    ...     critic=floq_tf.MonolithicCritic(hidden=(16,)), policy=floq_tf.FlowPolicy(hidden=(16,))
    ... )
    >>> [row["step"] for row in floq_tf.fit(agent, dataset, 20, log_interval=10)]
    [10, 20]
    """
    is_only_online = bool(not steps and schedule.get("online_steps"))
    if not (isinstance(dataset, Dataset) or (dataset is None and is_only_online)):
        raise InputError(
            "dataset must be a floq_tf.Dataset: see Dataset(...) and Dataset.load(...). It may be "
            "None only with steps=0 and online_steps."
        )
    allowed = set(vars(Schedule())) - {"offline_steps"}
    if unknown := set(schedule) - allowed:
        raise InputError(
            f"fit has no argument {min(unknown)!r}. The schedule's are {sorted(allowed)}."
        )
    if steps <= 0 and not is_only_online:
        raise InputError(f"steps must be positive, not {steps}, or 0 if there are online_steps.")
    # Worker processes would import the caller's script again.
    defaults: dict[str, Any] = {"log_interval": 1000, "eval_episodes": 10, "eval_workers": 1}
    plan = Schedule(offline_steps=agent.step + steps, **defaults | schedule)
    if not steps and root_dir is not None:
        plan = resume.stay_online(RunFolder(root_dir), plan)
    if isinstance(env, gymnasium.Env) and plan.online_steps and plan.eval_episodes:
        raise InputError(
            "Fine-tuning and evaluation each need an environment: pass an id or a function that "
            "makes one, or eval_episodes=0."
        )
    if sparse_rewards is None:
        sparse_rewards = bool(agent.step) and agent.model.spec.sparse_rewards
    task = Task(
        sparse_rewards=sparse_rewards,
        env_name=env if isinstance(env, str) else None,
        action_low=np.asarray(action_low).tolist(),
        action_high=np.asarray(action_high).tolist(),
        validation_fraction=validation_fraction,
        check_observations=check_observations,
    )

    def new_env() -> Env:
        if isinstance(env, gymnasium.Env) or not callable(env):
            return _Borrowed(env, "the environment")  # type: ignore[arg-type]
        return Env(env(), "the environment")

    def load_data(env: Env | None, earlier: dict | None) -> Data:
        if dataset is None:
            return task.load(env, config.ogbench, earlier)
        # Training takes the copy's arrays away, and leaves the caller's.
        return task.split(copy.copy(dataset), {"origin": "Python"}, env, earlier)

    if agent.was_given_weights and init_from is None and policy_from is None:
        init_from = copy.deepcopy(agent)
    config = Config(agent, task, schedule=plan, replay=replay or Replay())
    task.random_episodes = WARM_UP_EPISODES if dataset is None else 0
    with contextlib.ExitStack() as stack:
        try:
            return launch.train(
                config,
                RunFolder(root_dir or stack.enter_context(tempfile.TemporaryDirectory())),
                load_data=load_data,
                new_env=None if env is None or isinstance(env, str) else new_env,
                export=root_dir is not None,
                init_from=init_from,
                policy_from=policy_from,
                callbacks=checked(callbacks),
                is_temporary=root_dir is None,
            )
        except SavedAndFailed as failure:
            raise failure.__cause__ or failure from None  # The caller's own, as it was raised.


def export_models(
    agent: Agent, root_dir: PathLike, format: str = "savedmodel", opset: int | None = None
) -> dict[str, Path]:
    """Exports the agent for serving: see export/README.md.

    Args:
      agent: trained.
      root_dir: the models go to `export/` in this folder.
      format: 'savedmodel' writes `<model>/<step>/`, and names that step in `models.config`.
        'litert' and 'onnx' write `<format>/<step>/<model>.tflite` or `.onnx`.
      opset: ONNX's version of its operators, from 13 on, for an older runtime. By default 18.

    Returns:
      The path of each model, by its name.

    >>> sorted(floq_tf.export_models(agent, "my_run"))  # The agent of `fit`'s example.
    ['best_of_n', 'critic', 'policy']
    """
    checkpoints.state_of(agent.model)  # It refuses weights that have diverged.
    if opset is not None and (format != "onnx" or opset not in OPSETS):
        raise InputError(f"An opset goes with the format onnx, and is {OPSETS[0]} to {OPSETS[-1]}.")
    if format == "savedmodel":
        return export.export_models(agent.model, RunFolder(root_dir).export)
    if format not in RUNTIMES:
        raise InputError(f"format must be one of {['savedmodel', *RUNTIMES]}, not {format!r}.")
    return devices.export_files(agent.model, RunFolder(root_dir).export, format, opset)


class _Borrowed(Env):
    def close(self) -> None:
        """Leaves the caller's environment open."""
