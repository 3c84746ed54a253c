"""What a TD target bootstraps from: V, or Q of the best of N."""

import numpy as np
import pytest
import scipy.stats
import tensorflow as tf

from floq_tf import (
    Agent,
    BestOfN,
    ClonedFlowPolicy,
    Dataset,
    FlowCritic,
    FlowPolicy,
    GaussianPolicy,
    InputError,
    MonolithicCritic,
    Pretraining,
    QuantileCritic,
    SORLPolicy,
    extend,
)
from floq_tf._src.models.in_sample import expectile_loss
from floq_tf._src.models.model import Model
from tests import helpers
from tests.helpers import learner_for, unit_spec

SMALL = {"hidden": (32, 32)}
CRITICS = {
    "flow": FlowCritic(**SMALL, num_steps=4, noise_samples=2, scaled_output=True),
    "monolithic": MonolithicCritic(**SMALL, scaled_output=True),
    "quantile": QuantileCritic(**SMALL, num_quantiles=4, mean_quantiles=4, scaled_output=True),
}
DISCOUNT = 0.8


def two_steps(episodes=2000):
    """Nothing matters in the first state. The second ends the task, and pays (a - 1) / 2."""
    states = np.tile([0, 1], episodes)
    actions = np.random.default_rng(0).uniform(-1, 1, len(states))
    rewards = states * (actions - 1) / 2
    return Dataset(
        observations=np.eye(2)[states], actions=actions, rewards=rewards, terminals=states
    )


def built(critic, policy=None, **settings):
    agent = Agent(critic=critic, policy=policy or ClonedFlowPolicy(**SMALL), **settings)
    return Model(agent, unit_spec(2, 1))


def a_batch():
    random, ones = np.random.default_rng(0), tf.ones([4])
    s, s_next, a = (tf.constant(random.uniform(-1, 1, (4, n)), tf.float32) for n in (2, 2, 1))
    return extend.Batch(s, a, ones[:, None], -ones, ones / 2, s_next, a, ones, -np.inf * ones)


@pytest.mark.parametrize("expectile", [0.5, 0.9])
def test_the_expectile_is_where_the_loss_is_flat(expectile):
    q = np.random.default_rng(0).exponential(size=200).astype(np.float32)
    v = tf.Variable(scipy.stats.expectile(q, expectile), dtype=tf.float32)
    with tf.GradientTape() as tape:
        loss = expectile_loss(v + tf.zeros(200), q, expectile)
    assert abs(tape.gradient(loss, v)) < 1e-6 < loss


@pytest.mark.parametrize("name", CRITICS)
def test_v_learns_from_the_target_critic_and_the_critic_from_v(name):
    model, batch = built(CRITICS[name], backup="in_sample"), a_batch()
    ((target, online),) = model.critic.targets()
    q = np.mean(model.critic.values(batch.observations, batch.actions, 4), axis=(0, 2))
    for weight in online.weights:
        weight.assign(weight + 0.1)
    metrics = helpers.measure(model, batch, extend.Noise(0, 0))
    errors = q - model.value(batch.observations).numpy()
    expected = np.mean(np.where(errors > 0, 0.9, 0.1) * errors**2)
    assert metrics["critic/value_loss"].numpy() == pytest.approx(expected, rel=1e-3)
    y = -1 + model.value(batch.next_observations).numpy().mean() / 2
    assert metrics["critic/target"].numpy() == pytest.approx(y, rel=1e-5)
    assert not np.array_equal(target.get_weights()[0], online.get_weights()[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", CRITICS)
@pytest.mark.parametrize("backup", ["in_sample", "best_of_n"])
def test_each_critic_learns_what_its_backup_defines(name, backup):
    agent = Agent(
        critic=CRITICS[name], policy=ClonedFlowPolicy(**SMALL), best_of_n=BestOfN(num_candidates=7),
        backup=backup, discount=DISCOUNT, batch_size=64, learning_rate=3e-3, decay_steps=3000,
        target_rate=0.05,
    )  # fmt: skip
    learner_for(agent, two_steps()).train(3000)
    # A small flow is a little narrower than the data, so the best of seven is of its own draws.
    noise = np.random.default_rng(0).standard_normal((7000, 1), np.float32)
    draws = agent.model.policy.act(tf.one_hot([1] * 7000, 2), noise).numpy().reshape(-1, 7)
    best = draws.max(axis=1).mean()
    # The 0.9 expectile of rewards that are uniform on [-1, 0] is -1 / 4.
    next_value = {"in_sample": -1 / 4, "best_of_n": (best - 1) / 2}[backup]
    actions = np.linspace(-0.9, 0.9, 5)
    first, second = (agent.q(np.eye(2)[[state] * 5], actions) for state in (0, 1))
    np.testing.assert_allclose(second, (actions - 1) / 2, atol=0.04)
    np.testing.assert_allclose(first, DISCOUNT * next_value, atol=0.04)
    assert agent.act(np.eye(2)[[1] * 500], seed=0).mean() == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize(
    ("policy", "has_one"), [(ClonedFlowPolicy, False), (FlowPolicy, True), (GaussianPolicy, True)]
)
def test_a_cloned_flow_needs_no_distilled_critic(policy, has_one):
    model = built(CRITICS["flow"], policy(**SMALL))
    assert any(name.startswith("distilled/") for name in model.state()) == has_one


def test_without_a_distilled_critic_q_is_the_flow_from_its_middle_start():
    critic, batch = built(CRITICS["flow"].copy(noise_samples=1)).critic, a_batch()
    flow = critic.values(batch.observations, batch.actions, 4)[..., 0]
    np.testing.assert_allclose(critic.q(batch.observations, batch.actions), flow, rtol=1e-6)


def test_the_noise_scale_multiplies_the_noise():
    shape = {"observation_blocks": 1, "learned_gain": True}
    whole, half = (
        built(None, ClonedFlowPolicy(**SMALL, **shape, noise_scale=scale)).policy
        for scale in (1, 0.5)
    )
    s, noise = a_batch()[:2]
    np.testing.assert_array_equal(half.act(s, noise), whole.act(s, noise / 2))
    assert not np.array_equal(half.act(s, noise), whole.act(s, noise))


def test_a_critic_that_draws_its_own_next_actions_is_told_what_to_do():
    class Direct(extend.MonolithicCriticModule):
        def loss(self, batch, policy, noise):
            return policy(batch, batch.actions)

    model = built(CRITICS["monolithic"], backup="in_sample")
    model.critic.__class__ = Direct
    with pytest.raises(InputError, match="Build its TD target from `next_values`"):
        helpers.measure(model, a_batch(), extend.Noise(0, 0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backup": "in_sample", "critic": None, "policy": GaussianPolicy()}, "needs a critic"),
        ({"backup": "best_of_n", "policy": SORLPolicy()}, "does not work with SORLPolicy"),
        ({"expectile": 1.0}, "less than 1"),
        ({"pretraining": Pretraining()}, "this agent has a FlowPolicy"),
        ({"pretraining": Pretraining(), "critic": None, "policy": ClonedFlowPolicy()}, "no critic"),
    ],
)
def test_settings_that_do_not_go_together(settings, message):
    with pytest.raises(InputError, match=message):
        Agent(**settings)
