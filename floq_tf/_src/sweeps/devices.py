"""Shares a machine's cores and GPUs among runs, through locks that end with their process."""

import contextlib
import dataclasses
import getpass
import math
import os
import subprocess
import tempfile
import time
from pathlib import Path

import filelock

from floq_tf._src import hardware

_BYTES_PER_RUN = 3e9


@dataclasses.dataclass(frozen=True)
class Share:
    cpus_per_run: int = 1
    runs_per_gpu: int = 1  # 0: no GPU.
    local_workers: int = 1  # If they outnumber the cores or GPUs, the user wants them shared.

    def runs_that_fit(self) -> int:
        limits = [len(self._core_groups()), int(hardware.available_memory() / _BYTES_PER_RUN)]
        if gpus := self._gpus():
            limits.append(len(gpus) * self.runs_per_gpu)
        return max(1, min(limits))

    def take(self) -> list[filelock.BaseFileLock]:
        """Waits for free devices, and confines this process to them. Keep the locks."""
        cores, lock = self._claim("cpu", self._core_groups(), 1)
        locks = [lock]
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, map(int, cores.split(",")))
        else:
            os.environ["TF_NUM_INTRAOP_THREADS"] = str(self.cpus_per_run)
        gpu = ""
        if gpus := self._gpus():
            # Each Slurm job numbers its own GPUs from 0.
            gpu, lock = self._claim(f"gpu{os.getenv('SLURM_JOB_ID', '')}", gpus, self.runs_per_gpu)
            locks.append(lock)
        if gpu or not self.runs_per_gpu:
            os.environ["CUDA_VISIBLE_DEVICES"] = gpu
        return locks

    def _claim(self, kind: str, devices: list[str], runs: int) -> tuple[str, filelock.BaseFileLock]:
        folder = Path(tempfile.gettempdir(), f"floq_tf-devices-{getpass.getuser()}")
        seats = max(runs, math.ceil(self.local_workers / len(devices)))
        while True:
            for seat in range(seats):  # Every device gets one run before any gets a second.
                for device in devices:
                    name = f"{kind}-{device.split(',')[0].replace('/', '-')}-{seat}"
                    with contextlib.suppress(filelock.Timeout):
                        return device, filelock.FileLock(folder / name).acquire(timeout=0).lock
            time.sleep(1)

    def _core_groups(self) -> list[str]:
        pinnable = hasattr(os, "sched_getaffinity")
        cores = sorted(os.sched_getaffinity(0) if pinnable else range(hardware.usable_cores()))
        size = min(self.cpus_per_run, len(cores))
        starts = range(0, len(cores) - size + 1, size)
        return [",".join(map(str, cores[start : start + size])) for start in starts]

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
