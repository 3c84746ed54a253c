"""Shares a machine's cores and GPUs among runs, through locks that end with their process."""

import contextlib
import dataclasses
import getpass
import itertools
import math
import os
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import filelock

from floq_tf._src.utils import hardware, memory

Locks = list[filelock.BaseFileLock]
_BYTES_PER_RUN = 3e9


@dataclasses.dataclass(frozen=True)
class Share:
    cpus_per_run: int = 1
    runs_per_gpu: int = 1  # 0: no GPU.
    local_workers: int = 1  # If they outnumber the cores, the user wants those shared.
    needs_gpu: bool = False

    def runs_that_fit(self) -> int:
        limits = [len(self._core_groups()), int(memory.available() / _BYTES_PER_RUN)]
        if gpus := self._gpus():
            limits.append(len(gpus) * self.runs_per_gpu)
        return max(1, min(limits))

    def take(self) -> Locks:
        """Waits for free devices, and confines this process to them. Keep the locks."""
        groups = self._core_groups()
        cores, locks = _claim("cpu", groups, math.ceil(self.local_workers / len(groups)))
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, cores)
        else:
            os.environ["TF_NUM_INTRAOP_THREADS"] = str(self.cpus_per_run)
        if gpus := self._gpus():
            kind = f"gpu{os.getenv('SLURM_JOB_ID', '')}"  # Each job numbers its own GPUs from 0.
            (gpu,), more = _claim(kind, [[gpu] for gpu in gpus], self.runs_per_gpu)
            os.environ["CUDA_VISIBLE_DEVICES"] = gpu
            locks += more
        elif not self.runs_per_gpu:
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
        if self.needs_gpu:
            os.environ["FLOQ_REQUIRE_GPU"] = "1"
        return locks

    def _core_groups(self) -> list[list[int]]:
        pinnable = hasattr(os, "sched_getaffinity")
        cores = sorted(os.sched_getaffinity(0) if pinnable else range(hardware.usable_cores()))
        size = min(self.cpus_per_run, len(cores))
        return [cores[start : start + size] for start in range(0, len(cores) - size + 1, size)]

    def _gpus(self) -> list[str]:
        """Found without TensorFlow, which must not start before the choice is made."""
        if not self.runs_per_gpu:
            return []
        if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
            return [gpu.strip() for gpu in visible.split(",") if gpu.strip() not in ("", "-1")]
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            return subprocess.run(query, capture_output=True, text=True, check=True).stdout.split()
        except (OSError, subprocess.CalledProcessError):
            return []


def _claim(kind: str, groups: list[list], seats: int) -> tuple[list, Locks]:
    """A group of devices with a free seat on each. All get one run before any gets a second."""
    # The temporary folder may be shared by the nodes of a cluster.
    folder = Path(tempfile.gettempdir(), f"floq_tf-{getpass.getuser()}-{socket.gethostname()}")
    waiting = False
    while True:
        for seat, group in itertools.product(range(seats), groups):
            names = (f"{kind}-{device}-{seat}".replace("/", "-") for device in group)
            locks: Locks = [filelock.FileLock(folder / name, blocking=False) for name in names]
            with contextlib.suppress(filelock.Timeout):
                return group, [lock.acquire().lock for lock in locks]
            for lock in locks:
                lock.release()
        if not waiting:
            print(f"Waiting: other runs on this machine use every {kind[:3].upper()}.", flush=True)
        waiting = True
        time.sleep(1)
