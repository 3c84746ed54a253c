"""Whatever happens to a run, it ends as an unbroken one would."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from floq_tf import InputError, RunError
from floq_tf._src.envs import video
from floq_tf._src.training.checkpoints import Checkpoints
from floq_tf._src.training.folder import RunFolder, best_steps
from floq_tf._src.training.learner import Learner
from tests import helpers
from tests.toy_envs import Point

# 150 steps offline and 100 online, through a ring of 30.
RUN = [
    helpers.POINT,
    "Schedule.offline_steps=150",
    "Schedule.online_steps=100",
    "Schedule.log_interval=25",
    "Schedule.eval_interval=125",
    "Schedule.keep_checkpoints=100",
    "Schedule.updates_per_online_step=1.5",
    "Replay.capacity=30",
]
KILLS = int(os.environ.get("FLOQ_TEST_KILLS", "3"))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    root = tmp_path_factory.mktemp("unbroken")
    helpers.train(root, *RUN)
    return root


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "run")


def assert_ends_like(root, unbroken):
    helpers.assert_same_checkpoint(root, unbroken, 250)
    assert helpers.rows(root) == helpers.rows(unbroken)
    assert sorted(helpers.tensorboard_entries(root)) == sorted(
        helpers.tensorboard_entries(unbroken)
    )


def test_what_a_run_holds(unbroken):
    rows = helpers.rows(unbroken, timings=True)
    assert [row["step"] for row in rows] == list(range(25, 251, 25))
    assert [row["step"] for row in rows if "evaluation/success" in row] == [125, 150, 250]
    names = ("critic/flow_loss", "critic/q", "critic/td_error", "critic/q_spread", "policy/q_loss")
    assert {
        *names,
        "online/return",
        "online/success",
        "time/updates_per_second",
        "flow/curvature",
    } <= set(rows[-1])
    assert (np.diff([0, *(row["time/core_seconds"] for row in rows)]) > 0).all()
    entries = helpers.tensorboard_entries(unbroken, timings=True)
    assert len(entries) == len(set(entries))
    assert {
        ("config", 0),
        ("_hparams_/session_start_info", 0),
        ("flow/paths", 250),
        ("flow/q", 250),
    } <= set(entries)
    assert {(name, row["step"]) for row in rows for name in row if name != "step"} <= set(entries)

    last = helpers.checkpoint(unbroken, 250)
    assert last["adam/updates"] == 150 + 150
    assert len(helpers.replay(unbroken, 250)["rewards"]) == 100  # Without the dataset.
    record = json.loads((unbroken / "run.json").read_text())
    assert (record["format_version"], record["seed"], record["data"]["origin"]) == (
        4,
        0,
        "random actions",
    )


@pytest.mark.slow
def test_extending_twice_with_other_intervals_is_bit_for_bit(unbroken, tmp_path):
    other = [
        "Schedule.eval_interval=50",
        "Schedule.log_interval=1000",
        "Schedule.keep_checkpoints=2",
    ]
    helpers.train(tmp_path, *RUN, *other, "Schedule.offline_steps=100", "Schedule.online_steps=0")
    helpers.assert_same_checkpoint(tmp_path, unbroken, 100)
    helpers.train(tmp_path, *RUN, *other, "Schedule.online_steps=50")
    helpers.assert_same_checkpoint(tmp_path, unbroken, 200)
    helpers.train(tmp_path, *RUN, *other)
    helpers.assert_same_checkpoint(tmp_path, unbroken, 250)
    assert set(Checkpoints(tmp_path / "checkpoints").steps()) == {
        240,
        250,
        150,  # The last offline.
        *best_steps(RunFolder(tmp_path).read_scores()),
    }


@pytest.mark.slow
def test_damage_falls_back_and_a_full_disk_loses_nothing(copy, unbroken, caplog, monkeypatch):
    newest = copy / "checkpoints/250.npz"
    newest.write_bytes(newest.read_bytes()[:-100])
    with (copy / "metrics.jsonl").open("a") as file:
        file.write('{"step": 27')
    save, limits = Checkpoints.save, resource.getrlimit(resource.RLIMIT_FSIZE)

    def save_on_a_full_disk(checkpoints, state):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))  # The kernel fails the write.
        try:
            save(checkpoints, state)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    with (
        monkeypatch.context() as patch,
        pytest.raises(RunError, match=r"Could not write .*250\.npz.*Free some space"),
    ):
        patch.setattr(Checkpoints, "save", save_on_a_full_disk)
        helpers.train(copy, *RUN)
    assert "250.npz is damaged" in caplog.text
    assert not list(copy.rglob("*.partial"))
    helpers.assert_same_checkpoint(copy, unbroken, 240)
    helpers.train(copy, *RUN)
    assert_ends_like(copy, unbroken)


@pytest.mark.parametrize(
    ("bindings", "message"),
    [
        (
            ["FlowPolicy.alpha=2", "Agent.seed=1"],
            r"Agent.seed = 1, but it has 0\n.*alpha = 2.0, but",
        ),
        (["Agent.critic=@MonolithicCritic()"], r"Agent.critic = @MonolithicCritic\(\), but"),
        (["Schedule.offline_steps=300"], "Schedule.offline_steps = 300, but it has 150"),
        (["Schedule.online_steps=50"], "Schedule.online_steps = 50, but it has 100"),
        (["Replay.balanced=True"], "Replay.balanced = True"),
        (["Task.dataset=other.npz"], "fingerprint differs"),
    ],
)
def test_another_config_or_other_data_is_refused(bindings, message, copy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez(
        "other.npz",
        obs=np.ones((4, 2)),
        actions=np.ones((4, 2)),
        rewards=np.ones(4),
        dones=np.ones(4),
    )
    before = {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=message):
        helpers.train(copy, *RUN, *bindings)
    assert before == {path: path.read_bytes() for path in before}


def test_a_run_with_no_whole_checkpoint_is_not_overwritten(copy):
    for path in (copy / "checkpoints").iterdir():
        path.write_bytes(b"PK")
    with pytest.raises(InputError, match="Every checkpoint"):
        helpers.train(copy, *RUN)


@pytest.mark.slow
def test_divergence_names_the_step_and_keeps_the_checkpoints(copy, monkeypatch, caplog):
    train = Learner.train

    def poison(learner, updates):
        agent, weights = learner._model, learner._model.state()
        if agent.step == 250:
            weights["velocity/dense_2/bias"].assign(np.full((2, 1), 1e4))
        if agent.step == 253:
            weights["distilled/dense_1/bias"].assign(np.full((2, 1), np.inf))
        train(learner, updates)

    monkeypatch.setattr(Learner, "train", poison)
    with pytest.raises(RunError, match="critic/distilled_loss is not finite at step 254"):
        helpers.train(copy, *RUN, "Schedule.online_steps=200", "Schedule.log_interval=2")
    assert caplog.text.count("the rewards allow only [-100, 0]") == 1
    assert Checkpoints(copy / "checkpoints").steps()[-1] == 250


@pytest.mark.slow
def test_an_environment_that_neither_repeats_nor_renders(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(video, "RENDERERS", ("disable",))
    run = ["Task.env_name=tests.toy_envs:Unrepeatable-v0", f"Task.dataset={tmp_path}/a.npz"]
    np.savez(
        tmp_path / "a.npz",
        obs=np.ones((4, 2)),
        actions=np.ones((4, 2)),
        rewards=np.ones(4),
        dones=np.ones(4),
    )
    files = ["gin/agents/bc.gin"]
    helpers.train(
        tmp_path / "run", *run, "Schedule.online_steps=3", "Schedule.video_episodes=1", files=files
    )
    assert "Going on without videos" in caplog.text
    helpers.train(tmp_path / "run", *run, "Schedule.online_steps=5", files=files)
    assert "episode in progress did not repeat" in caplog.text
    assert helpers.replay(tmp_path / "run", 25)["ends"][2] == 1


# Makes saving slow, so that signals land in it as well.
SLOW_DISK = """
import os, runpy, time
fsync = os.fsync
os.fsync = lambda descriptor: (time.sleep(0.03), fsync(descriptor))
runpy.run_module("floq_tf.train", run_name="__main__")
"""


@pytest.mark.slow
def test_signals_and_kills_at_random_moments(unbroken, tmp_path):
    root, random = tmp_path / "run", np.random.default_rng(0)
    checkpoints = Checkpoints(root / "checkpoints")

    def start_and_reach(step):
        command = [sys.executable, "-c", SLOW_DISK, *helpers.tiny_flags(root, *RUN)]
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        target = max(step, max(checkpoints.steps(), default=0) + 1)
        wait_for(process, lambda: max(checkpoints.steps(), default=0) >= target)
        return process

    def wait_for(process, condition):
        while not condition():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.002)

    remaining, during_a_save = KILLS, 0
    while remaining:  # Up to five kills in the life of one run.
        count = min(remaining, 5)
        shutil.rmtree(root, ignore_errors=True)
        for kill in range(count):
            process = start_and_reach(int(200 * (kill + random.random()) / count))
            if (remaining - kill) % 2:
                wait_for(process, lambda: any((root / "checkpoints").glob("*.partial")))
            else:
                time.sleep(random.uniform(0, 0.15))
            process.kill()
            assert process.wait() == -signal.SIGKILL
            during_a_save += any((root / "checkpoints").glob("*.partial"))
        remaining -= count

        process = start_and_reach(0)
        with pytest.raises(InputError, match="Another process"), RunFolder(root).locked():
            pass
        process.terminate()
        output = process.communicate()[1]
        assert process.returncode == 143, output
        assert f"Saved step {checkpoints.steps()[-1]}." in output
        ours = ("Training on", "Data (", "Action bounds", "Resuming", "Step ", "Saved step")
        assert all(line.startswith(ours) for line in output.splitlines()), output

        helpers.train(root, *RUN)
        assert_ends_like(root, unbroken)
        assert not list(root.rglob("*.partial"))
    print(f"{KILLS} kills, {during_a_save} of them during a save")
    assert during_a_save


@pytest.mark.slow
def test_ctrl_c_during_the_last_evaluation_saves_and_evaluates_later(copy, unbroken, monkeypatch):
    (copy / "checkpoints/250.npz").unlink()
    step = Point.step

    def interrupt_once_saved(env, action):
        if (copy / "checkpoints/250.npz").exists():
            signal.raise_signal(signal.SIGINT)
        return step(env, action)

    with monkeypatch.context() as patch:
        patch.setattr(Point, "step", interrupt_once_saved)
        assert helpers.command("train", *helpers.tiny_flags(copy, *RUN)) == 130
    assert helpers.rows(copy)[-1]["step"] == 225
    helpers.train(copy, *RUN)
    assert_ends_like(copy, unbroken)


def test_a_non_finite_return_is_never_the_best():
    returns = {10: None, 20: -5.0, 30: -9.0}
    assert best_steps([[{"step": k, "evaluation/return": v} for k, v in returns.items()]]) == [20]
