"""What a fine-tuned run keeps, what that costs, and what a failing environment leaves."""

import shutil

import numpy as np
import pytest

import floq_tf
from floq_tf._src.utils import seeds
from tests import helpers
from tests.agents.test_learner import random_dataset
from tests.toy_envs import Point

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("stub_model")]

BC = {"files": ["gin/agents/bc.gin"]}
RUN = [
    helpers.POINT,
    "Schedule.offline_steps=13",
    "Schedule.online_steps=187",
    "Schedule.keep_checkpoints=2",
    "Schedule.log_interval=100",
    "Replay.capacity=50",
    "Replay.overwrite_offline=True",
]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, stub_model):
    root = tmp_path_factory.mktemp("unbroken")
    helpers.train(root, *RUN, **BC)
    return root


def test_the_offline_agent_is_evaluated_and_kept(unbroken):
    assert [row["step"] for row in helpers.rows(unbroken) if "evaluation/return" in row] == [
        13,
        200,
    ]
    assert floq_tf.load(unbroken, step=13).step == 13


def test_a_save_writes_what_is_new_and_the_disk_holds_the_ring_once(unbroken):
    assert not any(name.startswith("replay") for name in helpers.checkpoint(unbroken, 200))
    rows = {int(path.stem): len(np.load(path)["ends"]) for path in unbroken.glob("replay/*.npz")}
    assert rows == dict.fromkeys(range(150, 201, 10), 11)  # The rings of steps 190 and 200.


def test_a_damaged_replay_file_costs_only_its_rows(unbroken, tmp_path, caplog):
    root = shutil.copytree(unbroken, tmp_path / "run")
    (root / "replay/180.npz").write_bytes(b"PK")
    helpers.train(root, *RUN, "Schedule.online_steps=190", **BC)
    assert "Going on without 9 online rows" in caplog.text
    old, new = helpers.replay(unbroken, 200), helpers.replay(root, 203)
    np.testing.assert_array_equal(
        new["actions"][:-3], np.delete(old["actions"][-50:], range(20, 29), 0)
    )
    assert new["ends"][19] == 1


@pytest.mark.parametrize(("method", "calls"), [("step", 160), ("reset", 30), ("observe", 190)])
def test_a_failing_environment_costs_no_step(
    method, calls, unbroken, tmp_path, monkeypatch, capsys
):
    original, count = getattr(Point, method), iter(range(10**6))

    def failing(env, *args, **options):
        if next(count) != calls:
            return original(env, *args, **options)
        if method == "observe":
            return np.full(2, np.nan, np.float32)
        raise ConnectionError("the arm is unplugged")

    monkeypatch.setattr(Point, method, failing)
    bindings = [*RUN, "Schedule.checkpoint_interval=1000", "Task.random_episodes=10"]
    assert helpers.command("train", *helpers.tiny_flags(tmp_path, *bindings, **BC)) == 1
    step, message = floq_tf.load(tmp_path).step, capsys.readouterr().err
    assert 13 < step < 200
    assert f"Online step {step + 1} failed." in message
    assert ("is not finite" if method == "observe" else "the arm is unplugged") in message
    helpers.train(tmp_path, *RUN, **BC)
    helpers.assert_same_checkpoint(tmp_path, unbroken, 200)


def test_python_callers_get_their_own_exception_after_the_save(tmp_path):
    class Unplugged(Point):
        observation_space = Point.observation_space.__class__(-9, 9, (3,))

        def observe(self):
            if agent.step:
                raise ConnectionError
            return np.zeros(3, np.float32)

    agent = floq_tf.Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(2,)))
    with pytest.raises(ConnectionError):
        floq_tf.fit(agent, random_dataset(), 9, env=Unplugged(), root_dir=tmp_path, eval_interval=4)
    assert floq_tf.load(tmp_path).step == 4


def test_an_episode_that_always_fails_does_not_block_the_run(tmp_path, monkeypatch, caplog):
    step = Point.step

    def failing(env, action):
        if env.np_random_seed == seeds.derive(0, "online", 2):
            raise FloatingPointError
        return step(env, action)

    monkeypatch.setattr(Point, "step", failing)
    with pytest.raises(floq_tf.RunError, match="FloatingPointError"):
        helpers.train(tmp_path, *RUN, **BC)
    assert helpers.train(tmp_path, *RUN, **BC).step == 200
    assert "failed again" in caplog.text
