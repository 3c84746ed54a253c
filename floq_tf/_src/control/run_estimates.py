"""Off-policy evaluation of a run's checkpoints, from its own logs or from others."""

import contextlib
import logging
from pathlib import Path
from typing import Any

from floq_tf._src.control import display, estimator
from floq_tf._src.control.logs import refuse_images
from floq_tf._src.data.tasks import column_order
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.envs.make import make_env
from floq_tf._src.models.model import Model
from floq_tf._src.training import estimates
from floq_tf._src.training.checkpoints import Checkpoints
from floq_tf._src.training.config import Config
from floq_tf._src.training.estimates import Estimate, ranked
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.training.storage import load_with
from floq_tf._src.utils import cli
from floq_tf._src.utils.errors import InputError

_DECLARATIONS = "Task.incumbent", "Task.test_moves"
log = logging.getLogger(__name__)


def estimate_run(
    folder: RunFolder,
    config: Config,
    step: str,
    other_logs: list[str],
    best_of_n: dict[str, Any],
    deterministic: bool = False,
    **options: Any,
) -> tuple[list[Estimate], dict[str, bytes]]:
    """The estimates, and any pictures of the best one.

    `step` may be 'all'. If the agent acts as in the run, that decides its best step. `options` are
    those of `estimator.fit`.
    """
    agent = load_with(folder.root, "latest" if step == "all" else step, **best_of_n)
    cli.check_risk(best_of_n, agent.best_of_n.num_candidates)
    model, checkpoints = agent.model, Checkpoints(folder.checkpoints)
    refuse_images(model)  # Before they are read.
    fitted = estimator.fit(
        read_logs(folder, config, other_logs), model, plant=config.plant, **options
    )
    found, pictures = [], {}
    for kept in checkpoints.steps() if step == "all" else [model.step]:
        try:
            if folder.read_spec(kept) != model.spec:
                model = Model(agent, folder.read_spec(kept))
            model.start_from(checkpoints.read(kept), kept)
        except InputError as error:  # Damaged, or dropped since by a training that still runs.
            log.warning("%s. Going on without it.", error)
            continue
        found.append(fitted.estimate(model, deterministic))
        if ranked(found)[0] is found[-1]:
            pictures = display.pictures(fitted, model, deterministic)
    if step == "all" and not best_of_n:
        estimates.write(folder, found, agent)
    return found, pictures


def declared(folder: RunFolder, bindings: list[str]) -> Config:
    """The run's settings, with what `bindings` say of its log and its plant."""
    for name in (binding.partition("=")[0].strip() for binding in bindings):
        if not (name.startswith("Plant.") or name in _DECLARATIONS):
            offered = ", ".join(_DECLARATIONS)
            raise InputError(f"An estimate takes {offered} and Plant's settings, and not {name}.")
    config, said = Config.of_run(folder), Config.parse([], bindings)
    for owner, _, name in (binding.partition(".") for binding in said.named):
        setattr(getattr(config, owner.lower()), name, getattr(getattr(said, owner.lower()), name))
    return config


def read_logs(folder: RunFolder, config: Config, others: list[str]) -> list[Dataset]:
    task, spec, source = config.task, folder.read_spec(), folder.read_record()["data"]
    if Path((reward := (source or {}).get("reward", "")).rpartition(":")[0]).is_file():
        task.reward = reward
    if others:
        task.dataset = tuple(others)
        return task.data(task.read_logs(), None, {}).parts
    if not source or source["origin"] == "Python":
        raise InputError(f"{folder.root} got its data from Python. Name a log with --dataset.")
    if task.dataset and source["origin"] == "file" and Path(source["path"]).exists():
        task.dataset = source["path"]  # It may have been named from another working directory.
    with contextlib.ExitStack() as stack:
        env = stack.enter_context(make_env(task.environment)) if task.environment else None
        try:
            data = task.load(env and env.arranged(spec.observation_layout), config.ogbench, source)
        except InputError as error:
            raise InputError(f"{error.message}\nIf the logs have moved, pass --dataset.") from None
    column_order.arrange(data.training, spec)
    if data.training.fingerprint() != source.get("log_fingerprint", source["fingerprint"]):
        log.warning("The logs have changed since the run was trained. Using them as they are now.")
    return data.parts
