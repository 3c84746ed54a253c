"""Workers as Slurm jobs: one GPU each, replaced at their time limit and released when idle."""

import contextlib
import dataclasses
import ipaddress
import logging
import math
import re
import shlex
import shutil
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask
import dask_jobqueue.slurm
import distributed

from floq_tf._src.experiments.sweeps.child import GRACE_SECONDS
from floq_tf._src.experiments.sweeps.clusters import NO_DASHBOARD, Cluster
from floq_tf._src.experiments.sweeps.devices import Share
from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.files import cache_dir

log = logging.getLogger(__name__)
_GIGABYTES_PER_RUN = 8
_SECONDS_BEFORE_RESUBMITTING = 120


class _Job(dask_jobqueue.slurm.SLURMJob):
    refusal: str | None = None

    async def start(self) -> None:
        self.submitted = time.monotonic()
        try:
            await super().start()
        except (RuntimeError, ValueError) as error:  # Dask would only log it, and wait forever.
            self.refusal = str(error).rpartition("stderr:")[2].strip()
            self.status = distributed.Status.running

    async def close(self) -> None:
        await super().close()
        self.status = distributed.Status.closed  # The cluster asserts this as it closes.


@dataclasses.dataclass
class Slurm:
    share: Share
    directives: Sequence[str]  # The user's options for sbatch.
    logs: Path

    def __post_init__(self) -> None:
        if wrong := [x for x in self.directives if not re.fullmatch(r"--[\w-]+(=.+)?", x)]:
            raise InputError(f"--sbatch={wrong[0]} must look like --sbatch=--partition=gpu.")
        if not str(self.logs).isprintable() or set(str(self.logs)) & set('"\\'):
            raise InputError(
                f"An #SBATCH line cannot name {str(self.logs)!r}. Pick a --root_dir without double "
                "quotes, backslashes and line breaks."
            )

    @property
    def runs_per_job(self) -> int:
        return max(1, self.share.runs_per_gpu)

    def script(self) -> str:
        return _Job("SCHEDULER", "NAME", **self._job_options()).job_script()

    @contextlib.contextmanager
    def connect(self, host: str | None, max_jobs: int) -> Iterator[Cluster]:
        options, scheduler = self._job_options(), _scheduler_options(host)
        if not shutil.which("sbatch"):
            raise InputError("--slurm needs the command sbatch. Start the sweep on a login node.")
        logs, keys = _site("log-directory") or self.logs, _site("shared-temp-directory")
        for folder in (self.logs, cache_dir()):
            with files.writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
        try:
            jobs = dask_jobqueue.SLURMCluster(
                job_cls=_Job,  # type: ignore[arg-type]
                scheduler_options=scheduler,
                security=True,  # Otherwise, anyone on the cluster could run code as this user.
                shared_temp_directory=keys or str(cache_dir()),
                silence_logs=logging.CRITICAL,
                **options,
            )
        except RuntimeError as error:
            where = f"--host={host}" if host else scheduler.get("host") or scheduler["interface"]
            raise InputError(f"Cannot listen on {where}: {error}") from None
        with jobs, distributed.Client(jobs) as client:
            pool = _Pool(jobs, client, max_jobs, self.runs_per_job)
            advice = f"They connect to {jobs.scheduler_address}. If squeue shows none, read {logs}."
            yield Cluster(client, advice, pool.resize)

    def _job_options(self) -> dict[str, Any]:
        return {
            "job_name": _site("name") or "floq_tf",
            "processes": 1,
            "cores": self.runs_per_job,  # The worker's threads. Each waits on one run.
            "job_cpu": self.runs_per_job * self.share.cpus_per_run,
            "memory": f"{_GIGABYTES_PER_RUN}GiB",
            # The job ends with its first process, so that must be the one that waits for the runs.
            # Dask handles one SIGTERM, and a second must not cut the wait short.
            "python": f"trap '' TERM; exec {_site('python') or shlex.quote(sys.executable)}",
            "nanny": False,
            "job_directives_skip": ["#SBATCH --mem=", "#SBATCH -t ", *_site("job-directives-skip")],
            "job_extra_directives": self._directives(),
            "worker_extra_args": [
                *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
                *_site("worker-extra-args"),
            ],
        }

    def _directives(self) -> list[str]:
        """Our defaults, the site's and the user's. Of two that clash, sbatch takes the later."""
        stated = [*_site("job-extra-directives"), *self.directives]
        if self.share.runs_per_gpu and not any(
            re.match("--gpus|-G|--gres.*gpu", x) for x in stated
        ):
            others = [x[len("--gres=") :] for x in stated if x.startswith("--gres")]
            stated = [x for x in stated if not x.startswith("--gres")]
            stated.append(f"--gres={','.join(['gpu:1', *others[-1:]])}")
        memory = _site("job-mem") or f"{_GIGABYTES_PER_RUN * self.runs_per_job}G"
        output = str(self.logs).replace("%", "%%") + "/%j.log"
        # Each default gives way to any option that matches its key.
        defaults = {
            "--time[= ]|-t": f"--time={_site('walltime') or '1-00:00:00'}",
            "--mem[= ]|--mem-per-": f"--mem={memory}",
            "--signal": f"--signal=B:TERM@{GRACE_SECONDS}",
        } | ({} if _site("log-directory") else {"--output|-o": f'--output="{output}"'})
        kept = [
            default
            for key, default in defaults.items()
            if not any(re.match(key, directive) for directive in stated)
            and not any(skipped in f"#SBATCH {default}" for skipped in _site("job-directives-skip"))
        ]
        return [*kept, *stated]


