"""Retries, devices and datasets, without any training."""

import json
import os
import subprocess
import sys
import tempfile
import types
from unittest import mock

import distributed
import filelock
import pytest

from floq_tf._src.data.tasks import regeneration
from floq_tf._src.experiments.reports import results
from floq_tf._src.experiments.sweeps import datasets, devices, driver, grid, plan, slurm, worker
from floq_tf._src.experiments.sweeps.clusters import Cluster
from floq_tf._src.experiments.sweeps.devices import Share
from floq_tf._src.experiments.sweeps.run import Run
from floq_tf._src.training import sweep_record
from floq_tf._src.training.config import Config
from floq_tf._src.utils.errors import InputError, RunError
from tests.helpers import ROOT, command

KILLED = distributed.KilledWorker("task", types.SimpleNamespace(address="worker"), 3)


def runs_of(root, **fields):
    runs = plan.plan([grid.Grid(**fields)], [], [], root)
    for run in runs:
        run.register()
    return runs


@pytest.mark.parametrize(
    ("outcomes", "saves", "status", "error"),
    [
        ([KILLED, -9, 0], False, "done", None),
        ([143, KILLED, 143, -9, KILLED, 0], True, "done", None),
        ([KILLED, 143, -9], False, "failed", "3 times without a new checkpoint: it got signal 9"),
        ([1], True, "failed", "The loss is not finite. Try again."),
        ([RunError("No shared storage")], False, "failed", "No shared storage"),
    ],
)
def test_a_run_is_retried_while_it_gets_anywhere(outcomes, saves, status, error, tmp_path):
    (run,) = runs_of(tmp_path, tasks=["gin/quickstart.gin"])
    (run.folder / "checkpoints").mkdir()
    log = "\n--- then\nError: Old.\n--- now\nStep 5\nError: The loss is not finite.\nTry again.\n"
    (run.folder / "train.log").write_text(log)

    def submit(*_, **__):
        attempts = client.submit.call_count
        if saves:
            (run.folder / f"checkpoints/{attempts}.npz").touch()
        result = mock.Mock(side_effect=[outcomes[attempts - 1]])
        return mock.Mock(result=result, cancelled=lambda: False)

    client = mock.Mock(submit=mock.Mock(side_effect=submit))
    with mock.patch.object(driver.time, "sleep"):
        driver.Driver(Cluster(client, ""), Share(), print).run([run])
    record = sweep_record.read(run.folder)
    assert (client.submit.call_count, record["status"]) == (len(outcomes), status)
    assert error in record["error"] if error else record["error"] is None


def test_a_finished_run_is_shown_while_the_next_waits_for_a_core(tmp_path):
    runs = runs_of(tmp_path, tasks=["gin/quickstart.gin"], seeds=[0, 1])
    clock = mock.Mock(monotonic=lambda: clock.sleep.call_count)
    futures = [
        mock.Mock(
            done=lambda end=end: clock.monotonic() >= end, result=lambda: 0, cancelled=lambda: False
        )
        for end in (10, 30)
    ]
    cluster, tables = Cluster(mock.Mock(submit=mock.Mock(side_effect=futures)), ""), []
    with mock.patch.object(driver, "time", clock):
        driver.Driver(
            cluster, Share(), lambda: tables.append(sweep_record.read(runs[0].folder)["status"])
        ).run(runs)
    assert tables == ["waiting", "done"]


def test_the_slurm_pool_keeps_busy_jobs_and_outlasts_a_refusal():
    fine, refused = mock.Mock(refusal=None), mock.Mock(job_id=None, refusal="Busy", submitted=-1e9)
    planned = {"idle": fine, "busy": fine, "queued": fine, "refused": refused}
    jobs, client = mock.Mock(workers=planned, worker_spec=planned), mock.Mock()
    jobs.sync = lambda _, names: [planned.pop(name) for name in names]
    client.scheduler_info.return_value = {"workers": {1: {"name": "idle"}, 2: {"name": "busy"}}}
    client.processing.return_value = {1: (), 2: ("a run",)}
    pool = slurm._Pool(jobs, client, max_jobs=4, runs_per_job=2)
    for runs, kept, asked in [(99, "idle busy queued", 4), (3, "idle busy", 2), (1, "busy", 1)]:
        pool.resize(runs)
        assert list(planned) == kept.split()
        jobs.scale.assert_called_with(jobs=asked)


def test_a_worker_without_the_shared_folder_says_so(tmp_path):
    with pytest.raises(RunError, match=r"cannot see .*sweep\.gin\. Use shared storage"):
        worker.attempt(str(tmp_path), str(tmp_path), {}, Share())


