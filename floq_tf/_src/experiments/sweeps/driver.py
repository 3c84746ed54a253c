"""Hands runs to a cluster, and sees each of them through."""

import collections
import logging
import os
import signal
import time
import uuid
from collections.abc import Callable, Sequence

import distributed

from floq_tf._src.experiments.sweeps import child, worker
from floq_tf._src.experiments.sweeps.clusters import Cluster
from floq_tf._src.experiments.sweeps.devices import Share
from floq_tf._src.experiments.sweeps.run import Run
from floq_tf._src.utils.errors import RunError
from floq_tf._src.utils.signals import StopRequests

log = logging.getLogger(__name__)
MAX_STALLS = 3  # Interruptions at the same checkpoint: then the run is likely their cause.
_SECONDS_TO_SETTLE, _SECONDS_BETWEEN_TABLES = 3, 600
_STOPPED = (128 + signal.SIGINT, 128 + signal.SIGTERM)


class Driver:
    def __init__(self, cluster: Cluster, share: Share, show_status: Callable[[], None]):
        self._cluster, self._share, self._show_status = cluster, share, show_status
        self._pending: dict[Run, distributed.Future] = {}
        self._stalls: collections.Counter[tuple[Run, int]] = collections.Counter()
        self._priorities: dict[Run, int] = {}
        self._held: list[Run] = []  # Until their policy is cloned.
        self._is_running: dict[Run, bool] = {}
        self._next_table = time.monotonic() + _SECONDS_TO_SETTLE

    def run(self, runs: Sequence[Run]) -> None:
        self._priorities = {run: -place for place, run in enumerate(runs)}
        with StopRequests() as stop:
            try:
                self._held = list(runs)
                self._submit_ready()
                while self._pending:
                    stop.check()
                    self._cluster.resize(len(self._pending))
                    for run in [run for run, future in self._pending.items() if future.done()]:
                        self._settle(run, self._pending.pop(run))
                        self._submit_ready()
                    self._show_news()
                    time.sleep(1)
            except (OSError, distributed.client.ClosedClientError) as error:
                raise _lost_scheduler(error) from None
            finally:
                self._stop_runs()

    def _submit_ready(self) -> None:
        for run in list(self._held):
            if (policy := run.policy_to_take()) in self._pending:
                continue
            self._held.remove(run)
            if policy and policy.status()[0] != "done":
                run.set_status("failed", f"Its policy was not trained: see {policy.name}.")
            else:
                self._submit(run)

    def _submit(self, run: Run) -> None:
        variables = {name: value for name, value in os.environ.items() if name.startswith("FLOQ_")}
        variables["FLOQ_OFFLINE"] = "1"  # The data is there already.
        policy = run.policy_to_take()
        self._pending[run] = self._cluster.client.submit(
            worker.attempt,
            *(str(run.folder), os.getcwd(), variables, self._share),
            *([f"--policy_from={policy.folder}"] if policy else []),
            key=f"floq_tf-{uuid.uuid4().hex}",
            priority=self._priorities[run],
        )

    def _settle(self, run: Run, future: distributed.Future) -> None:
        if future.cancelled():
            raise _lost_scheduler("it dropped the runs")
        try:
            status = future.result()
        except distributed.KilledWorker:
            return self._retry(run, "its worker died")
        except Exception as error:  # Whatever kept the worker from starting the process.
            return run.set_status("failed", f"{type(error).__name__}: {error}")
        if status == 0:
            run.set_status("done")
        elif status < 0 or status in _STOPPED:
            self._retry(run, f"it got signal {-status if status < 0 else status - 128}")
        else:
            run.set_status("failed", run.last_error())

    def _retry(self, run: Run, cause: str) -> None:
        place = run, run.saved_step()
        self._stalls[place] += 1
        if self._stalls[place] < MAX_STALLS:
            log.info("Resuming %s: %s.", run.name, cause)
            self._submit(run)
        else:
            error = f"Interrupted {MAX_STALLS} times without a new checkpoint: {cause}."
            run.set_status("failed", f"{error} It may be short of memory or time.")

    def _show_news(self) -> None:
        """When a run has started or ended, once that has settled for a moment."""
        is_running, now = {run: run.is_running() for run in self._pending}, time.monotonic()
        if is_running != self._is_running:
            self._is_running, self._next_table = is_running, now + _SECONDS_TO_SETTLE
        if now >= self._next_table:
            self._next_table = now + _SECONDS_BETWEEN_TABLES
            self._show_status()
            if not self._cluster.client.nthreads():
                log.info("There are no workers yet. %s", self._cluster.if_empty)

    def _stop_runs(self) -> None:
        if not self._pending:
            return
        log.info("Stopping. The runs save first, and the same command continues them.")
        if self._cluster.client.status == "running":
            self._cluster.client.cancel(list(self._pending.values()))
        deadline = time.time() + child.GRACE_SECONDS
        while time.time() < deadline and any(run.is_running() for run in self._pending):
            time.sleep(0.2)


def _lost_scheduler(cause: object) -> RunError:
    return RunError(f"Lost the Dask scheduler ({cause}). The same command continues the sweep.")
