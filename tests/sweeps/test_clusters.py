"""Real workers on loopback, and real runs. Behaviour cloning keeps them short."""

import functools
import json
import os
import signal
import socket
import sys
import time

import dask
import distributed
import psutil
import pytest

from floq_tf._src.experiments.sweeps import clusters, slurm
from floq_tf._src.experiments.sweeps.devices import Share
from floq_tf._src.training import sweep_record
from tests import helpers
from tests.sweeps.processes import processes_of, wait_for

STEPS = 12_000  # A few seconds: long enough to be caught halfway.
BC = "gin/agents/bc.gin"
SCHEDULE = [
    f"Schedule.offline_steps={STEPS}",
    "Schedule.log_interval=1000",
    "Schedule.checkpoint_interval=1000",
]


def flags(root, *more):
    return [*helpers.tiny_flags(root, *SCHEDULE, files=[BC]), *more]


def trainer(tmp_path, folder):
    log = str(folder / "train.log")
    (process,) = (p for p in processes_of(tmp_path) if log in (x.path for x in p.open_files()))
    return process


@pytest.fixture(scope="module")
def by_hand(tmp_path_factory):
    root = tmp_path_factory.mktemp("by-hand")
    for seed in range(3):
        helpers.train(root / f"seed{seed}", *SCHEDULE, f"Agent.seed={seed}", files=[BC])
    return root


def assert_as_by_hand(folder, by_hand):
    assert helpers.rows(folder) == helpers.rows(by_hand / folder.name)
    helpers.assert_same_checkpoint(folder, by_hand / folder.name, STEPS)
    assert (folder / f"export/policy/{STEPS}/saved_model.pb").is_file()


def resumed_step(folder):
    return int((folder / "train.log").read_text().split("Resuming from step ")[1].split(".")[0])


@pytest.mark.slow
def test_a_policy_is_cloned_once_and_its_failure_fails_only_its_own_runs(tmp_path, start):
    bindings = helpers.POINT, "Agent.critic=@MonolithicCritic()", "Schedule.eval_episodes=0"
    arguments = helpers.tiny_flags(tmp_path, *bindings, files=["gin/presets/long-horizon.gin"])
    axes = "--grid=Agent.expectile=0.8,0.9", "--grid=Pretraining.learning_rate=0.001,1e30"
    sweep = start("floq_tf.sweep", *arguments, *axes)
    output = sweep.communicate()[0]
    assert "6 runs: 3 done, 3 failed" in output
    assert output.count("Its policy was not trained: see pretraining/") == 2
    records = [json.loads(path.read_text()) for path in tmp_path.glob("ifql*/*/*/run.json")]
    assert len(records) == 2
    assert records[0]["policy"] == records[1]["policy"]
    assert records[0]["policy"]["run"].startswith(str(tmp_path / "pretraining"))
    assert not list(tmp_path.glob("ifql*/*/*/pretraining"))


@pytest.mark.slow
def test_killing_one_of_two_workers_changes_no_result(tmp_path, start, by_hand):
    local = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        address = cluster.scheduler_address
        workers = [
            start("distributed.cli.dask_worker", address, "--nthreads=1", "--no-nanny", *local)
            for _ in range(2)
        ]
        sweep = start("floq_tf.sweep", *flags(tmp_path, "--seeds=0,1,2", f"--scheduler={address}"))
        victim = tmp_path / "bc/Pendulum-v1/seed0"
        wait_for(lambda: list(victim.glob("checkpoints/*.npz")))
        process = trainer(tmp_path, victim)
        assert len(process.cpu_affinity()) == 1
        (doomed,) = (worker for worker in workers if worker.pid == process.ppid())
        doomed.kill()
        output = sweep.communicate(timeout=300)[0]
        assert sweep.returncode == 0, output
        living = [psutil.Process(worker.pid) for worker in workers if worker is not doomed]
        wait_for(lambda: processes_of(tmp_path) == living, 30)  # An idle process waits a moment.

    assert "3 runs: 3 done" in output
    assert 0 < resumed_step(victim) < STEPS
    for seed in range(3):
        assert_as_by_hand(victim.with_name(f"seed{seed}"), by_hand)


@pytest.mark.slow
def test_one_process_makes_several_runs(tmp_path, start, by_hand):
    sweep = start("floq_tf.sweep", *flags(tmp_path, "--seeds=1,2", "--workers=1"))
    folders, trainers = [tmp_path / f"bc/Pendulum-v1/seed{seed}" for seed in (1, 2)], set()
    for folder in folders:
        wait_for(lambda folder=folder: list(folder.glob("checkpoints/*.npz")))
        trainers.add(trainer(tmp_path, folder).pid)
    assert "2 runs: 2 done" in sweep.communicate(timeout=300)[0]
    assert len(trainers) == 1
    for folder in folders:
        assert_as_by_hand(folder, by_hand)
        assert (folder / "train.log").read_text().count("Training on") == 1
    wait_for(lambda: not processes_of(tmp_path))


