"""Saving an agent as a run folder, and loading one."""

import dataclasses
from typing import Any, Literal

from floq_tf._src.agents.agent import Agent
from floq_tf._src.config import Config
from floq_tf._src.data.task import Task
from floq_tf._src.errors import InputError
from floq_tf._src.files import PathLike
from floq_tf._src.training.checkpoints import Checkpoints, agent_state, restore_agent, same_agent
from floq_tf._src.training.run_folder import RunFolder, best_step
from floq_tf._src.training.schedule import Schedule


def save(agent: Agent, root_dir: PathLike) -> None:
    """Writes a trained agent as a run folder, which `load` and the commands can open.

    Saving to the same folder after more training adds a checkpoint. Nothing is overwritten.
    """
    agent.require_built()
    folder = RunFolder(root_dir)
    with folder.locked():
        checkpoints = Checkpoints(folder.checkpoints)
        if agent.step in checkpoints.steps() and same_agent(agent, checkpoints.read(agent.step)):
            return
        if folder.record.exists() and not (
            folder.read_record()["data"] is None
            and folder.read_spec() == agent.spec
            and Config.read(folder.config).agent.bindings() == agent.bindings()
            and agent.step > max(checkpoints.steps(), default=0)
        ):
            raise InputError(f"{folder.root} already holds another run. Pick a new folder.")
        schedule = Schedule(offline_steps=max(agent.step, 1))
        config = Config(agent, Task(env_name=agent.spec.env_name), schedule=schedule)
        folder.write(config.text(), agent.seed, agent.spec, data=None)
        checkpoints.save(agent_state(agent))


def load(root_dir: PathLike, step: int | Literal["latest", "best"] = "latest") -> Agent:
    """The agent of a run folder, at a checkpoint's step, its newest, or its best evaluation."""
    return load_with(root_dir, step)


def load_with(root_dir: PathLike, step: int | str, **best_of_n: Any) -> Agent:
    """`load`, with other BestOfN settings than the run's."""
    folder = RunFolder(root_dir)
    spec, checkpoints = folder.read_spec(), Checkpoints(folder.checkpoints)
    if step == "latest":
        state = checkpoints.read_newest()
    elif step == "best":
        best = best_step(
            [row for row in folder.read_metrics() if row["step"] in checkpoints.steps()]
        )
        if best is None:
            raise InputError(f"{folder.root} has no evaluated checkpoint, so none is the best.")
        state = checkpoints.read(best)
    elif str(step).isdigit():
        state = checkpoints.read(int(step))
    else:
        raise InputError(f"The step must be a number, 'latest' or 'best', not {step!r}.")
    if state is None:
        raise InputError(f"{folder.root} has no checkpoint yet.")
    agent = Config.read(folder.config).agent
    agent = dataclasses.replace(agent, best_of_n=dataclasses.replace(agent.best_of_n, **best_of_n))
    agent.build(spec)
    restore_agent(agent, state)
    return agent
