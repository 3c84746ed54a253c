"""Critics against values known in closed form."""

import numpy as np
import pytest
import tensorflow as tf

from floq_tf import (
    Agent,
    ClassificationCritic,
    Dataset,
    FlowCritic,
    FlowPolicy,
    GaussianPolicy,
    MonolithicCritic,
    QuantileCritic,
    ReBRACPolicy,
)
from tests.helpers import learner_for

pytestmark = pytest.mark.slow

DISCOUNT = 0.8
VALUE_RANGE = 1 / (1 - DISCOUNT)
LAST, LOOP = 3, 4
SMALL = {"hidden": (32, 32)}
FLOW = {**SMALL, "distilled_hidden": (32, 32), "num_steps": 4, "noise_samples": 4}
FEW_SAMPLES = {
    "target_samples": 1,
    "flow_samples": 2,
    "distill_samples": 1,
    "stratified_noise": True,
}
RECIPE_FLOW = {
    "scaled_output": True,
    "mirrored_starts": True,
    "distill_from": "td_target",
    "noise_coverage": 0.03,
    "interpolant_embedding": "centered_hl_gauss",
    "time_embedding": "scalar",
}
ENDPOINT = {"prediction": "endpoint", "noise_coverage": 1.0}
# Exact where nothing is random.
RECIPE = {"muon_rate": 0.008, "focus": 0.5, "return_floor": True, "floor_steps": 3}


def reward(state, action):
    return {LAST: (action - 1) / 2, LOOP: -0.5}.get(state, -1.0)


def true_q(state, action, chunk_length):
    """With `action` held for a chunk, and the best action, 1, after it."""
    if state == LOOP:
        return -0.5 / (1 - DISCOUNT)
    steps = enumerate(range(state, LAST + 1))
    return sum(DISCOUNT**k * reward(s, action if k < chunk_length else 1) for k, s in steps)


def small_mdp():
    """States 0 to 3 lead to the task's end. State 4 loops until a time limit cuts the episode."""
    states = np.tile([0, 1, 2, LAST, LOOP, LOOP, LOOP, LOOP], 500)
    actions = np.random.default_rng(0).uniform(-1, 1, len(states))
    return Dataset(
        observations=np.eye(5)[states],
        actions=actions,
        rewards=[reward(*pair) for pair in zip(states, actions, strict=True)],
        next_observations=np.eye(5)[np.where(states < LAST, states + 1, states)],
        terminals=states == LAST,
        timeouts=np.arange(len(states)) % 8 == 7,
    )


def trained(dataset, critic, **settings):
    policy = FlowPolicy(hidden=(16,), num_steps=2, alpha=0.01)
    agent = Agent(
        critic=critic, policy=policy, discount=DISCOUNT, batch_size=64, learning_rate=3e-3,
        decay_steps=4000, target_rate=0.05, **settings,
    )  # fmt: skip
    learner_for(agent, dataset).train(4000)
    return agent


@pytest.mark.parametrize(
    ("critic", "settings"),
    [
        pytest.param(FlowCritic(**FLOW), {}, id="floq"),
        pytest.param(
            FlowCritic(**FLOW, **FEW_SAMPLES, **ENDPOINT), {"precision": "auto"}, id="endpoint"
        ),
        pytest.param(FlowCritic(**FLOW), {"chunk_length": 2}, id="floq-chunked"),
        pytest.param(FlowCritic(**FLOW, **FEW_SAMPLES, **RECIPE_FLOW), RECIPE, id="floq-recipe"),
        pytest.param(MonolithicCritic(**SMALL), {}, id="monolithic"),
        pytest.param(
            MonolithicCritic(hidden=(32,), residual_blocks=1, members=3), {}, id="resnets"
        ),
        pytest.param(ClassificationCritic(**SMALL), {}, id="hl-gauss"),
        pytest.param(QuantileCritic(**SMALL, num_quantiles=4), {}, id="iqn"),
    ],
)
def test_q_of_the_small_mdp(critic, settings):
    agent = trained(small_mdp(), critic, **settings)
    pairs = [(state, action) for state in range(5) for action in (-0.8, 0.0, 0.8)]
    observations = np.eye(5, dtype=np.float32)[[state for state, _ in pairs]]
    actions = np.float32([[action] * agent.chunk_length for _, action in pairs])
    expected = [true_q(*pair, agent.chunk_length) for pair in pairs]

    full = agent.q(observations, actions.reshape(-1, *agent.model.normalizer.action_shape))
    distilled = (
        agent.model.critic.q(tf.constant(observations), tf.constant(actions)).numpy().mean(axis=0)
    )
    print("worst errors:", *(np.abs(q - expected).max() / VALUE_RANGE for q in (full, distilled)))
    np.testing.assert_allclose(full, expected, atol=0.03 * VALUE_RANGE)
    np.testing.assert_allclose(distilled, expected, atol=0.03 * VALUE_RANGE)


def test_iqn_learns_quantiles():
    random, size = np.random.default_rng(0), 20_000
    dataset = Dataset(
        observations=np.ones(size),
        actions=random.uniform(-1, 1, size),
        rewards=random.uniform(0, 1, size) ** 2,
        terminals=np.ones(size),
    )
    agent = trained(dataset, QuantileCritic(**SMALL))
    tau = np.float32([[0.1, 0.3, 0.5, 0.7, 0.9]])
    quantiles = agent.model.critic.quantiles(tf.ones([1, 1]), tf.zeros([1, 1]), tf.constant(tau))
    # The expectiles are 0.14, 0.25, 0.33, 0.43 and 0.60.
    np.testing.assert_allclose(np.mean(quantiles, axis=0), tau**2, atol=0.03)


@pytest.mark.parametrize(
    ("critic", "policy", "best"),
    [
        (None, GaussianPolicy(**SMALL), 0.5),
        (MonolithicCritic(**SMALL), ReBRACPolicy(**SMALL), -0.3),
    ],
    ids=["bc", "rebrac"],
)
def test_cloning_learns_the_logs_action_and_rebrac_the_best(critic, policy, best):
    random = np.random.default_rng(0)
    states = random.uniform(-1, 1, 4000)
    actions = random.uniform(-1, 1, 4000)
    actions = actions if critic else (states + actions) / 2
    rewards = -((actions + 0.3 * states) ** 2)
    data = Dataset(observations=states, actions=actions, rewards=rewards, terminals=np.ones(4000))
    agent = Agent(critic=critic, policy=policy, learning_rate=3e-3, decay_steps=2000, discount=0.5)
    learner_for(agent, data).train(2000)
    asked = np.linspace(-0.8, 0.8, 5)
    np.testing.assert_allclose(agent.act(asked)[:, 0], best * asked, atol=0.1)
