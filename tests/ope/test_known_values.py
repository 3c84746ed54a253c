"""Estimates against values known in closed form. `pytest -s` prints the errors."""

import numpy as np
import pytest
import tensorflow as tf

import floq_tf
from floq_tf import Agent, Dataset, GaussianPolicy
from floq_tf._src.control import behavior, estimator
from floq_tf._src.models.model import Model
from floq_tf._src.utils.spec import Spec, Transition
from tests.agents import test_known_values as mdp

pytestmark = pytest.mark.slow

DECAY, PUSH, NOISE, STEPS, DISCOUNT = 0.9, 0.5, 0.1, 15, 0.95
RANDOM = floq_tf.Plant(unconfounded=True)


def agent_that(rule, dataset, discount, chunk_length=1):
    """Acts by `rule(observations)`, in [-1, 1]."""
    seen = dataset.observations
    agent = Agent(
        critic=None,
        policy=GaussianPolicy(hidden=(1,)),
        discount=discount,
        chunk_length=chunk_length,
    )
    agent.model = Model(agent, Spec(seen.mean(0).tolist(), seen.std(0).tolist(), [-1], [1], -1, 0))
    agent.model.policy.act = lambda observations, noise: rule(observations) + 0 * noise
    return agent


@pytest.mark.parametrize("chunk_length", [1, 2])
def test_the_five_state_mdp(chunk_length):
    """Half of the episodes reach the task's end, and half loop until a time limit of 4 steps."""
    agent = agent_that(lambda _: 0.8, data := mdp.small_mdp(), mdp.DISCOUNT, chunk_length)
    found = floq_tf.estimate(agent, data, updates=1000, plant=RANDOM)
    weights = mdp.DISCOUNT ** np.arange(4)
    value, logged = (
        np.mean([weights @ [mdp.reward(s, a) for s in path] for path in (range(4), [mdp.LOOP] * 4)])
        for a in (0.8, 0.0)
    )
    print("error:", abs(found.value - value) / weights.sum())
    assert found.value == pytest.approx(value, abs=0.03 * weights.sum())
    assert found.behavior_value == pytest.approx(logged, abs=0.01)
    assert (found.horizon, found.episodes, found.verdict) == (4, 1000, "better")
    assert found.difference_low < value - logged < found.difference_high


def regulator(spread):
    """x' = 0.9 x + 0.5 a + noise, at a cost of x^2 + a^2 / 10, from actions within `spread`."""
    random = np.random.default_rng(0)
    actions, states = random.uniform(-spread, spread, (STEPS, 1000)), [random.uniform(-1, 1, 1000)]
    for action in actions:
        states.append(DECAY * states[-1] + PUSH * action + random.normal(0, NOISE, 1000))
    states, actions = np.transpose(states), actions.T
    return Dataset(
        observations=states[:, :-1].ravel(),
        next_observations=states[:, 1:].ravel(),
        actions=actions.ravel(),
        rewards=-(states[:, :-1] ** 2 + actions**2 / 10).ravel(),
        timeouts=np.tile(np.arange(STEPS) == STEPS - 1, 1000),
    )


def regulated(gain, variance):
    """The value of a = -gain x."""
    value = 0.0
    for step in range(STEPS):
        value -= DISCOUNT**step * (1 + gain**2 / 10) * variance
        variance = (DECAY - PUSH * gain) ** 2 * variance + NOISE**2
    return value


@pytest.mark.parametrize("kind", ["fqe", "model"])
def test_a_linear_quadratic_system(kind):
    data, gain = regulator(1.0), tf.Variable(0.0)
    model = agent_that(lambda x: -gain * x, data, DISCOUNT).model
    fitted = estimator.fit([data], model, kind, plant=RANDOM)
    variance = np.mean(data.observations[::STEPS] ** 2)
    # Of the logged episodes' returns, which is far less than the rewards would allow.
    span = np.ptp(data.rewards.reshape(-1, STEPS) @ DISCOUNT ** np.arange(STEPS))
    for value in (0.8, 0.2, -0.1):
        gain.assign(value)
        found, true = fitted.estimate(model), regulated(value, variance)
        print("error:", abs(found.value - true) / span, found.value, true, found.reason)
        assert found.value == pytest.approx(true, abs=0.03 * span)
        assert found.value == pytest.approx(true, rel=0.15)
        assert found.verdict == "better"
    gain.assign(-0.3)  # Unstable.
    assert fitted.estimate(model).verdict != "better"


def test_actions_that_the_logs_never_took_cannot_be_judged():
    data = regulator(0.1)
    found = floq_tf.estimate(
        agent_that(lambda x: 0.5, data, DISCOUNT), data, updates=20, plant=RANDOM
    )
    assert (found.verdict, found.actions_outside, found.settled) == ("cannot tell", 1, False)
    assert found.action_distance == pytest.approx(0.4, abs=0.02)
    assert "nothing like 100% of the policy's actions" in found.reason


def episodes(*endings):
    """Each is a length, negative if a time limit cut it. Every step costs 1."""
    last = np.cumsum(np.abs(endings)) - 1
    ends = np.isin(rows := np.arange(last[-1] + 1), last)
    masks = ~np.isin(rows, last[np.array(endings) > 0])
    return Transition(None, None, -np.ones(len(rows)), masks * 1.0, None, ends * 1.0)


@pytest.mark.parametrize(
    ("endings", "chunk_length", "horizon", "steps"),
    [
        ((3, 5), 1, None, [3, 5]),
        ((-5, -5, 2), 1, 5, [5, 5, 2]),
        ((-5, -5, 2), 2, 4, [4, 4, 2]),
        ((-8, -8, -8, -2), 1, 8, [8, 8, 8, 8]),  # The recording stopped within the last.
        ((6, 6, 6, -2), 1, None, [6, 6, 6, 6]),
        ((-3, -3, -9), 1, 3, [3, 3, 3]),
    ],
)
def test_time_limits_do_not_overrate_the_logs(endings, chunk_length, horizon, steps):
    found = behavior.of(episodes(*endings), 0.9, chunk_length)
    assert found.horizon == horizon
    np.testing.assert_allclose(found.values, -(1 - 0.9 ** np.array(steps)) / 0.1)


def test_nothing_counts_after_the_task_has_ended():
    data = episodes(-6, -6)
    data.masks[2] = 0
    np.testing.assert_allclose(behavior.of(data, 0.5, 1).values, [-1.75, -2 + 0.5**5])
