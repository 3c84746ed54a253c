"""New data or new settings with old weights."""

import json
import shutil

import numpy as np
import pytest

import floq_tf
from floq_tf import Agent, Dataset, FlowCritic, FlowPolicy, InputError, MonolithicCritic
from floq_tf._src.data.tasks.task import Data
from floq_tf._src.training import preparation
from floq_tf._src.training.config import Config
from floq_tf._src.training.warm_start import WarmStart
from tests import helpers

FIXTURE = helpers.ROOT / "tests/fixtures/run_v2"


def endless(reward):
    """Short episodes of a task that never ends, so that Q is reward / (1 - discount)."""
    observations, actions = np.random.default_rng(0).uniform(-1, 1, (2, 400))
    return Dataset(
        observations=observations, actions=actions, rewards=np.full(400, reward),
        timeouts=np.arange(400) % 4 == 3,
    )  # fmt: skip


def small_agent(**settings):
    critic = FlowCritic(
        hidden=(32, 32), distilled_hidden=(8,), num_steps=2, noise_samples=1, scaled_output=True,
        interpolant_embedding="normalized", time_embedding="scalar", mirrored_starts=True,
    )  # fmt: skip
    agent = Agent(
        critic=critic, policy=FlowPolicy(hidden=(8,), num_steps=1), discount=0.9,
        return_floor=True, batch_size=32, learning_rate=3e-3, target_rate=0.1,
    )  # fmt: skip
    return agent.copy(**settings)


@pytest.mark.slow
def test_q_follows_new_rewards_out_of_the_first_range(tmp_path, caplog):
    agent, pairs = small_agent(), (np.zeros((1, 1)),) * 2
    floq_tf.fit(agent, endless(-1), 1000)
    floq_tf.save(agent, tmp_path)
    first = agent.q(*pairs)
    assert first == pytest.approx(-10, rel=0.05)

    for learner, start in (small_agent(), {"init_from": tmp_path}), (agent, {}):
        floq_tf.fit(learner, endless(-5), 1000, **start)
        assert learner.q(*pairs) == pytest.approx(-50, rel=0.05)
    assert "widen the range of Q from [-10, 0] to [-50, 0]" in caplog.text
    assert "diverg" not in caplog.text

    floq_tf.save(agent, tmp_path)  # Each checkpoint keeps the range that it was trained with.
    assert floq_tf.load(tmp_path, 1000).q(*pairs) == first
    assert floq_tf.load(tmp_path).q(*pairs) == agent.q(*pairs)


@pytest.mark.slow
def test_the_command_starts_a_new_run_from_a_released_one(tmp_path, capsys):
    source, new = shutil.copytree(FIXTURE, tmp_path / "source"), tmp_path / "new"
    with np.load(helpers.ROOT / "tests/fixtures/run_v1/data.npz") as arrays:
        np.savez(tmp_path / "data.npz", **dict(arrays) | {"rewards": arrays["rewards"] / 2})
    data = f"--gin_param=Task.dataset={tmp_path}/data.npz"
    assert (
        helpers.command("train", f"--gin_file={source}/config.gin", data, f"--root_dir={source}")
        == 2
    )
    assert f"--init_from={source}" in capsys.readouterr().err

    bindings = "Agent.learning_rate=1e-12", "FlowPolicy.alpha=7", "Schedule.online_steps=0"
    flags = [f"--init_from={source}", data, f"--root_dir={new}"]
    flags += [
        f"--gin_param={x}" for x in (*bindings, "Agent.target_rate=1e-9", "Agent.muon_rate=None")
    ]
    assert helpers.command("train", *flags, "--gin_param=Schedule.offline_steps=2") == 0
    before, after = helpers.checkpoint(source, 20), helpers.checkpoint(new, 2)
    for name in (name for name in after if not name.startswith(("adam/", "step"))):
        np.testing.assert_allclose(after[name], before[name], atol=1e-6, err_msg=name)
    assert (after["adam/updates"], floq_tf.load(new).policy.alpha) == (2, 7)
    origin = json.loads((new / "run.json").read_text())["init_from"]
    assert (origin["run"], origin["step"]) == (str(source), 20)

    again = f"--gin_file={new}/config.gin", f"--root_dir={tmp_path}/again"
    assert helpers.command("train", *again) == 0  # Its config.gin repeats it.
    helpers.assert_same_checkpoint(new, tmp_path / "again", 2)

    other = f"--init_from={source}/checkpoints/15.npz"
    assert helpers.command("train", *flags, other) == 2
    assert "began with other weights" in capsys.readouterr().err
    shutil.rmtree(source)
    flags = [f"--gin_file={new}/config.gin", f"--root_dir={new}", f"--init_from={source}"]
    assert helpers.command("train", *flags, "--gin_param=Schedule.offline_steps=3") == 0
    assert json.loads((new / "run.json").read_text())["init_from"] == origin


def test_what_does_not_fit_is_refused_and_what_is_new_is_named(caplog):
    source, data = floq_tf.load(FIXTURE), Dataset.load(FIXTURE.parent / "run_v1/data.npz")
    for agent, message in [
        (source, "needs a new Agent"),
        (source.copy(chunk_length=2), r"Agent\.chunk_length = 2, but it has 1"),
        (source.copy(policy=FlowPolicy(hidden=(3,))), "see one_step_policy"),
    ]:
        with pytest.raises(InputError, match=message):
            floq_tf.fit(agent, data, 1, init_from=FIXTURE)

    agent = source.copy(critic=MonolithicCritic(hidden=(4,)))
    agent.build(data)
    WarmStart(source).copy_into(agent.model)
    assert "no weights for critic, target_critic" in caplog.text
    ours, theirs = helpers.weights(agent), helpers.weights(source)
    np.testing.assert_equal(
        ours["flow_policy/dense_0/kernel"], theirs["flow_policy/dense_0/kernel"]
    )


def test_narrower_rewards_keep_the_range_and_a_new_target_starts_at_the_old_weights():
    source, agent = small_agent(), small_agent()
    agent.policy.averaged = True
    source.build(endless(-5))
    one_step = source.model.policy.one_step
    one_step.set_weights([weight + 1 for weight in one_step.get_weights()])
    data = Data(endless(-1), None, {})
    model = preparation.new_model(Config(agent), data, None, WarmStart(source))
    assert model.problem.value_range() == pytest.approx((-50, 0))
    np.testing.assert_equal(model.policy.actor.get_weights(), one_step.get_weights())


def test_the_levels_of_the_actions_are_the_new_datas():
    def with_levels(*levels):
        return Dataset(obs=np.arange(60.0), act=np.resize(levels, 60), rew=np.zeros(60))

    source, agent = small_agent(), small_agent()
    source.build(with_levels(0, 4))
    data = Data(with_levels(0, 1, 4), None, {})
    model = preparation.new_model(Config(agent), data, None, WarmStart(source))
    assert model.actuators.levels == [[0, 1, 4]]
