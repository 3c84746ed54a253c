"""Each part has its own optimiser, and the policy its own turn."""

import numpy as np
import pytest
import tensorflow as tf

from floq_tf import (
    Agent,
    ClonedFlowPolicy,
    GaussianPolicy,
    InputError,
    MonolithicCritic,
    Pretraining,
    ReBRACPolicy,
)
from floq_tf._src.models.model import Model
from floq_tf._src.utils.noise import Noise
from tests import helpers
from tests.agents.test_learner import random_batch

CRITIC, ACTOR = {"critic", "target_critic"}, {"actor", "target_actor"}


def rebrac(settings=(), **policy):
    agent = Agent(critic=MonolithicCritic(hidden=(4,)), policy=ReBRACPolicy(hidden=(4,), **policy))
    return Model(agent.copy(target_rate=0.5, **dict(settings)), helpers.unit_spec(3, 2))


def changes(model, updates):
    """For each update, the largest change of each weight."""
    update, found = tf.function(lambda: helpers.update(model, random_batch(4), Noise(0, 0))), []
    for _ in range(updates):
        before = {name: variable.numpy() for name, variable in model.state().items()}
        update()
        found.append({k: np.abs(v - before[k]).max() for k, v in model.state().items()})
    return found


def moved(change):
    return {name.partition("/")[0] for name, size in change.items() if size} & (CRITIC | ACTOR)


@pytest.mark.parametrize("muon_rate", [None, 0.1])
def test_between_its_turns_the_policy_rests_and_the_critic_goes_on(muon_rate):
    found = changes(rebrac({"muon_rate": muon_rate}, update_interval=3, reference_delay=False), 7)
    # A target network starts equal to its online one, and so moves one turn later.
    assert list(map(moved, found)) == [
        {"critic"}, CRITIC, CRITIC | {"actor"}, CRITIC, CRITIC, CRITIC | ACTOR, CRITIC,
    ]  # fmt: skip
    assert not any(size for name, size in found[3].items() if "actor" in name)  # Nor its optimiser.
    assert found[2]["actor/dense_1/bias"] == pytest.approx(3e-4, rel=1e-3)  # Adam's first step.


def test_rebracs_own_delay_holds_the_targets_and_lets_adam_coast():
    found = changes(rebrac(), 5)
    assert list(map(moved, found)) == [
        {"critic"}, CRITIC | {"actor"}, {"critic", "actor"}, CRITIC | ACTOR, {"critic", "actor"},
    ]  # fmt: skip


def test_muon_never_coasts():
    found = changes(rebrac({"muon_rate": 0.1}), 5)
    assert [bool(x["actor/dense_0/kernel"]) for x in found] == [False, True, False, True, False]


def test_a_critic_only_update_skips_the_policys_loss():
    model, calls = rebrac(), tf.Variable(0)
    loss = model.policy.loss
    model.policy.loss = lambda *arguments: (calls.assign_add(1), loss(*arguments))[1]
    changes(model, 5)
    assert calls.numpy() == 2


def test_the_policy_has_rates_of_its_own():
    rates = {"learning_rate": 0.01, "muon_rate": 0.1, "policy_learning_rate": 0.002}
    (first,) = changes(rebrac(rates | {"policy_muon_rate": 0}, update_interval=1), 1)
    assert first["critic/dense_1/bias"] == pytest.approx(0.01, rel=1e-3)
    assert first["actor/dense_1/bias"] == pytest.approx(0.002, rel=1e-3)
    assert {name for name in first if name.startswith("muon/")} == {"muon/critic/dense_0/kernel"}
    with pytest.raises(InputError, match=r"Pretraining\.learning_rate"):
        Agent(policy=ClonedFlowPolicy(), pretraining=Pretraining(), policy_learning_rate=0.1)


def test_an_interval_that_is_set_on_an_instance_takes_effect():
    agent = Agent(critic=None, policy=GaussianPolicy(hidden=(4,)))
    agent.policy.update_interval = 2
    found = changes(Model(agent, helpers.unit_spec(3, 2)), 2)
    assert [bool(x["gaussian_policy/dense_0/kernel"]) for x in found] == [False, True]