class Busy(Exception):
    pass


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Eight cores and two GPUs. `take` gives what a new run gets, or raises instead of waiting."""
    pinned, locks = [], []
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setattr(os, "sched_setaffinity", lambda _, cores: pinned.append(list(cores)))
    monkeypatch.setattr(devices, "time", mock.Mock(sleep=mock.Mock(side_effect=Busy)))
    monkeypatch.setattr(devices.memory, "available", lambda: 100e9)

    def take(share):
        os.environ["CUDA_VISIBLE_DEVICES"] = "3,5"
        locks.append(share.take())
        return pinned[-1], os.environ["CUDA_VISIBLE_DEVICES"]

    return types.SimpleNamespace(take=take, locks=locks)


def test_runs_spread_over_cores_and_gpus_and_wait_when_all_are_taken(machine):
    os.environ["CUDA_VISIBLE_DEVICES"] = "3,5"
    share = Share(cpus_per_run=2, runs_per_gpu=2)
    assert [s.runs_that_fit() for s in (share, Share(), Share(1, 0), Share(3, 9))] == [4, 2, 8, 2]
    taken = [machine.take(share) for _ in range(4)]
    assert taken == [([0, 1], "3"), ([2, 3], "5"), ([4, 5], "3"), ([6, 7], "5")]
    with pytest.raises(Busy):
        machine.take(share)
    for lock in machine.locks[1]:
        lock.release()
    assert machine.take(share) == taken[1]


def test_sweeps_with_other_shares_do_not_overlap(machine):
    assert [machine.take(Share(n, 0))[0] for n in (1, 2, 1, 1)] == [[0], [2, 3], [1], [4]]


def test_more_workers_than_cores_share_them_and_0_hides_the_gpus(machine):
    share = Share(cpus_per_run=8, runs_per_gpu=0, local_workers=2)
    assert [machine.take(share) for _ in range(2)] == [(list(range(8)), "")] * 2


def test_a_run_ends_with_its_worker_even_while_it_waits(tmp_path):
    with filelock.FileLock(tmp_path / ".sweep.lock"):
        args = [sys.executable, "-m", "floq_tf._src.experiments.sweeps.child", "{}"]
        job = json.dumps([str(tmp_path)]) + "\n"
        assert subprocess.run(args, input=job.encode(), timeout=50).returncode == -15


def test_each_dataset_is_made_once_and_a_missing_one_fails_its_own_runs(empty_machine):
    tasks = ["gin/scene.gin", "gin/cube-single.gin", "gin/antsoccer-arena.gin"]
    runs = runs_of(empty_machine, tasks=tasks, seeds=[0, 1], grid={"Task.task_id": [1, 2]})
    with mock.patch.object(regeneration, "regenerate", return_value=empty_machine / "x") as made:
        errors = datasets.prepare(runs)
    assert [call.args[0] for call in made.mock_calls] == ["scene-play-v0", "cube-single-play-v0"]
    assert list(errors) == [run for run in runs if run.task.startswith("antsoccer")]
    assert all("trained experts" in error for error in errors.values())


def test_data_that_is_not_what_was_asked_for(empty_machine, monkeypatch, caplog):
    monkeypatch.setenv("FLOQ_DATA_DIR", str(empty_machine))
    (empty_machine / "scene-play-v0.npz").touch()
    tasks = [["gin/scene.gin", "OGBench.episodes=10"], ["Task.dataset=typo.npz"]]
    assert list(datasets.prepare(runs_of(empty_machine, tasks=tasks)).values()) == [
        f"The dataset typo.npz does not exist (looked from {os.getcwd()})."
    ]
    assert "OGBench.episodes has no effect" in caplog.text


def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    args = "--gin_file=gin/quickstart.gin", f"--root_dir={tmp_path}"
    assert command("sweep", *args) == 2
    assert "pip install '.[sweep]'" in capsys.readouterr().err
    assert command("sweep", *args, "--list") == 0


def test_a_sweeps_files_of_format_version_1_still_open():
    folder = ROOT / "tests/fixtures/sweep_v1"
    assert sweep_record.read(folder)["status"] == "done"
    assert Config.parse([str(folder / "sweep.gin")]).schedule.offline_steps == 4000
    (result,), _ = results.collect(folder, results.Scoring())
    assert (result.agent, result.task, result.seed) == ("fql", "Pendulum-v1", 0)


@pytest.mark.parametrize("fixture", ["sweep_v1/sweep.gin", "run_v1/config.gin"])
def test_a_finished_run_stays_finished_when_settings_are_added(fixture, tmp_path):
    old = ROOT / "tests/fixtures" / fixture
    run = Run(tmp_path, "run", "agent", "task", Config.read(old.read_text(), old).text())
    run.register()
    run.set_status("done")
    (run.folder / "config.gin").write_text(old.read_text())
    assert run.status() == ("done", None)
    (run.folder / "config.gin").write_text(old.read_text() + "Agent.focus = 0.5\n")
    assert run.status() == ("waiting", None)


@pytest.mark.parametrize(
    ("text", "message"), [("{", "damaged"), (json.dumps({"format_version": 2}), "newer format")]
)
def test_an_unreadable_record(text, message, tmp_path):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(InputError, match=message):
        sweep_record.read(tmp_path)
