"""Off-policy evaluation of a run's checkpoints, from its own logs or from others."""

import contextlib
import logging
from pathlib import Path
from typing import Any

from floq_tf._src.agents.model import Model
from floq_tf._src.base.errors import InputError
from floq_tf._src.envs.make import make_env
from floq_tf._src.ope.estimate import Estimate
from floq_tf._src.ope.estimator import Estimator, refuse_images
from floq_tf._src.runs import estimates
from floq_tf._src.runs.checkpoints import Checkpoints
from floq_tf._src.runs.config import Config
from floq_tf._src.runs.folder import RunFolder
from floq_tf._src.runs.storage import load_with
from floq_tf._src.tasks.dataset import Dataset

log = logging.getLogger(__name__)


def estimate_run(
    folder: RunFolder,
    step: str,
    logs: list[str],
    best_of_n: dict[str, Any],
    updates: int | None = None,
    seed: int = 0,
) -> list[Estimate]:
    """`step` may be 'all'. If the agent acts as in the run, that decides its best step."""
    agent = load_with(folder.root, "latest" if step == "all" else step, **best_of_n)
    model, checkpoints = agent.model, Checkpoints(folder.checkpoints)
    refuse_images(model)  # Before they are read.
    estimator = Estimator(read_logs(folder, logs), model, updates=updates, seed=seed)
    if step != "all":
        return [estimator.estimate(model)]
    found = []
    for kept in checkpoints.steps():
        try:
            if folder.read_spec(kept) != model.spec:
                model = Model(agent, folder.read_spec(kept))
            model.restore(checkpoints.read(kept), kept)
        except InputError as error:  # Damaged, or dropped since by a training that still runs.
            log.warning("%s. Going on without it.", error)
            continue
        found.append(estimator.estimate(model))
    if not best_of_n:
        estimates.write(folder, found, agent)
    return found


def read_logs(folder: RunFolder, others: list[str]) -> list[Dataset]:
    config, source = Config.of_run(folder), folder.read_record()["data"]
    task, spec = config.task, folder.read_spec()
    if others:
        return task.data(Dataset.load(others, task.columns, task.drop_incomplete), None, {}).parts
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
    data.training.arrange(spec)
    if data.training.fingerprint() != source["fingerprint"]:
        log.warning("The logs have changed since the run was trained. Using them as they are now.")
    return data.parts
