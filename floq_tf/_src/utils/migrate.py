"""What earlier releases stored, as this one would have stored it. It rewrites no file.

Before a default changes, `_IMPLICIT` needs the value that runs had until then. Before one of our
gin files changes, `_REVISED` needs its old and its new value.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from floq_tf._src.utils import files, gin_syntax
from floq_tf._src.utils.spec import Layout, Spec, Transition

FORMAT_VERSION = 4
"""Of run folders."""

# Settings that some release did not record, with the values that its runs had.
_IMPLICIT = {
    "Agent": {
        "muon_rate": "None",
        "td_steps": "1",
        "focus": "0.0",
        "return_floor": "False",
        "max_gradient_norm": "None",
        "encoder": "None",
        "frame_stack": "1",
        "image_shift": "0",
        "tf32": "True",
        "pretraining": "None",
        "backup": "'policy'",
        "expectile": "0.9",
        "muon_weight_decay": "0.02",
        "muon_interval": "1",
        "policy_learning_rate": "None",
        "policy_muon_rate": "None",
        "history": "1",
        "max_action_change": "None",
        "keep_action_levels": "True",
        "floor_steps": "1",
        "optimizer": "None",
        "muon_scaled": "False",
        "fourier_columns": "()",
        "risk": "1.0",
    },
    "BestOfN": {"aggregation": "'mean'", "risk": "None"},
    "Plant": dict.fromkeys(("set_points", "unconfounded", "signs", "limits", "travel"), "None"),
    "Replay": {"storage": "'auto'"},
    "Task": {
        "columns": "None",
        "drop_incomplete": "False",
        "sparse_rewards": "False",
        "reward": "None",
        "incumbent": "None",
        "test_moves": "None",
        "deterministic": "None",
        "check_observations": "True",
        "time_axis": "None",
        "autoreset": "None",
        "scaled_actions": "False",
    },
    "FlowCritic": {
        "scaled_output": "False",
        "mirrored_starts": "False",
        "distill_from": "'flow'",
        "share_at_zero": "0.0",
    },
    "MonolithicCritic": {"scaled_output": "False"},
    "QuantileCritic": {"scaled_output": "False"},
    "FlowPolicy": {"residual_blocks": "0", "update_interval": "1"},
    "GaussianPolicy": {"residual_blocks": "0", "update_interval": "1", "beta": "0.0"},
    "ReBRACPolicy": {"residual_blocks": "0", "update_interval": "2", "reference_delay": "True"},
    **{f"{name}Policy": {"update_interval": "1"} for name in ("ClonedFlow", "DSRL", "SORL")},
}
# The same for classes that users derive their own from. Each is told by a setting that it has.
_INHERITED = {
    "huber_threshold": {"mean_quantiles": "None"},
    "hidden": {"network": "None"},
    "noise_coverage": {"prediction": "'velocity'", "distributional": "False"},
}
# A setting, what a default or one of our gin files gave it before format version 4, and what that
# gives it now. The last word must be in the environment's name.
_REVISED = (
    ("focus", "0.5", "0.0", ""),
    ("focus", "0.25", "0.0", ""),
    ("return_floor", "True", "False", ""),
    ("td_steps", "3", "1", ""),
    ("floor_steps", "1", "3", ""),
    ("chunk_length", "5", "1", ""),
    ("sparse_rewards", "True", "False", ""),
    ("scaled_actions", "False", "None", ""),
    ("num_steps", "4", "1", ""),
    ("beta", "0.0", "1.0", ""),
    ("muon_scaled", "False", "True", ""),
    ("muon_interval", "1", "4", ""),
    ("error", "'squared'", "'absolute'", ""),
    ("mean_quantiles", "None", "64", ""),
    ("distill_from", "'td_target'", "'flow'", ""),
    ("alpha", "30.0", "20.0", "humanoidmaze-large"),
    ("aggregation", "'pessimistic'", "'mean'", "humanoidmaze"),
)
_REMOVED = "OGBench.timeout", "OGBench.attempts"  # Neither bears on what a run does.


def config(text: str) -> str:
    """The text of a run's config.gin, followed by every value that its release left implicit."""
    stated, lines = gin_syntax.bindings(text), text.split("\n")
    for name in stated.keys() & _REMOVED:
        lines[stated[name].location.line_num - 1] = ""
    uses_muon = any(
        x.value is not None for x in stated.values() if x.arg_name.endswith("muon_rate")
    )
    for owner in dict.fromkeys([*(name.rpartition(".")[0] for name in stated), "Plant"]):
        implicit = dict(_IMPLICIT.get(owner.rpartition("/")[2], {}))
        if "muon_scaled" in implicit and not uses_muon:  # Then it does nothing.
            implicit["muon_scaled"] = "True"
        for own_setting, inherited in _INHERITED.items():
            implicit |= inherited if f"{owner}.{own_setting}" in stated else {}
        lines += [f"{owner}.{k} = {v}" for k, v in implicit.items() if f"{owner}.{k}" not in stated]
    return "\n".join(lines)


def gin_file(path: Path) -> str:
    """Its text. One that a run or a sweep wrote is completed, so that it still repeats that run."""
    beside = {"config.gin": "run.json", "sweep.gin": "sweep.json"}.get(path.name)
    text = files.read_text(path)
    return config(text) if beside and path.with_name(beside).is_file() else text


def record(stored: dict[str, Any]) -> dict[str, Any]:
    """The content of run.json."""
    return {"first_format_version": stored["format_version"]} | stored


def began_earlier(record: Mapping[str, Any]) -> bool:
    """Whether the run began before the changes in `_REVISED`."""
    return record["first_format_version"] < 4


def kept_settings(saved: Mapping[str, str], asked: Mapping[str, str]) -> dict[str, str]:
    """The `saved` bindings that differ from those `asked` for only because a release changed them.

    The run keeps those, so that the command that began it still resumes it.
    """
    revised = {row[:3] for row in _REVISED if row[3] in saved.get("Task.env_name", "")}
    return {
        name: value
        for name, value in saved.items()
        if (name.partition(".")[2], value, asked.get(name)) in revised
    }


def online_rows(checkpoint: Mapping[str, Any]) -> Transition | None:
    """Format version 1 kept the online replay in each checkpoint."""
    if "replay/ends" not in checkpoint:
        return None
    return Transition(*(checkpoint[f"replay/{name}"] for name in Transition._fields))


def action_layout(spec: Spec, found: Layout | None, keys: list[str]) -> Layout | None:
    """The order of the agent's actions. Format version 1 sorted a dict's, and did not record it."""
    if spec.observation_scale is None and not spec.action_layout and found and "/" in keys[0]:
        return sorted(found)
    return spec.action_layout


def why_data_differs(record: Mapping[str, Any]) -> str:
    """A sentence to add, where the run's release may have read the same log in another way."""
    if record["format_version"] == 1 and record["data"]["origin"] in ("file", "Python"):
        return " If it is unchanged, the release that began this run misread it: see CHANGELOG.md."
    return ""
