"""`Agent.from_gin`, `build`, `update` and `summary`."""

import copy

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import Agent, Dataset, InputError, MonolithicCritic, ReBRACPolicy
from floq_tf._src.training.config import Config
from floq_tf._src.utils.noise import Noise
from tests import helpers
from tests.agents.test_learner import random_dataset


def built(dataset=None, **settings):
    policy = ReBRACPolicy(hidden=(8,), update_interval=1)
    agent = Agent(critic=MonolithicCritic(hidden=(16,)), policy=policy, **settings)
    agent.build(dataset or random_dataset(), -1, 1)
    return agent


def batch_of(dataset):
    names = "observations", "actions", "rewards", "next_observations"
    return {name: getattr(dataset, name) for name in names} | {"terminals": 1 - dataset.masks}


@pytest.mark.slow
def test_a_tf_data_pipeline_trains_q_to_its_known_value(tmp_path):
    """Two steps of reward -1 and -3, in units that the agent must convert."""
    states, random = np.arange(200) % 2, np.random.default_rng(0)
    dataset = Dataset(
        observations=1000 + 50 * states, actions=random.uniform(-1, 1, 200),
        rewards=-1 - 2 * states, terminals=states,
    )  # fmt: skip
    agent = built(
        dataset, discount=0.5, learning_rate=0.01, decay_steps=500, target_rate=0.1,
        reward_scale=0.5, normalize_observations=True,
    )  # fmt: skip
    pipeline = tf.data.Dataset.from_tensor_slices(batch_of(dataset)).repeat().batch(32)
    losses = [agent.update(batch)["critic/loss"] for batch in pipeline.take(500)]
    assert losses[-1] < losses[0] / 100
    floq_tf.save(agent, tmp_path)
    loaded = floq_tf.load(tmp_path)
    np.testing.assert_allclose(loaded.q([[1000], [1050]], [[0], [0]]), [-2.5, -3], atol=0.05)
    assert floq_tf.fit(loaded, dataset, 1)[-1]["step"] == 501


def test_n_step_batches_stop_at_the_end_and_bad_ones_are_refused(caplog):
    agent, batch = built(discount=0.5, td_steps=3), batch_of(random_dataset())
    batch |= {"rewards": np.tile([-1, -0.5, -9], (6, 1)), "terminals": np.tile([0, 1, 0], (6, 1))}
    assert agent.update(batch)["critic/target"] == -1.25
    assert "outside the range" in caplog.text
    before = helpers.weights(agent)
    for change, message in [
        ({"dones": batch["terminals"]}, "A batch is a dict of"),
        ({"rewards": np.zeros(6)}, r"rewards must have shape \(3,\)"),
        ({"actions": batch["actions"][:4]}, r"one length above 0, and have \[4, 6\]"),
        ({"terminals": batch["terminals"] / 2}, "0 or 1"),
        ({"observations": batch["observations"] * np.nan}, "observations holds NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            agent.update(batch | change)
    np.testing.assert_equal(helpers.weights(agent), before)
    with pytest.raises(InputError, match="would discard"):
        agent.build(random_dataset())
    with pytest.raises(InputError, match="its build"):
        Agent().update(batch)

    twin = copy.deepcopy(agent)
    agent.update(batch)
    assert (twin.step, agent.step) == (1, 2)
    np.testing.assert_equal(helpers.weights(twin), before)


def test_settings_may_change_until_the_first_update():
    agent = built()
    agent.critic.hidden = (5,)
    assert agent.model.state()["critic/dense_0/bias"].shape == (2, 5)


def test_the_summary_counts_each_networks_parameters(capsys):
    built().summary()
    title, _, _, *rows = capsys.readouterr().out.splitlines()
    assert title == "MonolithicCritic and ReBRACPolicy, at step 0."
    assert [" ".join(row.split()) for row in rows] == [
        "critic critic 2 5-16-1 290 yes",  # 2 * (6 * 16 + 17 + 2 * 16), with layer normalisation.
        "critic target_critic 2 5-16-1 290 no",
        "policy actor 1 3-8-2 50 yes",
        "policy target_actor 1 3-8-2 50 no",
    ]


def test_from_gin_makes_the_agent_of_the_commands(caplog):
    files, bindings = ["gin/scene.gin", "gin/presets/sprint.gin"], ["FlowPolicy.alpha=3"]
    assert repr(Agent.from_gin(files, bindings)) == repr(Config.parse(files, bindings).agent)
    assert repr(Agent.from_gin()) == repr(Agent())
    assert not caplog.text
    files = ["gin/scene.gin", helpers.ROOT / "gin/presets/long-horizon.gin"]
    Agent.from_gin(files, "Schedule.offline_steps=5")
    assert "Schedule.offline_steps has no effect" in caplog.text
    assert "pass sparse_rewards=True" in caplog.text


def test_next_actions_count_only_if_they_are_given():
    model, batch = built().model, batch_of(random_dataset())
    for given in ({}, {"next_actions": -batch["actions"]}):
        read = model.preprocess(batch | given, Noise(0, 0))
        assert set(read.has_next_action.numpy()) == {bool(given)}
    np.testing.assert_allclose(read.next_actions, -batch["actions"], atol=1e-5)


def test_an_agent_that_has_diverged_neither_acts_nor_is_exported(tmp_path):
    agent = floq_tf.Agent(
        critic=floq_tf.MonolithicCritic(hidden=(2,)), policy=floq_tf.ReBRACPolicy(hidden=(2,))
    )
    agent.build(floq_tf.Dataset(obs=[0.0, 1, 2], act=[0.1, 0.2, 0.3], rew=[0, 1, 0]))
    agent.model.set_weights([np.nan * x for x in agent.model.get_weights()])
    for use in (
        lambda: agent.act([0.0]),
        lambda: agent.q([0.0], [0.1]),
        lambda: agent.controller().step([0.0]),
        lambda: floq_tf.export_models(agent, tmp_path),
        lambda: floq_tf.export_models(agent, tmp_path, "onnx"),
    ):
        with pytest.raises(floq_tf.RunError, match="not finite"):
            use()
    assert not list(tmp_path.iterdir())
