"""Decides, once, whether a config continues the run in its folder, and from where."""

import dataclasses
from typing import Any

from floq_tf._src.training import bindings
from floq_tf._src.training.checkpoints import Checkpoints, State
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import Row, RunFolder
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.utils import changes, migrate
from floq_tf._src.utils.errors import InputError


@dataclasses.dataclass
class ResumeState:
    """What a run goes on from. A new run has none of it."""

    state: State | None = None
    data: dict[str, Any] | None = None  # As in run.json.
    rows: list[Row] = dataclasses.field(default_factory=list)
    history: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    core_seconds: float | None = 0.0  # None for a run that began before they were recorded.
    # As in run.json: where its `policy` came from, or all its weights (`init_from`).
    origins: dict[str, Any] = dataclasses.field(default_factory=dict)
    is_rescored: bool = False  # The agent now acts, or is scored, in another way.


def find(folder: RunFolder, config: Config, evaluates: bool) -> ResumeState:
    """It only reads, so a config that is refused leaves the folder as it was."""
    state = Checkpoints(folder.checkpoints).read_newest()
    rows = folder.read_metrics()
    if state is None and not rows:
        return ResumeState()  # If there was an earlier attempt it got nowhere, so it binds no one.
    if state is None and folder.export.exists():
        raise InputError(f"{folder.root} has results but no checkpoint. Pick a new --root_dir.")
    step = int(state["step"]) if state else 0
    changed = check_settings(folder, config, step)
    if state is None:
        return ResumeState()

    rows = [row for row in rows if row["step"] <= step]
    record = folder.read_record()
    history = record.get("history", [])
    for entry in history:  # A crash may have taken the run back to before a change.
        entry["step"] = min(entry["step"], step)
        if "scores_from" in entry:
            entry["scores_from"] = min(entry["scores_from"], step + 1)
    origins: dict[str, Any] = {key: record[key] for key in ("policy", "init_from") if key in record}
    cloning = record.get("policy", {}).get("core_seconds", 0.0)
    seconds = core_seconds(rows, step, cloning)

    entry = {"step": step, "changed": changed}
    entries = config.entries()
    if rescored := any(changes.SCORING in entries[name].marks for name in changed):
        entry["scores_from"] = step + 1
    due = evaluates and config.schedule.is_due(step, config.schedule.eval_interval)
    if due and rows and rows[-1]["step"] == step:
        if rescored:  # Without its row the step is evaluated again.
            entry |= {"scores_from": step, "replaced_row": rows.pop()}
        elif "evaluation/return" not in rows[-1]:
            rows.pop()
    return ResumeState(
        state, record["data"], rows, history + [entry] * bool(changed), seconds, origins, rescored
    )


def kept_settings(folder: RunFolder, config: Config, text: str | None = None) -> bindings.Bindings:
    """What `config` must take from the folder's run, or from its config `text`, to go on."""
    if not (folder.has_begun() and migrate.began_earlier(folder.read_record())):
        return {}
    asked = {name: x for name, x in config.bindings().items() if name not in config.named}
    saved = bindings.parse(text or folder.trained_config())
    return migrate.kept_settings(saved, asked)


def check_settings(folder: RunFolder, config: Config, step: int) -> dict[str, list[str]]:
    """The old and new value of each setting that changes, if the run at `step` allows them all."""
    saved = Config.of_run(folder)
    if folder.read_record()["data"] is None:  # From floq_tf.save, which knows no task.
        saved.task = config.task
    old, new = saved.entries(), config.entries()
    advice = "Use the run's values to continue it, or another --root_dir to start a new one.\n"
    advice += _warm_start(folder)
    changed = changes.check(
        old, new, saved.schedule.progress(step), f"the run in {folder.root}", advice
    )
    return {name: [old[name].text, new[name].text] for name in changed}


def check_data(folder: RunFolder, resumed: ResumeState, data: dict[str, Any]) -> None:
    """`data` is as run.json records it. Older runs have no fingerprint of the held-out rows."""
    keys = "fingerprint", "validation_fingerprint"
    if (saved := resumed.data) and any(saved.get(key, data[key]) != data[key] for key in keys):
        raise InputError(
            f"The data is not what the run in {folder.root} was trained on: its fingerprint "
            f"differs from that of {saved.get('path', saved['origin'])} ({saved['transitions']:,} "
            f"transitions). Restore that data, or use another --root_dir. {_warm_start(folder)}"
            + migrate.why_data_differs(folder.read_record())
        )


def stay_online(folder: RunFolder, schedule: Schedule) -> Schedule:
    """The same last step, but a run that is online already goes on so, with its replay."""
    if not folder.record.exists():
        return schedule
    saved = Config.of_run(folder).schedule
    offline = min(saved.offline_steps, schedule.offline_steps)
    return schedule.copy(offline_steps=offline, online_steps=schedule.total_steps - offline)


def _warm_start(folder: RunFolder) -> str:
    return f"With --init_from={folder.root}, the new run starts from this one's weights."


def core_seconds(rows: list[Row], step: int, cloning: float | None) -> float | None:
    """Those of the last row, and of the steps from there to the checkpoint at the same rate."""
    times = [(0, cloning), *((row["step"], row.get("time/core_seconds")) for row in rows)][-2:]
    (first, before), (last, seconds) = times[0], times[-1]
    if before is None or seconds is None or first == last:
        return seconds
    return seconds + (step - last) * (seconds - before) / (last - first)
