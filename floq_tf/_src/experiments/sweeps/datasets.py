"""Fetches or generates each dataset once, before any run: compute nodes often have no network."""

import contextlib
import functools
import os
from collections.abc import Sequence

from floq_tf._src.data.readers import minari_datasets, sources
from floq_tf._src.data.tasks.ogbench_data import OGBench
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.experiments.sweeps.run import Run
from floq_tf._src.training import bindings
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils.errors import InputError, RunError


def prepare(runs: Sequence[Run]) -> dict[Run, str]:
    """The runs that cannot have their data, and why."""
    fetch = functools.cache(_fetch)
    errors = {run: fetch(*_source(run.bindings)) for run in runs if not _has_its_file(run)}
    return {run: error for run, error in errors.items() if error}


def _has_its_file(run: Run) -> bool:
    """A run keeps the file that it began with, even if a better source has appeared."""
    with contextlib.suppress(InputError, KeyError, TypeError):
        path = RunFolder(run.folder).read_record()["data"]["path"]
        return bool(run.saved_step()) and os.path.isfile(path)
    return False


def _source(settings: bindings.Bindings) -> tuple:
    ogbench = tuple(
        (name.removeprefix("OGBench."), bindings.value(settings, name))
        for name in settings
        if name.startswith("OGBench.")
    )
    task = OGBenchId.parse(bindings.environment(settings))
    if bindings.value(settings, "Task.random_episodes") or not task:
        return bindings.value(settings, "Task.dataset"), None, ()
    return bindings.value(settings, "Task.dataset"), task._replace(task=None), ogbench


def _fetch(dataset: str | tuple | None, task: OGBenchId | None, ogbench: tuple) -> str | None:
    try:
        for source in [dataset] if isinstance(dataset, str) else dataset or ():
            (minari_datasets.open_minari if minari_datasets.is_minari(source) else sources.find)(
                source
            )
        if task and not dataset:
            OGBench(**dict(ogbench)).find(task)
    except (InputError, RunError) as error:
        return " ".join(str(error).split())
    return None
