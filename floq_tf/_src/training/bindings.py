"""A run's settings as plain text, and names for its task and agent. No gin file is executed."""

import ast
from pathlib import PurePath
from typing import Any

from floq_tf._src.data.tasks.paper_tasks import PaperTask
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.utils import gin_syntax, migrate

Bindings = dict[str, str]
"""Gin's `name = value` pairs."""

_FAMILIES = {
    ("@FlowCritic()", "@FlowPolicy()"): "floq",
    ("@MonolithicCritic()", "@FlowPolicy()"): "fql",
    ("@QuantileCritic()", "@FlowPolicy()"): "fql-iqn",
    ("@MonolithicCritic()", "@ReBRACPolicy()"): "rebrac",
    ("@MonolithicCritic()", "@SORLPolicy()"): "sorl",
    ("@MonolithicCritic()", "@DSRLPolicy()"): "dsrl",
    ("None", "@GaussianPolicy()"): "bc",
}
_BY_BACKUP = {"'in_sample'": "ifql", "'best_of_n'": "qc"}  # Of agents with a cloned flow.
PHASES = ("Schedule.offline_steps", "Schedule.online_steps")
_UNSCORED = ("Agent.seed", "Task.env_name", "Task.task_id", "Task.deterministic", "Replay.storage")
_SCORED_SCHEDULE = ("offline_steps", "online_steps", "updates_per_online_step", "eval_episodes")


def parse(config_text: str) -> Bindings:
    """From the text of a config.gin, of any release."""
    found = gin_syntax.bindings(migrate.config(config_text))
    return {name: repr(x.value) for name, x in found.items() if x.selector != "TrainingLoop"}


def value(bindings: Bindings, name: str) -> Any:
    return ast.literal_eval(bindings[name])


def total_steps(bindings: Bindings) -> int:
    return sum(value(bindings, name) for name in PHASES)


def environment(bindings: Bindings) -> str | None:
    name, task = value(bindings, "Task.env_name"), value(bindings, "Task.task_id")
    found = OGBenchId.parse(name)
    return str(found._replace(task=task)) if found and task else name


def affects_score(name: str) -> bool:
    """Whether two seeds of one agent on one task must agree in this setting."""
    owner, _, setting = name.partition(".")
    if owner == "Schedule":
        return setting in _SCORED_SCHEDULE
    return owner != "OGBench" and name not in _UNSCORED


def family(bindings: Bindings) -> str:
    """The kind of agent, as its file in gin/agents/ is called."""
    parts = bindings.get("Agent.critic", ""), bindings.get("Agent.policy", "")
    if parts[1] == "@ClonedFlowPolicy()" and (
        name := _BY_BACKUP.get(bindings.get("Agent.backup", ""))
    ):
        critic = parts[0].strip("@()")
        return name if critic == "MonolithicCritic" else f"{name}-{critic}"
    return _FAMILIES.get(parts) or "-".join(part.strip("@()") for part in parts)


def task_name(bindings: Bindings) -> str:
    """Such as scene-task2, Pendulum-v1, or Pendulum-v1-expert for the dataset expert.npz."""
    name, dataset = environment(bindings), value(bindings, "Task.dataset")
    if task := PaperTask.of(name):
        name = str(task)
    dataset = dataset[0] if dataset and isinstance(dataset, tuple) else dataset
    return "-".join(filter(None, [name, dataset and PurePath(dataset).stem.strip("*?")]))
