"""Decides whether a command continues the run in its folder, and from where."""

import dataclasses

from floq_tf._src.config import Config
from floq_tf._src.errors import InputError
from floq_tf._src.training.checkpoints import Checkpoints, State
from floq_tf._src.training.run_folder import RunFolder, shapes_training
from floq_tf._src.training.schedule import Schedule


def find_state(folder: RunFolder, config: Config) -> State | None:
    """The checkpoint to resume from, or None to start at step 0."""
    if not folder.record.exists():
        return None
    has_data = folder.read_record()["data"] is not None  # Not so after floq_tf.save.
    state = Checkpoints(folder.checkpoints).read_newest()
    if state is None and not folder.read_metrics():
        return None  # An earlier attempt got nowhere, so it binds no one.
    if state is None and folder.export.exists():
        raise InputError(f"{folder.root} has results but no checkpoint. Pick a new --root_dir.")

    step = int(state["step"]) if state else 0
    saved = Config.read(folder.config)
    online = step > saved.schedule.offline_steps
    old, new = saved.bindings(), config.bindings()
    fixed = [name for name in old if name in new and shapes_training(name, online)]
    if not has_data:
        fixed = [name for name in fixed if not name.startswith("Task.")]
    if saved.task.env_name is None:  # A run without an environment may gain one.
        fixed = [name for name in fixed if name != "Task.env_name"]
    if online or step > config.schedule.offline_steps:
        fixed.append("Schedule.offline_steps")
    if step > config.schedule.total_steps:
        fixed.append("Schedule.online_steps")
    differences = [f"  {k} = {new[k]}, but the run has {old[k]}" for k in fixed if old[k] != new[k]]
    if differences:
        heading = f"This config does not fit the run in {folder.root}, now at step {step}:"
        advice = "Use the run's values to continue it, or another --root_dir to start a new one."
        raise InputError("\n".join([heading, *differences, advice]))
    return state


def stay_online(folder: RunFolder, schedule: Schedule) -> Schedule:
    """The same last step, but a run that is online already goes on so, with its replay."""
    if not folder.config.exists():
        return schedule
    offline = min(Config.read(folder.config).schedule.offline_steps, schedule.offline_steps)
    return dataclasses.replace(
        schedule, offline_steps=offline, online_steps=schedule.total_steps - offline
    )


def check_data(folder: RunFolder, fingerprint: str) -> None:
    saved = folder.read_record()["data"]
    if saved and saved["fingerprint"] != fingerprint:
        raise InputError(
            f"The data is not what the run in {folder.root} was trained on: its fingerprint "
            f"differs from that of {saved.get('path', saved['origin'])} ({saved['transitions']:,} "
            "transitions). Restore that data, or use another --root_dir."
        )