def _site(key: str) -> Any:
    """From a jobqueue.yaml. In dask.config itself, that is mixed with dask-jobqueue's defaults."""
    return dask.config.get(f"jobqueue.slurm.{key}", None, dask.config.collect()) or ()


def _scheduler_options(host: str | None) -> dict[str, Any]:
    options = dict(_site("scheduler-options")) | NO_DASHBOARD
    if host:
        return options | {"host": host, "interface": None}
    if options.keys() & {"host", "interface"}:
        return options
    return options | ({"interface": name} if (name := _site("interface")) else {"host": _host()})


def _host() -> str:
    """Debian and Ubuntu give the machine's name a loopback address, which no other node reaches."""
    with contextlib.suppress(OSError):
        if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
            return socket.gethostname()
    return distributed.utils.get_ip()


@dataclasses.dataclass
class _Pool:
    jobs: dask_jobqueue.SLURMCluster
    client: distributed.Client
    max_jobs: int
    runs_per_job: int
    ever_accepted: bool = False

    def resize(self, unfinished_runs: int) -> None:
        self._drop_refused()
        wanted = min(self.max_jobs, math.ceil(unfinished_runs / self.runs_per_job))
        planned = self.jobs.worker_spec
        if len(planned) > wanted:
            self.jobs.sync(self.jobs.scale_down, self._spare()[: len(planned) - wanted])
        self.jobs.scale(jobs=max(wanted, len(planned)))  # This also replaces the jobs that ended.

    def _spare(self) -> list[str]:
        """The jobs that hold no run. Those still in the queue come first."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        names = {address: worker["name"] for address, worker in workers.items()}
        busy = {names.get(address) for address, tasks in self.client.processing().items() if tasks}
        spare = [name for name in self.jobs.worker_spec if name not in busy]
        return sorted(spare, key=lambda name: name in names.values())

    def _drop_refused(self) -> None:
        """A refusal is the options' fault, unless Slurm has accepted them before."""
        jobs = dict(self.jobs.workers)
        self.ever_accepted |= any(job.job_id for job in jobs.values())
        for name, job in jobs.items():
            if job.refusal and not self.ever_accepted:
                raise InputError(f"sbatch refused the job: {job.refusal}\n--list shows its script.")
            if job.refusal and time.monotonic() > job.submitted + _SECONDS_BEFORE_RESUBMITTING:
                log.warning("Submitting a job again, which sbatch refused: %s", job.refusal)
                self.jobs.sync(self.jobs.scale_down, [name])