@pytest.mark.slow
def test_ctrl_c_then_the_same_command_with_one_run_that_fails(tmp_path, start, by_hand, capsys):
    args = flags(tmp_path, "--grid=Task.env_name=Pendulum-v1,Missing-v0")
    good, bad = (tmp_path / f"bc/{task}/seed0" for task in ("Pendulum-v1", "Missing-v0"))
    sweep = start("floq_tf.sweep", *args, "--workers=1", "--only=*Pendulum*")
    wait_for(lambda: list(good.glob("checkpoints/*.npz")))
    assert helpers.command("sweep", *args, "--list") == 0
    assert "2 runs: 1 running, 1 waiting" in capsys.readouterr().out
    os.killpg(sweep.pid, signal.SIGINT)  # As a terminal does.
    output = sweep.communicate(timeout=120)[0]
    assert sweep.returncode == 130
    assert "Traceback" not in output
    wait_for(lambda: not processes_of(tmp_path))

    sweep = start("floq_tf.sweep", *args)
    output = sweep.communicate(timeout=300)[0]
    assert sweep.returncode == 1
    assert "2 runs: 1 done, 1 failed" in output
    assert "Missing-v0/seed0: Could not make the environment" in output
    assert sweep_record.read(bad)["status"] == "failed"
    assert resumed_step(good) > 0
    assert_as_by_hand(good, by_hand)
    wait_for(lambda: not processes_of(tmp_path))

    log = (good / "train.log").read_text()
    assert helpers.command("sweep", *args, "--only=*Pendulum*") == 0
    assert (good / "train.log").read_text() == log  # A finished run is not started again ...
    capsys.readouterr()
    helpers.command("sweep", *args, "--list", "--gin_param=Schedule.offline_steps=99999")
    assert "2 runs: 2 waiting" in capsys.readouterr().out  # ... unless it is extended.


SBATCH = """\
import json, pathlib, subprocess, sys
script = pathlib.Path(sys.argv[1]).read_text()
if "--partition=none" in script:
    sys.exit("sbatch: error: invalid partition specified: none")
quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
job = subprocess.Popen(["bash", "-c", script], start_new_session=True, **quiet)
with pathlib.Path(sys.argv[0]).with_name("jobs").open("a") as jobs:
    print(json.dumps([job.pid, script]), file=jobs)
print("Submitted batch job", job.pid)
"""
SCANCEL = """\
import contextlib, os, signal, sys
with contextlib.suppress(ProcessLookupError):
    os.killpg(int(sys.argv[1]), signal.SIGTERM)
"""


@pytest.fixture
def slurm_jobs(tmp_path):
    """Stand-ins for sbatch and scancel, which run a job's script on this machine."""
    (folder := tmp_path / "bin").mkdir()
    for name, code in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        (folder / name).write_text(f"#!{sys.executable}\n{code}")
        (folder / name).chmod(0o755)
    os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ['PATH']}"
    os.environ["FLOQ_CACHE_DIR"] = str(tmp_path / "cache")
    return lambda: [json.loads(line) for line in (folder / "jobs").read_text().splitlines()]


SLURM = "--slurm", "--host=127.0.0.1"


