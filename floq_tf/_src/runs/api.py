"""Training and exporting from Python, without gin."""

import contextlib
import copy
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from floq_tf._src.agents.agent import Agent
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.files import PathLike
from floq_tf._src.data.replay import Replay
from floq_tf._src.envs.make import Env
from floq_tf._src.runs import launch, resume
from floq_tf._src.runs.config import Config
from floq_tf._src.runs.folder import RunFolder
from floq_tf._src.runs.saver import SavedAndFailed
from floq_tf._src.runs.schedule import Schedule
from floq_tf._src.serving import devices, export
from floq_tf._src.serving.runtimes import RUNTIMES
from floq_tf._src.tasks.dataset import Dataset
from floq_tf._src.tasks.task import Task


def fit(
    agent: Agent,
    dataset: Dataset,
    steps: int,
    *,
    env: str | gymnasium.Env | Callable[[], gymnasium.Env] | None = None,
    root_dir: PathLike | None = None,
    action_low: float | Sequence[float] | np.ndarray | None = None,
    action_high: float | Sequence[float] | np.ndarray | None = None,
    validation_fraction: float = 0.05,
    replay: Replay | None = None,
    sparse_rewards: bool | None = None,
    policy_from: PathLike | None = None,
    **schedule: Any,
) -> list[dict[str, Any]]:
    """Trains `agent` in place for `steps` more offline updates, and returns the logged metrics.

    Args:
      agent: new, or trained before.
      dataset: the transitions to learn from.
      steps: offline updates to add to `agent.step`.
      env: for evaluation, fine-tuning and action bounds. An id, an environment, or a function
        that makes one. Fine-tuning with evaluation takes two, so an id or a function.
      root_dir: keeps a run folder there, with exports. A new agent resumes the run that it holds.
      action_low: with `action_high`, the bounds. By default the environment's, or the data's.
      action_high: see `action_low`.
      validation_fraction: the share of episodes held out for validation losses.
      replay: how online data joins the dataset.
      sparse_rewards: replaces the rewards, in the data and in `env`, by -1 for each step and 0 for
        the one that ends the task. By default as the agent was trained, and False for a new one.
      policy_from: a run folder whose `ClonedFlowPolicy` a new agent takes as it is, so that only
        the critic is trained.
      **schedule: any other `Schedule` setting, such as `online_steps` or `eval_episodes`.
    """
    if not isinstance(dataset, Dataset):
        raise InputError(
            "dataset must be a floq_tf.Dataset: see Dataset(...) and Dataset.load(...)."
        )
    allowed = set(vars(Schedule())) - {"offline_steps"}
    if unknown := set(schedule) - allowed:
        raise InputError(
            f"fit has no argument {min(unknown)!r}. The schedule's are {sorted(allowed)}."
        )
    if steps < 0 or not (steps or (agent.step and schedule.get("online_steps"))):
        raise InputError(
            f"steps must be positive, not {steps}, except to fine-tune a trained agent."
        )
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
    )

    def new_env() -> Env:
        if isinstance(env, gymnasium.Env):
            return _Borrowed(env, "the environment")
        assert callable(env)
        return Env(env(), "the environment")

    config = Config(agent, task, schedule=plan, replay=replay or Replay())
    with contextlib.ExitStack() as stack:
        try:
            return launch.train(
                config,
                RunFolder(root_dir or stack.enter_context(tempfile.TemporaryDirectory())),
                # Training takes the copy's arrays away, and leaves the caller's.
                load_data=lambda env, earlier: task.split(
                    copy.copy(dataset), {"origin": "Python"}, env, earlier
                ),
                new_env=None if env is None or isinstance(env, str) else new_env,
                export=root_dir is not None,
                policy_from=None if policy_from is None else RunFolder(policy_from),
            )
        except SavedAndFailed as failure:
            raise failure.__cause__ or failure from None  # The caller's own, as it was raised.


def export_models(agent: Agent, root_dir: PathLike, format: str = "savedmodel") -> dict[str, Path]:
    """Exports the agent under `root_dir/export/`, and returns the path of each model.

    'savedmodel' writes `<model>/<step>/`, and names that step in `models.config`. 'litert' and
    'onnx' write `<format>/<step>/<model>.tflite` or `.onnx`.
    """
    if format == "savedmodel":
        return export.export_models(agent.model, RunFolder(root_dir).export)
    if format not in RUNTIMES:
        raise InputError(f"format must be one of {['savedmodel', *RUNTIMES]}, not {format!r}.")
    return devices.export_files(agent.model, RunFolder(root_dir).export, format)


class _Borrowed(Env):
    def close(self) -> None:
        """Leaves the caller's environment open."""
