import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from floq_tf._src.control import choice, display, search
from floq_tf._src.control.behavior import Behavior
from floq_tf._src.control.coverage import Coverage
from floq_tf._src.control.fqe_estimator import FQEEstimator
from floq_tf._src.training.estimates import ranked
from tests import helpers

NEAR = Coverage(0.01, 0.05, 0.05)


def judge(snapshots, logged, coverage=NEAR, exploration=1.0, had_time=True):
    """FQE's verdict on these fits, with values from -100 to 0."""
    estimator = FQEEstimator.__new__(FQEEstimator)
    estimator.logs = SimpleNamespace(
        behavior=Behavior(200, None, logged, None, None), exploration=exploration, discount=0.99,
        incumbent=None, action_travel=np.ones(1), evidence=None,
        columns=SimpleNamespace(limits=np.inf, travel=np.inf),
    )  # fmt: skip
    estimator._evaluator = SimpleNamespace(value_range=np.array([-100.0, 0.0]))
    estimator._had_time = had_time
    return estimator.judge(SimpleNamespace(step=7), snapshots, coverage, False)


def judged(fits, path=0.0, coverage=NEAR, episodes=50, had_time=True):
    """The logs get -50."""
    snapshots = np.zeros((4, 10, episodes)) + np.add.outer(fits, np.zeros(10) + path)[..., None]
    return judge(snapshots, np.full(episodes, -50.0), coverage, had_time=had_time)


@pytest.mark.parametrize(
    ("arguments", "verdict", "words"),
    [
        ({}, "better", "better than the logs, by 17.4 to 22.6."),
        ({"fits": [-70] * 4}, "worse", "worse than the logs, by 20 to 20."),
        ({"fits": [-20, -60, -30, -50]}, "cannot tell", "anywhere from -48.1 to 68.1"),
        ({"path": np.linspace(-30, 0, 10)}, "cannot tell", "not settled"),
        ({"had_time": False}, "cannot tell", "not settled"),
        ({"fits": [40] * 4}, "cannot tell", "not settled"),  # More than the rewards allow.
        ({"fits": [np.nan] * 4}, "cannot tell", "not settled"),
        ({"coverage": Coverage(0.3, 0.4, 0)}, "cannot tell", "40% of the policy's actions"),
        ({"coverage": Coverage(0, 0, 0.3)}, "cannot tell", "30% of the policy's states"),
        ({"episodes": 1}, "cannot tell", "the logs have 1"),
    ],
)
def test_verdicts(arguments, verdict, words):
    found = judged(**{"fits": [-29, -30, -30, -31]} | arguments)
    assert found.verdict == verdict
    assert words in found.reason
    assert np.isfinite([found.value, found.difference_low, found.difference_high]).all()


def test_a_value_that_the_logs_do_not_support_ranks_last():
    out_of_range = judged([-10] * 4, coverage=Coverage(0.5, 0.9, 0))
    poor, good = (dataclasses.replace(judged([v] * 4), step=-v) for v in (-60, -40))
    assert ranked([out_of_range, poor, good]) == [good, poor, out_of_range]
    text = display.text([out_of_range, poor, good], helpers.unit_spec(1, 1))
    assert "over 200 steps" in text
    assert text.endswith("Step 40 ranks first. The policy is better than the logs, by 10 to 10.")


@pytest.mark.parametrize(("exploration", "lowered"), [(0.05, 30), (0.15, 15), (0.2, 0), (1.0, 0)])
def test_narrow_logs_lower_the_interval_by_their_returns_deviation(exploration, lowered):
    logged = np.tile([-80.0, -20.0], 3)
    found = judge(np.zeros((4, 10, 1)) + logged + 10, logged, exploration=exploration)
    assert (found.difference_low, found.difference_high) == pytest.approx((10 - lowered, 10))


def test_logs_without_exploration_cannot_show_a_gain():
    found = judge(np.full((4, 10, 6), -20.0), np.full(6, -50.0), exploration=0.0)
    assert (found.difference_low, found.difference_high, found.verdict) == (0, 30, "cannot tell")
    assert "logs this narrow" in found.reason


def test_tuning_keeps_the_surest_gain_or_else_cloning():
    cloning, unsupported, sure, doubtful = (
        choice.Candidate(None, None, estimate)
        for estimate in (
            judged([-51] * 4),
            judged([-10] * 4, coverage=Coverage(0.5, 0.9, 0)),
            judged([-40] * 4),
            judged([-25, -30, -30, -35]),
        )
    )
    assert doubtful.estimate.verdict == "better"
    assert choice.choose([cloning, unsupported, doubtful, sure], None) is sure
    assert choice.choose([cloning, unsupported], None) is cloning


def test_tuning_keeps_the_calmer_of_two_that_it_cannot_tell_apart_within_the_limits():
    cloning, restless, best, calm, idle = (
        choice.Candidate(None, None, dataclasses.replace(judged([value] * 4), **fields))
        for value, fields in (
            (-51, {}),
            (-10, {"action_travel": [9.0], "within_limits": False}),
            (-20, {"action_travel": [3.0]}),
            (-21, {"action_travel": [1.0]}),
            (-40, {"action_travel": [0.1]}),
        )
    )
    fitted = SimpleNamespace(
        tells_apart=lambda one, other: one.value - other.value > 2,
        logs=SimpleNamespace(data=SimpleNamespace(actions=np.array([[0.0], [1.0]]))),
    )
    assert choice.choose([cloning, restless, best, calm, idle], fitted) is calm
    assert choice.choose([cloning, restless], fitted) is cloning


@pytest.mark.parametrize(
    ("value", "doubt", "is_served"),
    [(-40, None, True), (-52, None, True), (-60, None, False), (-50, "no excitation", False)],
)
def test_a_clone_is_exported_only_if_it_is_shown_to_hold_the_loop(value, doubt, is_served):
    fitted = SimpleNamespace(doubt=doubt, logs=SimpleNamespace(loss=50))
    assert choice.is_fit_to_serve(judged([value] * 4), fitted) == is_served


def test_a_critic_has_settled_when_its_q_stands_still():
    def rows(values):
        return [{"critic/q": q} for q in values]

    rising = np.linspace(-20, -10, 8)
    assert search.has_settled([rows([-30, -20, -12, -10, -9, -10, -9, -9])], (-50, 0))
    assert not search.has_settled([rows(rising - 10), rows(rising)], (-50, 0))
    assert search.has_settled([rows(rising), rows(rising)], (-50, 0))  # As the rate decays.
