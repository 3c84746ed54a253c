"""Whatever happens to a run, it ends as an unbroken one would."""

import resource
import shutil
import signal

import numpy as np
import pytest

from floq_tf import InputError, RunError
from floq_tf._src.envs import video
from floq_tf._src.training import monitor, resume
from floq_tf._src.training.checkpoints import Checkpoints
from floq_tf._src.training.folder import RunFolder, best_steps
from tests import helpers
from tests.toy_envs import Point

pytestmark = pytest.mark.usefixtures("stub_model")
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


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, stub_model):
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


def test_the_best_checkpoint_outlives_later_ones(stub_model, tmp_path, monkeypatch):
    returns = iter([1, 9, 2, 3, 4])
    monkeypatch.setattr(monitor, "summarize", lambda *_: {"return": next(returns)})
    schedule = "offline_steps=50", "eval_interval=10", "keep_checkpoints=1"
    helpers.train(tmp_path, helpers.POINT, *(f"Schedule.{binding}" for binding in schedule))
    assert Checkpoints(tmp_path / "checkpoints").steps() == [20, 50]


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
def test_an_environment_that_neither_repeats_nor_renders(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(video, "RENDERERS", ("disable",))
    run = ["Task.env_name=tests.toy_envs:Unrepeatable-v0", f"Task.dataset={tmp_path}/a.npz"]
    run.append("Task.check_observations=False")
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


def test_the_steps_between_the_last_row_and_the_checkpoint_keep_their_time():
    rows = [{"step": 10, "time/core_seconds": 50.0}, {"step": 20, "time/core_seconds": 70.0}]
    assert [resume.core_seconds(rows, step, 5.0) for step in (20, 25)] == [70, 80]
    assert resume.core_seconds([], 5, 5.0) == 5
    assert resume.core_seconds([{"step": 10}], 15, 0.0) is None


def test_a_non_finite_return_is_never_the_best():
    returns = {10: None, 20: -5.0, 30: -9.0}
    assert best_steps([[{"step": k, "evaluation/return": v} for k, v in returns.items()]]) == [20]
