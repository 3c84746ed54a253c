"""Trains a grid of tasks, agents, settings and seeds. Running the same command again resumes it.

    python -m floq_tf.sweep --gin_file=gin/quickstart.gin --seeds=0,1,2 --root_dir=runs/steps \\
        --agent_file=gin/agents/floq.gin --agent_file=gin/agents/fql.gin \\
        --grid=FlowCritic.num_steps=1,4
    python -m floq_tf.sweep --sweep_file=gin/sweeps/offline.toml --root_dir=runs/paper \\
        --slurm --sbatch=--partition=gpu --workers=50 --cpus_per_run=4

Runs go to <root_dir>/<agent>/<task>/seed<N>. docs/sweeps.md describes sweep files and clusters.
"""

import dataclasses
import fnmatch
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from floq_tf._src.experiments.sweeps import status
from floq_tf._src.experiments.sweeps.devices import Share
from floq_tf._src.experiments.sweeps.run import Run, owning, with_policies
from floq_tf._src.utils import cli, extras, files, hardware
from floq_tf._src.utils.errors import InputError

if TYPE_CHECKING:
    from floq_tf._src.experiments.sweeps.slurm import Slurm

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_ROOT_DIR = flags.DEFINE_string("root_dir", None, "Holds all the runs.", _OPTIONS, required=True)
_FILES, _PARAMS = cli.define_gin_flags(_OPTIONS)
_SEEDS = flags.DEFINE_list("seeds", None, "Such as 0,1,2. By default the file's, or 0.", _OPTIONS)
_TASKS = flags.DEFINE_multi_string("task_file", [], "The gin file of one task", _OPTIONS)
_AGENTS = flags.DEFINE_multi_string("agent_file", [], "The gin file of one agent", _OPTIONS)
_GRID = flags.DEFINE_multi_string("grid", [], "A setting's values: Task.task_id=1,2", _OPTIONS)
_SWEEP_FILE = flags.DEFINE_string("sweep_file", None, "A TOML file of tasks and agents.", _OPTIONS)
_ONLY = flags.DEFINE_multi_string("only", [], "Keeps the runs that match: 'fql/scene-*'", _OPTIONS)
_LIST = flags.DEFINE_bool("list", False, "Shows the runs' status, and starts nothing.", _OPTIONS)
_CPUS = flags.DEFINE_integer("cpus_per_run", 1, "Cores that a run may use.", 1, None, _OPTIONS)
_PER_GPU = flags.DEFINE_integer(
    "runs_per_gpu", 1, "0 uses no GPU; more need one.", 0, None, _OPTIONS
)
_WORKERS = flags.DEFINE_integer(
    "workers", None, "Runs at once (as many as fit), or with --slurm, jobs (10).", 1, None, _OPTIONS
)
_SCHEDULER = flags.DEFINE_string("scheduler", None, "A running Dask scheduler's address.", _OPTIONS)
_SLURM = flags.DEFINE_bool("slurm", False, "Starts the workers as Slurm jobs.", _OPTIONS)
_SBATCH = flags.DEFINE_multi_string("sbatch", [], "An option for jobs: --partition=gpu", _OPTIONS)
_HOST = flags.DEFINE_string("host", None, "Where jobs reach this machine: its name.", _OPTIONS)


def _main() -> int:
    _check_flags()
    root = files.expand(str(_ROOT_DIR.value)).absolute()
    slurm = _slurm(root) if _SLURM.value else None
    runs = _plan(root)
    if _LIST.value:
        print(status.table(runs))
        if slurm:
            print(f"\nEach job's script, apart from its TLS keys:\n\n{slurm.script()}")
        return 0
    with owning(root):
        if due := _prepare([run for run in runs if run.status()[0] != "done"]):
            _train(due, slurm, lambda: print(f"\n{status.table(runs, ['running'])}", flush=True))
    print(f"\n{status.table(runs)}")
    return int(any(run.status()[0] == "failed" for run in runs))


def _check_flags() -> None:
    if _SCHEDULER.value and (_SLURM.value or _WORKERS.value):
        raise InputError("--scheduler brings its own workers. Drop --slurm and --workers.")
    if (_SBATCH.value or _HOST.value) and not _SLURM.value:
        raise InputError("--sbatch and --host need --slurm.")
    if _SWEEP_FILE.value and (_TASKS.value or _AGENTS.value):
        raise InputError("A sweep file names its own tasks and agents. Pick some with --only.")
    if not (_SCHEDULER.value or _SLURM.value) and _CPUS.value > (cores := hardware.usable_cores()):
        raise InputError(f"--cpus_per_run={_CPUS.value}, but this machine has {cores} cores.")
    if _SLURM.value or not _LIST.value:
        for module in ("distributed", "cryptography", "dask_jobqueue"):
            extras.require(module, "sweep", "A sweep")


def _plan(root: Path) -> list[Run]:
    cli.start_tensorflow()
    from floq_tf._src.experiments.sweeps import grid, plan

    if _SWEEP_FILE.value:
        grids = grid.read_sweep_file(_SWEEP_FILE.value)
    else:
        grids = [grid.from_files(_TASKS.value, _AGENTS.value)]
    for each in grids:
        each.grid |= grid.parse_axes(_GRID.value)
        each.seeds = each.seeds if _SEEDS.value is None else grid.parse_seeds(_SEEDS.value)
    runs = plan.plan(grids, _FILES.value, _PARAMS.value, root)
    for pattern in _ONLY.value:
        if not any(fnmatch.fnmatch(run.name, pattern) for run in runs):
            raise InputError(f"--only={pattern} matches no run. One is called {runs[0].name}.")
    patterns = _ONLY.value or ["*"]
    return with_policies([r for r in runs if any(fnmatch.fnmatch(r.name, p) for p in patterns)])


def _slurm(root: Path) -> "Slurm":
    from floq_tf._src.experiments.sweeps.slurm import Slurm

    return Slurm(_share(), _SBATCH.value, root / "slurm")


def _share() -> Share:
    is_asked = _SLURM.value or _PER_GPU.present  # Otherwise, GPUs are used where there are some.
    return Share(_CPUS.value, _PER_GPU.value, needs_gpu=bool(is_asked and _PER_GPU.value))


def _prepare(runs: list[Run]) -> list[Run]:
    """Those that have their data."""
    from floq_tf._src.experiments.sweeps import datasets, plan

    for run in runs:
        plan.check_fit(run)
    for run in runs:
        run.register()
    errors = datasets.prepare(runs)
    for run, error in errors.items():
        run.set_status("failed", error)
    return [run for run in runs if run not in errors]


def _train(runs: list[Run], slurm: "Slurm | None", show_status: Callable[[], None]) -> None:
    from floq_tf._src.experiments.sweeps import clusters
    from floq_tf._src.experiments.sweeps.driver import Driver

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    share = _share()
    if slurm:
        connection = slurm.connect(_HOST.value, _WORKERS.value or 10)
    elif _SCHEDULER.value:
        connection = clusters.existing(_SCHEDULER.value)
    else:
        workers = min(_WORKERS.value or share.runs_that_fit(), len(runs))
        share = dataclasses.replace(share, local_workers=workers)
        connection = clusters.local(workers)
    with connection as cluster:
        Driver(cluster, share, show_status).run(runs)


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
