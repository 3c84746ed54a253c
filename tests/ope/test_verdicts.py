import dataclasses

import numpy as np
import pytest

from floq_tf._src.ope import display
from floq_tf._src.ope.behavior import Behavior
from floq_tf._src.ope.coverage import Coverage
from floq_tf._src.ope.estimate import judge, ranked

NEAR = Coverage(0.01, 0.05, 0.05)


def judged(fits, path=0.0, coverage=NEAR, episodes=50, had_time=True):
    """The logs get -50, of values from -100 to 0."""
    snapshots = np.zeros((4, 10, episodes)) + np.add.outer(fits, np.zeros(10) + path)[..., None]
    logged = Behavior(200, np.arange(episodes), np.full(episodes, -50.0))
    return judge(snapshots, np.array([-100.0, 0.0]), had_time, logged, coverage, 1.0, 7, 0.99)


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
    assert "both over 200 steps" in (text := display.text([out_of_range, poor, good]))
    assert text.endswith("Step 40 ranks first. The policy is better than the logs, by 10 to 10.")


@pytest.mark.parametrize(("exploration", "lowered"), [(0.05, 30), (0.15, 15), (0.2, 0), (1.0, 0)])
def test_narrow_logs_lower_the_interval_by_their_returns_deviation(exploration, lowered):
    logged = Behavior(None, np.arange(6), np.tile([-80.0, -20.0], 3))
    snapshots = np.zeros((4, 10, 1)) + logged.values + 10
    found = judge(snapshots, np.array([-100.0, 0.0]), True, logged, NEAR, exploration, 7, 0.99)
    assert (found.difference_low, found.difference_high) == pytest.approx((10 - lowered, 10))


def test_logs_without_exploration_cannot_show_a_gain():
    logged, snapshots = Behavior(None, np.arange(6), np.full(6, -50.0)), np.full((4, 10, 6), -20.0)
    found = judge(snapshots, np.array([-100.0, 0.0]), True, logged, NEAR, 0.0, 7, 0.99)
    assert (found.difference_low, found.difference_high, found.verdict) == (0, 30, "cannot tell")
    assert "logs this narrow" in found.reason
