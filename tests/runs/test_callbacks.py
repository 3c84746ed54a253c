"""The caller's code in the loop, and several calls of `fit`."""

import json
import signal
import sys

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf._src.envs.make import Env
from floq_tf._src.experiments.sweeps import grid, plan
from floq_tf._src.training import callbacks
from floq_tf._src.training.config import Config
from tests import helpers
from tests.agents.test_learner import random_dataset

pytestmark = pytest.mark.usefixtures("stub_model")
POINT = "tests.toy_envs:Point-v0"


class StopAt(floq_tf.Callback):
    def __init__(self, step, path=None):
        self.step, self.path, self.events = step, path, []

    def on_train_begin(self):
        self.events.append(("begin", self.agent.step, len(self.history)))

    def on_log(self, step, logs):
        assert logs == self.history[-1]
        logs.clear()  # It is a copy.
        self.events.append(("log", step))
        self.stop_training = step == self.step

    def on_evaluation(self, step, logs):
        self.events.append(("evaluation", step, "evaluation/return" in logs))

    def on_train_end(self):
        self.events.append(("end", self.agent.step))
        if self.path:
            with open(self.path, "w") as file:
                json.dump(self.events, file)


def small_agent():
    policy = floq_tf.ReBRACPolicy(hidden=(4,))
    return floq_tf.Agent(critic=floq_tf.MonolithicCritic(hidden=(4,)), policy=policy, batch_size=4)


def point_data():
    values = np.random.default_rng(0).uniform(-1, 1, (2, 9, 2))
    return floq_tf.Dataset(
        observations=values[0], actions=values[1], rewards=-np.ones(9), terminals=np.ones(9)
    )


@pytest.mark.slow
def test_a_callback_sees_each_row_and_stops_a_run_that_can_go_on(tmp_path):
    agent, first, second = small_agent(), StopAt(6), StopAt(None)
    options = {"env": POINT, "root_dir": tmp_path, "log_interval": 2, "eval_interval": 4}
    rows = floq_tf.fit(agent, point_data(), 10, callbacks=[first], **options)
    assert first.events == [
        ("begin", 0, 0), ("log", 2), ("log", 4), ("evaluation", 4, True), ("log", 6), ("end", 6),
    ]  # fmt: skip
    assert [row["step"] for row in rows] == [2, 4, 6]
    assert (tmp_path / "export/policy/6").is_dir()
    np.testing.assert_equal(helpers.weights(floq_tf.load(tmp_path)), helpers.weights(agent))
    floq_tf.fit(agent, point_data(), 2, callbacks=[second], **options)
    assert second.events == [("begin", 6, 3), ("log", 8), ("evaluation", 8, True), ("end", 8)]


@pytest.mark.slow
def test_a_callback_that_fails_or_changes_the_agent_costs_no_training(tmp_path):
    class Faulty(floq_tf.Callback):
        def on_log(self, step, logs):
            if step == 2:
                raise KeyError("mine")
            self.agent.best_of_n.num_candidates = 2

    agent, options = small_agent(), {"root_dir": tmp_path, "log_interval": 2}
    for step, error, message in (2, KeyError, "mine"), (4, floq_tf.InputError, "changed the agent"):
        with pytest.raises(error, match=message):
            floq_tf.fit(agent, random_dataset(), 9, callbacks=[Faulty()], **options)
        assert floq_tf.load(tmp_path).step == step


def test_only_callbacks_are_taken():
    with pytest.raises(floq_tf.InputError, match=r"instances of floq_tf\.Callback"):
        floq_tf.fit(small_agent(), random_dataset(), 1, callbacks=[StopAt])
    with pytest.raises(floq_tf.InputError, match=r"such as \[@MyCallback\(\)\]"):
        Config.parse([], ["TrainingLoop.callbacks=@FlowCritic()"])
    with pytest.raises(floq_tf.InputError, match="lacks a binding"):
        callbacks.construct(Config.parse([], ["TrainingLoop.callbacks=[@StopAt()]"]).callbacks)


@pytest.fixture
def stop_gin(tmp_path):
    (tmp_path / "stop.gin").write_text(
        f"import {__name__}\nTrainingLoop.callbacks = [@StopAt(), @late/StopAt()]\n"
        f"StopAt.step = 10\nlate/StopAt.step = 99\nlate/StopAt.path = '{tmp_path}/events.json'\n"
    )
    return tmp_path / "stop.gin"


