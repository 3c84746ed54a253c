"""Histories, levels and rate limits, in the agent and in its exports."""

import dataclasses
import json

import gymnasium
import numpy as np
import onnx
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import Agent, BestOfN, Dataset, InputError
from floq_tf._src.data.tasks.task import Data
from floq_tf._src.models.agent.normalizer import Normalizer
from floq_tf._src.serving.runtimes import RUNTIMES
from floq_tf._src.training import preparation
from floq_tf._src.training.config import Config
from floq_tf._src.utils.noise import Noise
from tests import helpers
from tests.control import oven

DATA = oven.dataset(2000)


def built(data=DATA, **settings):
    """Untrained, and with large weights, so that its actions go wherever they may."""
    parts = floq_tf.MonolithicCritic(hidden=(8,)), floq_tf.FlowPolicy(hidden=(8,))
    agent = Agent(critic=parts[0], policy=parts[1], normalize_observations=True, **settings)
    agent.build(data)
    kernel = agent.model.policy.actor.dense[-1].kernel
    kernel.assign(5 * kernel.value)
    return agent


def drive(controller, plants=20, steps=12):
    rows = np.random.default_rng(0).integers(len(DATA), size=(steps, plants))
    return np.array([controller.step(DATA.observations[own]) for own in rows])


@pytest.mark.parametrize(
    "settings", [{}, {"history": 3, "chunk_length": 3}, {"best_of_n": BestOfN(num_candidates=4)}]
)
def test_every_action_obeys_the_limit_and_the_levels(settings):
    controller = built(max_action_change=(2.0, None), **settings).controller()
    controller.reset([150.0, 1.0])  # Beyond the bounds, from where it comes back step by step.
    assert drive(controller)[:, :, 0].min(axis=1) == pytest.approx(
        148 - 2 * np.arange(12), abs=0.01
    )
    controller.reset({"burner": 40.0, "fan": 0.0})
    burner, fan = drive(controller).T
    assert 1.99 < np.abs(np.diff(burner, prepend=40)).max() <= 2
    assert set(fan.ravel()) == {0, 1}


def test_levels_with_a_limit_are_reached_through_their_neighbours():
    actions = np.random.default_rng(0).choice([40.0, 60.0, 80.0], len(DATA))
    data = Dataset.from_transitions(
        DATA.observations, actions, DATA.rewards, DATA.observations, DATA.ends
    )
    free, limited = (drive(built(data, max_action_change=x).controller()) for x in (None, 20))
    assert set(free.ravel()) <= set(limited.ravel()) | {60} == {40, 60, 80}
    assert [np.abs(np.diff(x, axis=0)).max() for x in (free, limited)] == [40, 20]
    assert len(np.unique(drive(built(data, keep_action_levels=False).controller()))) > 3


def test_a_controller_sees_what_training_saw():
    agent = built(history=3, max_action_change=(oven.RATE, None))
    learner = preparation.make_learner(Config(agent), Data(oven.dataset(2000), None, {}))
    sample = learner.sampler.batch(Noise(0, 0))
    seen = sample["observations"], sample["next_observations"]
    rows = learner.sampler.observation_ids(Noise(0, 0))[:, 0, -1].numpy()
    steps = np.hstack([DATA.observations, np.roll(DATA.actions, 1, axis=0)])
    for time, observations in enumerate(seen):
        expected = steps[rows[:, None] + time + np.arange(-2, 1)].reshape(len(rows), -1)
        np.testing.assert_array_equal(observations.vector.numpy()[rows > 2], expected[rows > 2])
    batch = agent.model.preprocess(sample, Noise(0, 0))
    taken = agent.model.normalizer.env_actions(batch.actions, seen[0].vector)
    np.testing.assert_allclose(taken, DATA.actions[rows], atol=1e-3)

    controller, history, action = agent.controller(), [], DATA.actions[9]
    controller.reset(action)
    for observation in DATA.observations[10:15]:
        history = [*(history or [np.r_[observation, action]] * 3)[1:], np.r_[observation, action]]
        action = controller.step(observation)
        np.testing.assert_array_equal(action, agent.act(np.hstack(history), deterministic=True))


def test_a_batch_is_its_plants_alone_and_a_refused_step_changes_nothing(caplog):
    agent = built(history=2, chunk_length=2)
    together, alone = agent.controller(), agent.controller()
    for rows in DATA.observations[:12].reshape(4, 3, -1):
        np.testing.assert_allclose(together.step(rows)[1], alone.step(rows[1]), rtol=1e-5)
        for bad, words in (rows[1] * np.nan, "NaN"), (rows, "drives 1 plants"):
            with pytest.raises(InputError, match=words):
                alone.step(bad)
    assert together.in_range.all()
    together.step(rows * [[1], [100], [1]])
    assert together.in_range.tolist() == [True, False, True]
    assert "far outside the data" in caplog.text
    with pytest.raises(InputError, match=r"agent.controller\(\)"):
        agent.act(rows)
    with pytest.raises(InputError, match="3 values for 2 actions"):
        built(max_action_change=(1, 1, 1))


@pytest.mark.parametrize(("settings", "steps"), [({"history": 3}, 3), ({"chunk_length": 4}, 4)])
def test_a_bad_sample_is_flagged_for_as_long_as_it_counts(settings, steps):
    controller, flags = built(**settings).controller(), []
    for step in range(12):
        controller.step(DATA.observations[0] - 9999 * (step == 4))
        flags.append(controller.in_range)
    assert np.flatnonzero(np.logical_not(flags)).tolist() == list(range(4, 4 + steps))


