"""The learned model against a plant whose truth is known, and discrete actions."""

import gymnasium
import numpy as np
import pytest

import floq_tf
from floq_tf import Agent, Dataset
from floq_tf._src.control import estimator, model_data, rollouts
from tests.control import oven

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fitted():
    agent = Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(1,)), discount=0.98)
    agent.max_action_change = oven.RATE, None
    agent.build(data := oven.dataset(incumbent=oven.INCUMBENT))
    return agent.model, estimator.fit([data], agent.model)


def test_targets_and_weather_are_replayed_and_logged_actions_give_the_log_back(fitted):
    _, found = fitted
    assert (found.name, found.dynamics.replayed.tolist()) == ("model", [False, True, True])
    assert found.model_error < 0.05
    data, starts = found.logs.data, np.array([100, 5000])

    def logged(states, step):
        return np.tile(data.actions[starts + step], (4, 1))[:, None]

    played = rollouts.play(found.dynamics, logged, starts, 100)
    rows = starts + np.arange(100)[:, None]
    np.testing.assert_allclose(played.observations[:, 0], data.observations[rows], atol=1e-2)
    np.testing.assert_allclose(played.rewards[:, 0], data.rewards[rows], atol=1e-2)


def test_controllers_are_ranked_and_judged_as_the_plant_would(fitted, monkeypatch):
    model, found = fitted
    estimates, truths = [], []
    for gain in -0.5, 0.0, 1.0, 3.0, 30.0:

        def act(seen, *_, gain=gain):
            heat, target, _, burner, _ = seen.T
            return np.float32([oven.control(gain, heat, target, burner), 0 * heat]).T

        monkeypatch.setattr(model.inference, "act", act)
        estimates.append(found.estimate(model, deterministic=True))
        truths.append(oven.log(gain=gain, overrides=False)["reward"].mean())
    gains = [one.value - one.behavior_value for one in estimates]
    assert np.argsort(gains).tolist() == np.argsort(truths).tolist()
    assert [one.verdict for one in estimates[:4]] == ["worse", "cannot tell", "better", "better"]
    assert gains[1] == pytest.approx(0, abs=0.1)  # It is the incumbent.
    weight = (1 - 0.98 ** estimates[0].horizon) / 0.02
    assert (
        estimates[3].difference_low
        < weight * (truths[3] - truths[1])
        < estimates[3].difference_high
    )
    assert estimates[1].action_travel == pytest.approx(estimates[1].logged_action_travel, abs=0.02)
    assert estimates[4].action_travel[0] > 10 * estimates[4].logged_action_travel[0]


def test_episodes_in_the_model_obey_the_plant_and_the_actuators(fitted):
    model, found = fitted
    data = model_data.episodes(found.dynamics, model, seed=0)
    (heat, target, weather), (burner, fan), following = (
        np.moveaxis(x.reshape(-1, model_data.STEPS, x.shape[1]), -1, 0)
        for x in (data.observations, data.actions, data.next_observations)
    )
    assert (burner[:, 0] == burner[:, 1]).mean() < 0.1  # It holds still for the first step only.
    assert np.abs(np.diff(burner)).max() <= oven.RATE
    assert set(fan.ravel()) == {0, 1}
    arrived = np.hstack([burner[:, :1]] * oven.DELAY + [burner[:, : -oven.DELAY]])
    true = heat + 0.1 * (20 + weather + arrived - 10 * fan - heat)
    assert np.median(np.abs(following[0] - true)) < 0.05  # The plant's own noise is 0.02.
    assert np.median(np.abs(data.rewards + np.abs(following[0] - target).ravel())) < 0.5


def test_a_model_that_predicts_nothing_has_no_say(fitted):
    noise = np.random.default_rng(0).normal(size=(2000, 5))
    data = Dataset.from_transitions(
        60 + noise[:-1, :3], np.clip(noise[1:, 3:], 0, 1) * [1, 1] + [40, 0], noise[1:, 0],
        60 + noise[1:, :3], np.zeros(1999),
    )  # fmt: skip
    found = estimator.fit([data], fitted[0], "model").estimate(fitted[0])
    assert (found.verdict, found.is_sound) == ("cannot tell", False)
    assert found.model_error == 1


def test_cartpole_is_learned_from_a_log_of_random_pushes():
    env, random, rows = gymnasium.make("CartPole-v1"), np.random.default_rng(0), []
    for episode in range(500):
        observation, ended = env.reset(seed=episode)[0], False
        while not ended:
            following, reward, ended, *_ = env.step(action := random.integers(2))
            rows.append((observation, action, reward, following, ended))
            observation = following
    bindings = "FlowPolicy.alpha=1", "BestOfN.num_candidates=8", "Agent.decay_steps=2000"
    agent = Agent.from_gin(["gin/presets/control.gin", "gin/agents/fql.gin"], bindings)
    floq_tf.fit(agent, Dataset.from_transitions(*map(np.array, zip(*rows, strict=True))), 2000)
    controller, lengths = agent.controller(), []
    for episode in range(5):
        observation, done, length = env.reset(seed=1000 + episode)[0], False, 0
        while not done:
            (action,) = controller.step(observation)
            assert action in (0, 1)
            observation, _, *flags, _ = env.step(int(action))
            done, length = any(flags), length + 1
        lengths.append(length)
    print("CartPole:", lengths)
    assert np.mean(lengths) > 4 * len(rows) / 500


def test_a_clone_opens_a_relief_valve_that_the_log_seldom_opens():
    random, is_high = np.random.default_rng(1), np.arange(4000) % 100 == 50
    actions = np.where(is_high, 80, 2 * random.random(4000))
    data = Dataset(obs=random.random(4000) + 2 * is_high, act=actions, rew=0 * actions)
    policy = floq_tf.GaussianPolicy(hidden=(32,))
    floq_tf.fit(agent := Agent(critic=None, policy=policy, learning_rate=3e-3), data, 2000)
    idle, opened = agent.act([[0.5], [2.5]])[:, 0]
    assert (idle, opened) == (pytest.approx(1, abs=1), pytest.approx(80, abs=15))
