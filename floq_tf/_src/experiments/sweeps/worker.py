"""What a Dask worker does for a run: it hands it to a process, and waits."""

import contextlib
import dataclasses
import json
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import IO, Any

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
_MOST_SECONDS = 1800  # An older process takes no further run. A new one returns what has leaked.
_IDLE_SECONDS = 5  # Then it ends, and frees its core and its GPU.
_IDLE: dict[object, "_Child"] = {}  # Whoever pops one has it.


def attempt(
    folder: str, directory: str, variables: dict[str, str], share: Share, *flags: str
) -> int:
    """Trains from the working `directory` of the sweep, and returns the exit status."""
    host = socket.gethostname()
    for needed in (Path(folder, run.CONFIG), Path(directory)):
        if not needed.exists():
            raise RunError(f"The worker on {host} cannot see {needed}. Use shared storage.")
    with Path(folder, run.LOG).open("a") as log:
        print(f"\n--- {time.ctime()}, on {host}", file=log, flush=True)
        setting = directory, variables, share
        idle = (_IDLE.pop(key, None) for key, x in _IDLE.copy().items() if x.setting == setting)
        child = next(filter(None, idle), None) or _Child(*setting, log)
    if not child.train(folder, *flags):
        return child.end()
    child.rest()
    return 0


class _Child:
    def __init__(self, directory: str, variables: dict[str, str], share: Share, log: IO):
        self.setting, self._started = (directory, variables, share), time.monotonic()
        own = {name: value for name, value in os.environ.items() if name not in _DASK_TUNING}
        module = "floq_tf._src.experiments.sweeps.child"
        self.process: Any = subprocess.Popen(
            [sys.executable, "-m", module, json.dumps(dataclasses.asdict(share))],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            cwd=directory,
            env=own | variables,
            start_new_session=True,  # Ctrl-C reaches it once, through the sweep.
        )

    def train(self, *job: str) -> bool:
        """Whether the run is done. If not, the process has ended."""
        with contextlib.suppress(BrokenPipeError):  # Its exit status tells the cause.
            self.process.stdin.write(f"{json.dumps(job)}\n".encode())
        reply: list[bytes] = []
        read = self.process.stdout.readline
        # A worker that is told to end waits for this, and Slurm kills nothing while it lives.
        waiter = threading.Thread(target=lambda: reply.append(read()), daemon=False)
        waiter.start()
        while waiter.is_alive():
            if not (threading.main_thread().is_alive() and _is_wanted()):
                self.process.stdin.close()  # It saves and stops.
            waiter.join(0.2)
        return bool(reply[0])

    def rest(self) -> None:
        """Offers it to the next run, for a moment."""
        if self.process.stdin.closed or time.monotonic() - self._started > _MOST_SECONDS:
            self.end()
            return
        _IDLE[offer := object()] = self
        timer = threading.Timer(_IDLE_SECONDS, lambda: _IDLE.pop(offer, None) and self.end())
        timer.daemon = True
        timer.start()

    def end(self) -> int:
        self.process.stdin.close()
        self.process.stdout.close()
        return self.process.wait()


def _is_wanted() -> bool:
    """Dask cannot stop a thread. It only marks the task, when cancelled or its client is gone."""
    worker = distributed.get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return worker.status.name in ("running", "paused") and bool(task and task.state != "cancelled")
