"""A run of floq itself: what it holds, and that kills and divergence cost it nothing."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from floq_tf import InputError, RunError
from floq_tf._src.training.checkpoints import Checkpoints
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.training.learner import Learner
from tests import helpers
from tests.runs.test_resume import RUN, assert_ends_like

pytestmark = pytest.mark.slow
KILLS = int(os.environ.get("FLOQ_TEST_KILLS", "3"))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    root = tmp_path_factory.mktemp("unbroken")
    helpers.train(root, *RUN)
    return root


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


def test_divergence_names_the_step_and_keeps_the_checkpoints(
    unbroken, tmp_path, monkeypatch, caplog
):
    copy = shutil.copytree(unbroken, tmp_path / "run")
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


# Makes saving slow, so that signals land in it as well.
SLOW_DISK = """
import os, runpy, time
fsync = os.fsync
os.fsync = lambda descriptor: (time.sleep(0.03), fsync(descriptor))
runpy.run_module("floq_tf.train", run_name="__main__")
"""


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
