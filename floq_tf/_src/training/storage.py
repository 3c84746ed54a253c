"""Saving an agent as a run folder, and loading one."""

import contextlib
import logging
from typing import Any, Literal

from floq_tf._src.data.tasks.task import Task
from floq_tf._src.models.model import Model
from floq_tf._src.training import estimates
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.checkpoints import Checkpoints, holds, state_of
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder, best_steps
from floq_tf._src.training.monitor import divergence
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.utils import changes, files, user_code
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.files import PathLike

log = logging.getLogger(__name__)


def save(agent: Agent, root_dir: PathLike) -> None:
    """Writes a trained agent as a run folder, which `load` and the commands can open.

    Saving to the same folder after more training adds a checkpoint. Nothing is overwritten.

    Args:
      agent: trained.
      root_dir: a new folder, or one that this agent was saved to before.

    >>> floq_tf.save(agent, "my_run")  # The agent of `fit`'s example.
    """
    model, folder = agent.model, RunFolder(root_dir)
    schedule = Schedule(offline_steps=max(agent.step, 1))
    task = Task(env_name=model.spec.env_name, sparse_rewards=model.spec.sparse_rewards)
    config = Config(agent, task, schedule=schedule).text()
    with folder.locked():
        checkpoints = Checkpoints(folder.checkpoints)
        if folder.record.exists():
            steps, trained_here = checkpoints.steps(), folder.read_record()["data"] is not None
            spec = folder.read_spec().holding_rewards(model.spec.reward_min, model.spec.reward_max)
            has_it = agent.step in steps and holds(checkpoints.read(agent.step), model)
            is_later = agent.step > max(steps, default=0) and spec == model.spec
            if not has_it and (trained_here or not is_later):
                raise InputError(f"{folder.root} already holds another run. Pick a new folder.")
            changed = _changes(folder, agent, agent.step, "Pick a new folder.")
            if has_it and not changed:
                return
            if trained_here:  # Its scores would be credited to the new value.
                raise InputError(f"{folder.root} has another {changed[0]}. Pick a new folder.")
        folder.write(config, model.spec, seed=agent.seed, data=None)
        checkpoints.save(state_of(model))


def load(
    root_dir: PathLike, step: int | Literal["latest", "best"] = "latest", trust_code: bool = False
) -> Agent:
    """Reads the agent of a run folder.

    Args:
      root_dir: written by `save`, `fit` or `python -m floq_tf.train`.
      step: a checkpoint's step, 'latest', or 'best': by rollouts, or else by `estimate`.
      trust_code: imports the modules of any parts that are not ours. Without it, such a run opens
        only if your program has imported them. See docs/runs.md#someone-elses-run.

    Returns:
      The agent, which can act, be exported and train on.

    >>> floq_tf.save(agent, "my_run")  # The agent of `fit`'s example.
    >>> floq_tf.load("my_run").step == agent.step
    True
    """
    with user_code.trusting(trust_code):
        return load_with(root_dir, step)


def load_with(root_dir: PathLike, step: int | str, **best_of_n: Any) -> Agent:
    """`load`, with other BestOfN settings than the run's."""
    folder = RunFolder(root_dir)
    folder.read_record()  # For its errors.
    checkpoints = Checkpoints(folder.checkpoints)
    agent = Config.read(files.read_text(folder.config), folder.config).agent
    if step == "latest":
        state = checkpoints.read_newest()
    elif step == "best":
        state = checkpoints.read(_best_step(folder, checkpoints.steps(), agent))
    elif str(step).isdigit():
        state = checkpoints.read(int(step))
    else:
        raise InputError(f"The step must be a number, 'latest' or 'best', not {step!r}.")
    if state is None:
        raise InputError(f"{folder.root} has no checkpoint yet.")
    _changes(folder, agent, int(state["step"]), f"Undo that edit in {folder.config}.")
    agent.best_of_n = agent.best_of_n.copy(**best_of_n)
    with user_code.named_by(folder.root):  # A network may be a function's.
        agent.model = model = Model(agent, folder.read_spec(int(state["step"])))
    model.start_from(state, int(state["step"]))
    with contextlib.suppress(InputError):  # Damaged metrics must not keep the weights from loading.
        model.progress.divergence = divergence(model, folder.read_metrics())
    with contextlib.suppress(InputError):
        model.progress.estimate = estimates.verdict(folder, agent, agent.step)
    if model.progress.divergence:
        log.warning(model.progress.divergence)
    return agent


def _best_step(folder: RunFolder, kept: list[int], agent: Agent) -> int:
    """By rollouts if there were any, and else by estimates."""
    if best := best_steps(
        [[r for r in rows if r["step"] in kept] for rows in folder.read_scores()]
    ):
        return best[-1]
    if not (ranking := [one for one in estimates.read(folder, agent) if one.step in kept]):
        raise InputError(
            f"{folder.root} has no evaluated checkpoint, so none is the best. To rank them by "
            f"the logs: {estimates.command(folder)} --step=all"
        )
    unranked = sorted(set(kept) - {one.step for one in ranking})
    log.warning(
        "Step %d is the best by an estimate from logs, not by rollouts. %s%s", ranking[0].step,
        ranking[0].reason, f" Steps {unranked} have no estimate." * bool(unranked),
    )  # fmt: skip
    return ranking[0].step


def _changes(folder: RunFolder, agent: Agent, step: int, advice: str) -> list[str]:
    old, new = Config.of_run(folder).agent.entries(), agent.entries()
    return changes.check(old, new, changes.StepsDone(step), f"the run in {folder.root}", advice)