def test_a_missing_value_is_no_actuators_position():
    agent = built(max_action_change=(2.0, None))
    with pytest.raises(InputError, match="An action of -9999"):
        agent.controller().reset([-9999, 0])
    with pytest.raises(InputError, match="previous action far beyond"):
        agent.act([*DATA.observations[0], 40, 9999])


def test_one_limit_for_all_actions_leaves_a_switch_free_to_move():
    burner, fan = drive(built(max_action_change=0.5).controller()).T
    assert np.abs(np.diff(burner)).max() <= 0.5
    assert np.diff(fan).any()


def test_the_critic_is_asked_only_about_actions_that_can_be_taken():
    model = built(max_action_change=(1.0, None)).model
    seen = model.normalizer.vectors(tf.constant([[60.0, 60, 0, 40, 0]]))
    with tf.GradientTape() as tape:
        tape.watch(wanted := tf.constant([[0.9, 0.2]]))
        allowed = model.normalizer.allowed(wanted, seen)
    np.testing.assert_allclose(allowed, [[1 / oven.RATE, 1]], atol=1e-4)
    np.testing.assert_array_equal(tape.gradient(allowed, wanted), [[1, 1]])


@pytest.mark.slow
def test_the_exports_act_as_the_controller_does(tmp_path):
    agent = built(history=2, chunk_length=2, max_action_change=(2.0, None))
    paths = floq_tf.export_models(agent, tmp_path)
    about = json.loads((paths["policy"] / "assets.extra/floq.json").read_text())
    assert (about["max_action_change"], about["action_levels"]) == ([2, None], [None, [0, 1]])
    steps = np.tile(np.hstack([DATA.observations[:50], DATA.actions[:50]]), about["history"])
    expected = agent.act(steps, deterministic=True)

    policy = tf.saved_model.load(str(paths["policy"]))
    for name in "deterministic", "as_evaluated", "serving_default":
        actions = policy.signatures[name](observations=tf.constant(steps))["actions"].numpy()
        assert np.abs(np.diff(actions[..., 0], prepend=steps[:, -2:-1])).max() <= 2
        assert set(actions[..., 1].ravel()) == {0, 1}
    steps[0, 0], steps[1, -2], steps[2, 0], steps[3, -3] = np.nan, -9999, 4000, 4000
    served = [policy.signatures["control"](observations=tf.constant(steps))]
    for kind, opset in ("litert", None), ("onnx", None), ("onnx", 13):
        content = floq_tf.export_models(agent, tmp_path, kind, opset)["policy"].read_bytes()
        run = RUNTIMES[kind].load(content)
        served.append(run({"observations": steps, "noise": np.zeros((50, 2, 2), "f4")}))
    assert onnx.load_from_string(content).opset_import[0].version == 13
    for found in served:
        assert np.flatnonzero(~found["valid"]).tolist() == [0, 1]
        assert np.flatnonzero(~found["in_range"]).tolist() == [0, 1, 2, 3]
        np.testing.assert_array_equal(found["actions"][:2, 0], [about["first_actions"]] * 2)
        np.testing.assert_allclose(found["actions"][4:], expected[4:], atol=1e-3)


@pytest.mark.slow
def test_the_clients_and_an_environment_keep_the_same_history(tmp_path, capsys):
    bindings = "Agent.history=2", "Agent.max_action_change=0.5", "Schedule.online_steps=5"
    agent = helpers.train(tmp_path, *bindings, export=True)
    online = helpers.replay(tmp_path, agent.step)
    np.testing.assert_array_equal(online["next_observations"][:, -1:], online["actions"])
    assert np.abs(online["actions"] - online["observations"][:, -1:]).max() <= 0.5

    controller, env, total = agent.controller(), gymnasium.make("Pendulum-v1"), 0
    for episode in range(2):
        observation, _ = env.reset(seed=episode)
        controller.reset()
        for _ in range(200):
            observation, reward, *_ = env.step(controller.step(observation))
            total += reward / 2
    for client, path in (
        ("drive_environment", tmp_path / f"export/policy/{agent.step}"),
        ("drive_on_device", floq_tf.export_models(agent, tmp_path, "onnx")["policy"]),
    ):
        main = helpers.client(client, EPISODES=2)
        main(str(path), "Pendulum-v1")
        assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(total, abs=1)
        main(str(path), "tests.toy_envs:Glitching-v0")
        output = capsys.readouterr()
        assert (output.err.count("not valid"), np.isfinite(float(output.out.split()[-1]))) == (2, 1)
    assert (
        helpers.command("evaluate", f"--policy_dir={tmp_path}/export/policy", "--episodes=1") == 0
    )


def test_a_policy_follows_the_difference_between_levels_whatever_the_slope_at_them():
    spec = dataclasses.replace(helpers.unit_spec(1, 2), action_levels=[None, [-1.0, 1.0]])
    actions, seen = tf.fill([20_000, 2], 0.9), tf.zeros([20_000, 1])

    def q(taken):
        """It falls by 2 from the lower level to the upper, and rises at both."""
        return 5 * taken[:, 0] + taken[:, 1] ** 3 - 2 * taken[:, 1]

    with tf.GradientTape() as tape:
        tape.watch(actions)
        values = Normalizer(spec, 1, False).q_of_allowed(q, actions, seen, Noise(0, 0))
    np.testing.assert_allclose(values, 3.5, rtol=1e-5)
    np.testing.assert_allclose(np.mean(tape.gradient(values, actions), axis=0), [5, -1], atol=0.03)
