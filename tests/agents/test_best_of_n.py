import dataclasses

import numpy as np
import pytest
import tensorflow as tf

from floq_tf import Agent, BestOfN, FlowCritic, FlowPolicy, MonolithicCritic, ReBRACPolicy, extend
from floq_tf._src.models.critic import CriticModule
from floq_tf._src.models.model import Model
from floq_tf._src.utils.observations import Observation
from tests.helpers import unit_spec

RANDOM = np.random.default_rng(0)
PROBLEM = extend.Problem(2, 2, 1, -1, 0, 0.9, 0)
OBSERVATIONS = tf.constant(RANDOM.uniform(-1, 1, (50, 2)), tf.float32)
NOISE = tf.constant(RANDOM.normal(size=(50, 8, 2)), tf.float32)


class KnownCritic(CriticModule):
    """In full, the best action equals the observation. The distilled copy wants its opposite."""

    def values(self, observations, actions, num_steps):
        return -tf.norm(actions - observations, axis=1)[None, :, None]

    def q(self, observations, actions):
        return -tf.norm(actions + observations, axis=1)[None]


def built(**settings):
    parts = {
        "critic": FlowCritic(hidden=(8,), distilled_hidden=(8,)),
        "policy": FlowPolicy(hidden=(8,)),
    }
    agent = Agent(**parts | settings)
    model = Model(agent, unit_spec(2, 2))
    return model


@pytest.mark.parametrize("proposal", ["one_step", "flow"])
@pytest.mark.parametrize(("ranking", "sign"), [("full", 1), ("distilled", -1)])
def test_the_true_best_candidate_wins(proposal, ranking, sign):
    model = built(best_of_n=BestOfN(num_candidates=8, proposal=proposal, ranking=ranking))
    draw = (
        model.policy.act
        if proposal == "one_step"
        else lambda s, x: model.policy.flow_actions(s, x, 10)
    )
    candidates = np.stack([draw(OBSERVATIONS, NOISE[:, i]) for i in range(8)], axis=1)
    best = np.linalg.norm(candidates - sign * OBSERVATIONS[:, None], axis=2).argmin(axis=1)

    inference = dataclasses.replace(model.inference, critic=KnownCritic(None, PROBLEM))
    for explore in (False, True):
        chosen = inference.actions(Observation(OBSERVATIONS), NOISE, explore)
        np.testing.assert_allclose(chosen, candidates[range(50), best], atol=1e-6)


def test_a_row_considers_only_its_own_number_of_candidates():
    counts = tf.constant(np.arange(50) % 8 + 1, tf.int32)
    _, q = BestOfN().choose(KnownCritic(None, PROBLEM), OBSERVATIONS, NOISE, 1, counts)
    values = -np.linalg.norm(NOISE - OBSERVATIONS[:, None], axis=2)
    np.testing.assert_allclose(
        q, [row[:n].max() for row, n in zip(values, counts, strict=True)], rtol=1e-6
    )


def test_equal_candidates_get_equal_values():
    model, twice = built(), tf.tile(NOISE[:, :1], [1, 2, 1])
    values = [BestOfN().choose(model.critic, OBSERVATIONS, c, 4)[1] for c in (twice, NOISE[:, :1])]
    np.testing.assert_allclose(*values, rtol=1e-5)


@pytest.mark.parametrize(
    "parts", [{}, {"critic": MonolithicCritic(hidden=(8,)), "policy": ReBRACPolicy(hidden=(8,))}]
)
def test_one_candidate_is_exactly_the_plain_policy(parts):
    model = built(best_of_n=BestOfN(num_candidates=1), **parts)
    for explore, plain in ((False, model.policy.act), (True, model.policy.explore)):
        actions = model.inference.actions(Observation(OBSERVATIONS), NOISE[:, :1], explore)
        np.testing.assert_array_equal(actions, plain(OBSERVATIONS, NOISE[:, 0]))
