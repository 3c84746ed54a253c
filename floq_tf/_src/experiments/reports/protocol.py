"""The settings in which a run departs from the paper."""

import functools

from floq_tf._src.data.tasks.paper_tasks import PaperTask
from floq_tf._src.experiments.reports import published
from floq_tf._src.training.bindings import Bindings, affects_score, family
from floq_tf._src.utils import gin_files


def departures(bindings: Bindings, task: PaperTask) -> list[str]:
    """Against the closest of the paper's setups for this task and kind of agent."""
    fine_tuned = bindings.get("Schedule.online_steps", "0") != "0"
    folders = ["finetune"] if fine_tuned else [".", "best"]
    files = [gin_files.BUNDLED / folder / f"{task.environment}.gin" for folder in folders]
    name = {"fql-iqn": "fql-iqn-squared"}.get(family(bindings), family(bindings))
    agent = gin_files.BUNDLED / "agents" / f"{name}.gin"
    if family(bindings) not in published.COLUMNS:
        return [f"{name} = {bindings.get(name)}" for name in ("Agent.critic", "Agent.policy")]
    setups = [_setup(str(file), str(agent)) for file in files if file.is_file()]
    return min((_differences(bindings, setup) for setup in setups), key=len)


def _differences(bindings: Bindings, setup: Bindings) -> list[str]:
    return [
        f"{name} = {value}"
        for name, value in bindings.items()
        if affects_score(name) and setup.get(name, value) != value
    ]


@functools.cache
def _setup(*files: str) -> Bindings:
    from floq_tf._src.training.config import (
        Config,  # It imports TensorFlow, which most reports can spare.
    )

    return Config.parse(files).bindings()
