"""What a Dask worker does for a run: it starts the process, and waits."""

import dataclasses
import json
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed

from floq_tf._src.experiments.sweeps import run
from floq_tf._src.experiments.sweeps.devices import Share
from floq_tf._src.utils.errors import RunError

# Dask sets these for its own workers. A run should not differ from one started by hand.
_DASK_TUNING = (
    "MALLOC_TRIM_THRESHOLD_",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
)


def attempt(
    folder: str, directory: str, variables: dict[str, str], share: Share, *flags: str
) -> int:
    """Trains from the working `directory` of the sweep, and returns the exit status."""
    host = socket.gethostname()
    for needed in (Path(folder, run.CONFIG), Path(directory)):
        if not needed.exists():
            raise RunError(f"The worker on {host} cannot see {needed}. Use shared storage.")
    own = {name: value for name, value in os.environ.items() if name not in _DASK_TUNING}
    module = "floq_tf._src.experiments.sweeps.child"
    with Path(folder, run.LOG).open("a") as log:
        print(f"\n--- {time.ctime()}, on {host}", file=log, flush=True)
        process = subprocess.Popen(
            [sys.executable, "-m", module, folder, json.dumps(dataclasses.asdict(share)), *flags],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            cwd=directory,
            env=own | variables,
            start_new_session=True,  # Ctrl-C reaches it once, through the sweep.
        )
    # A worker that is told to end waits for this, and Slurm kills nothing while the worker lives.
    threading.Thread(target=process.wait, daemon=False).start()
    with process:  # Leaving closes stdin, which asks the run to save and stop.
        while process.poll() is None and threading.main_thread().is_alive() and _is_wanted():
            time.sleep(0.2)
    return process.returncode


def _is_wanted() -> bool:
    """Dask cannot stop a thread. It only marks the task, when cancelled or its client is gone."""
    worker = distributed.get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return worker.status.name in ("running", "paused") and bool(task and task.state != "cancelled")