@pytest.mark.slow
def test_gin_binds_callbacks_which_are_no_settings_of_the_run(stop_gin, tmp_path):
    flags = helpers.tiny_flags(tmp_path / "run", files=["gin/agents/bc.gin", stop_gin])
    assert helpers.command("train", *flags) == 0
    assert json.loads((tmp_path / "events.json").read_text())[-1] == ["end", 10]
    assert "StopAt" not in (tmp_path / "run/config.gin").read_text()


def test_a_sweep_hands_them_to_its_runs(stop_gin, tmp_path):
    (tmp_path / "sweep.toml").write_text(
        f"seeds = [0]\ntasks = ['gin/quickstart.gin']\n[agents]\nmine = '{stop_gin}'\n"
    )
    (run,) = plan.plan(
        grid.read_sweep_file(str(tmp_path / "sweep.toml")), [], [], tmp_path / "runs"
    )
    run.register()
    bound = Config.parse([str(run.folder / "callbacks.gin")]).callbacks
    assert [callback.step for callback in callbacks.construct(bound)] == [10, 99]


@pytest.mark.slow
def test_a_second_fit_traces_nothing_and_equals_one_long_fit(monkeypatch):
    agent, whole, options = small_agent(), small_agent(), {"env": POINT, "eval_episodes": 1}
    floq_tf.fit(whole, point_data(), 5, **options)
    floq_tf.fit(agent, point_data(), 3, **options)
    with monkeypatch.context() as patch:
        patch.setattr(tf.__internal__.FuncGraph, "__init__", lambda *_, **__: pytest.fail("traced"))
        floq_tf.fit(agent, point_data(), 2, **options)
    np.testing.assert_equal(helpers.weights(agent), helpers.weights(whole))

    other = point_data()
    other.rewards /= 2
    floq_tf.fit(agent, other, 1)
    assert set(agent.model.learner.fixed_batch().rewards.numpy()) == {-0.5}


@pytest.mark.slow
def test_online_from_nothing_and_in_several_calls_never_repeats_a_seed(monkeypatch):
    seeds, reset = [], Env.reset
    monkeypatch.setattr(Env, "reset", lambda env, seed: seeds.append(seed) or reset(env, seed=seed))
    agent, options = small_agent(), {"env": POINT, "online_steps": 15, "eval_episodes": 0}
    (row,) = floq_tf.fit(agent, None, 0, **options)
    assert row["step"] == 15 == int(agent.model.updates)
    assert row["online/episodes"] >= 2
    for _ in range(2):
        floq_tf.fit(agent, point_data(), 0, **options)
    assert len(set(seeds)) == len(seeds) >= 10 + 3 * 3


@pytest.mark.slow
def test_the_command_trains_online_from_nothing_and_reports_it(tmp_path):
    online = "Task.random_episodes=0", "Schedule.offline_steps=0", "Schedule.online_steps=20"
    whole, resumed = tmp_path / "runs/whole", tmp_path / "resumed"
    helpers.train(whole, helpers.POINT, *online, files=["gin/agents/bc.gin"])
    for steps in (10, 20):
        more = f"Schedule.online_steps={steps}"
        helpers.train(resumed, helpers.POINT, *online, more, files=["gin/agents/bc.gin"])
    helpers.assert_same_checkpoint(whole, resumed, 20)
    assert len(helpers.replay(whole, 20)["rewards"]) == 20
    assert helpers.command("report", f"--root_dir={whole.parent}") == 0


@pytest.mark.slow
def test_an_exit_in_a_callback_saves_first(tmp_path):
    class Leave(floq_tf.Callback):
        def on_log(self, step, logs):
            sys.exit(3)

    with pytest.raises(SystemExit, match="3"):
        floq_tf.fit(
            small_agent(), point_data(), 9, root_dir=tmp_path, log_interval=2, callbacks=[Leave()]
        )
    assert floq_tf.load(tmp_path).step == 2


@pytest.mark.slow
def test_a_signal_after_the_last_step_still_ends_the_program():
    class Late(floq_tf.Callback):
        def on_train_end(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt) as stop:
        floq_tf.fit(small_agent(), point_data(), 1, callbacks=[Late()])
    assert stop.value.signal_number == signal.SIGTERM