@pytest.mark.parametrize("warned", [True, False])
@pytest.mark.slow
def test_a_slurm_job_that_ends_is_replaced(warned, tmp_path, start, slurm_jobs, by_hand):
    os.environ["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "0.5s"
    root = tmp_path / "my runs"
    sweep = start("floq_tf.sweep", *flags(root, *SLURM, "--runs_per_gpu=0", "--workers=5"))
    folder = root / "bc/Pendulum-v1/seed0"
    wait_for(lambda: list(folder.glob("checkpoints/*.npz")))
    ((first, script),) = slurm_jobs()  # One run needs one job.
    job, process = psutil.Process(first), trainer(tmp_path, folder)
    if warned:  # Slurm signals the job's first process, and kills the others once that has ended.
        process.suspend()  # It is slow to save.
        job.terminate()
        time.sleep(3)
        assert job in processes_of(tmp_path)
        process.resume()
        wait_for(lambda: job not in processes_of(tmp_path))
        assert "Saved step" in (folder / "train.log").read_text()
    else:  # The node fails.
        process.kill()
        job.kill()
    output = sweep.communicate(timeout=300)[0]

    assert sweep.returncode == 0, output
    assert len(slurm_jobs()) == 2
    assert " tls://127.0.0.1:" in script
    assert 0 < resumed_step(folder) < STEPS
    assert_as_by_hand(folder, by_hand)
    wait_for(lambda: not processes_of(tmp_path))
    assert not list((tmp_path / "cache").iterdir())  # The keys are gone.


@pytest.mark.slow
def test_a_job_that_holds_a_gpu_does_not_train_on_the_cpu(tmp_path, start, slurm_jobs):
    sweep = start("floq_tf.sweep", *flags(tmp_path, *SLURM))
    output = sweep.communicate(timeout=300)[0]
    assert sweep.returncode == 1
    assert "A GPU was asked for, and none is usable" in output
    assert not list(tmp_path.rglob("metrics.jsonl"))


def test_a_job_that_sbatch_refuses(tmp_path, slurm_jobs, capsys):
    args = flags(tmp_path, *SLURM, "--sbatch=--partition=none")
    assert helpers.command("sweep", *args) == 2
    assert "invalid partition specified" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("args", "directives", "threads"),
    [
        ([], ["--cpus-per-task=1", "--time=1-00:00:00", "--mem=8G", "--gres=gpu:1"], 1),
        (
            [
                "--runs_per_gpu=3",
                "--cpus_per_run=4",
                "--sbatch=--partition=a",
                "--sbatch=--time=60",
            ],
            ["--cpus-per-task=12", "--mem=24G", "--gres=gpu:1", "--partition=a", "--time=60"],
            3,
        ),
        (
            ["--runs_per_gpu=0", "--sbatch=--mem-per-cpu=4G"],
            ["--cpus-per-task=1", "--time=1-00:00:00", "--mem-per-cpu=4G"],
            1,
        ),
        (
            ["--sbatch=--gres=tmp:9G"],
            ["--cpus-per-task=1", "--time=1-00:00:00", "--mem=8G", "--gres=gpu:1,tmp:9G"],
            1,
        ),
        (
            ["--sbatch=--gres=gpu:a100:1"],
            ["--cpus-per-task=1", "--time=1-00:00:00", "--mem=8G", "--gres=gpu:a100:1"],
            1,
        ),
    ],
)
def test_the_job_script(args, directives, threads, tmp_path, capsys):
    with dask.config.set({"jobqueue.slurm.job-script-prologue": ["module load cuda"]}):
        assert helpers.command("sweep", *flags(tmp_path, "--slurm", "--list", *args)) == 0
    script = capsys.readouterr().out.partition("#!/usr/bin/env bash\n")[2]
    *header, prologue, worker = filter(None, script.splitlines())
    common = ["-J floq_tf", "-n 1", "--signal=B:TERM@60", f'--output="{tmp_path}/slurm/%j.log"']
    assert sorted(header) == sorted(f"#SBATCH {option}" for option in common + directives)
    assert prologue == "module load cuda"
    assert worker.startswith(f"trap '' TERM; exec {sys.executable} -m distributed.cli.dask_worker ")
    assert f"--nthreads {threads} " in worker


SITE = """\
jobqueue:
  slurm:
    name: ours
    queue: short
    walltime: '00:30:00'
    job-mem: 20G
    python: /opt/wrapped-python
    log-directory: {logs}
    job-extra-directives: ['--qos=low', '--gres gpu:v100:1']
    job-directives-skip: ['-n 1', '--signal']
    worker-extra-args: ['--worker-port', '9000:9100']
"""


@pytest.fixture
def site_file(tmp_path, monkeypatch):
    collect = functools.partial(dask.config.collect, [str(tmp_path / "jobqueue.yaml")], env={})
    monkeypatch.setattr(dask.config, "collect", collect)
    return tmp_path / "jobqueue.yaml"


def test_a_sites_jobqueue_yaml_is_respected(site_file, tmp_path):
    site_file.write_text(SITE.format(logs=tmp_path))
    with dask.config.set(dask.config.merge(dask.config.config, dask.config.collect())):
        script = slurm.Slurm(Share(), ["--mem=5G"], tmp_path / "unused").script()
    _, *header, worker = filter(None, script.splitlines())
    assert [line.removeprefix("#SBATCH ") for line in header] == [
        *("-J ours", f"-e {tmp_path}/ours-%J.err", f"-o {tmp_path}/ours-%J.out", "-p short"),
        *("--cpus-per-task=1", "--time=00:30:00", "--qos=low", "--gres gpu:v100:1", "--mem=5G"),
    ]
    assert worker.startswith("trap '' TERM; exec /opt/wrapped-python -m ")
    assert worker.endswith("--worker-port 9000:9100")


@pytest.mark.parametrize(
    ("flag", "site", "own_address", "expected"),
    [
        (None, "{}", "10.0.0.5", {"host": "login"}),
        (None, "{}", "127.0.1.1", {"host": "10.0.0.7"}),
        (None, "{interface: ib0}", "10.0.0.5", {"interface": "ib0"}),
        (None, "{scheduler-options: {host: a, port: 9}}", "10.0.0.5", {"host": "a", "port": 9}),
        (
            "b",
            "{scheduler-options: {interface: ib0}}",
            "10.0.0.5",
            {"host": "b", "interface": None},
        ),
    ],
)
def test_where_jobs_reach_the_scheduler(flag, site, own_address, expected, site_file, monkeypatch):
    site_file.write_text(f"jobqueue: {{slurm: {site}}}")
    monkeypatch.setattr(socket, "gethostname", lambda: "login")
    monkeypatch.setattr(socket, "gethostbyname", {"login": own_address}.get)
    monkeypatch.setattr(distributed.utils, "get_ip", lambda: "10.0.0.7")
    assert slurm._scheduler_options(flag) == expected | clusters.NO_DASHBOARD


def test_an_address_where_no_scheduler_listens(tmp_path, capsys):
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert helpers.command("sweep", *flags(tmp_path, f"--scheduler={address}")) == 2
    assert "No Dask scheduler answers" in capsys.readouterr().err
