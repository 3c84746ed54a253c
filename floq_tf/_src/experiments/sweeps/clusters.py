"""Where the workers are: on this machine, or behind a scheduler that someone else started."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator

import dask
import distributed

from floq_tf._src.utils.errors import InputError

# Dask always serves HTTP, by default to every network.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
# Workers only wait here, and watching them would take CPU time from the runs.
_LESS_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "5s",
}
# A terminal's Ctrl-C reaches local workers too. The sweep closes them, once their runs have saved.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, lambda *_: None)"


@dataclasses.dataclass
class Cluster:
    client: distributed.Client
    if_empty: str  # What to tell a user who has no workers.
    resize: Callable[[int], None] = lambda unfinished_runs: None


@contextlib.contextmanager
def local(workers: int) -> Iterator[Cluster]:
    with (
        dask.config.set(_LESS_MONITORING),
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,  # The memory is in the runs' processes, which Dask does not see.
            security=True,  # Otherwise, any user of this machine could run code on the workers.
            preload=[_IGNORE_CTRL_C],
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs=NO_DASHBOARD,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield Cluster(client, "Dask is restarting them.")


@contextlib.contextmanager
def existing(address: str) -> Iterator[Cluster]:
    try:
        client = distributed.Client(address)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at --scheduler={address} ({error}). It takes the address "
            "that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        yield Cluster(client, f"Start one with: dask worker {address}")
