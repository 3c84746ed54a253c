import warnings

import numpy as np
import pytest
import tensorflow as tf

from floq_tf import Agent, FlowCritic, FlowPolicy
from floq_tf._src.envs.episodes import Episode
from floq_tf._src.models.model import Model
from floq_tf._src.training import calibration, scoring
from floq_tf._src.utils import plotting
from floq_tf._src.utils.observations import Observation
from tests.agents.test_learner import random_batch
from tests.helpers import unit_spec


def episode(rewards, terminated=False, success=None):
    steps = np.arange(len(rewards) + 1, dtype=np.float32)
    return Episode(
        0,
        list(map(Observation, np.tile(steps[:, None], 3))),
        np.zeros((len(rewards), 2)),
        np.array(rewards),
        terminated,
        success,
    )


def model_with(velocity, starts=8, **settings):
    critic = FlowCritic(hidden=(2,), distilled_hidden=(2,), num_steps=4, noise_samples=starts)
    agent = Agent(critic=critic, policy=FlowPolicy(hidden=(2,)), discount=0.5, **settings)
    model = Model(agent, unit_spec(3, 2))
    model.critic.velocity.given = lambda s, a: lambda z, t: velocity(s, z, t) + 0 * z
    model.critic.q = lambda s, a: tf.zeros([2, len(s)])
    return model


def test_a_constant_field_is_straight_and_exact_in_one_step():
    scalars = model_with(lambda s, z, t: -3.0).critic.diagnostics(random_batch(8)).scalars
    for name in ("flow/curvature", "flow/deviation", "flow_error/steps_01"):
        assert scalars[name] == pytest.approx(0, abs=1e-4)
    assert scalars["flow/contraction"] == pytest.approx(1, abs=1e-4)
    assert scalars["flow/distilled_gap"] == pytest.approx(3.1)  # The mean start is -0.1.


@pytest.mark.parametrize("starts", [1, 2])
def test_contraction_is_measured_with_any_number_of_starts(starts):
    scalars = model_with(lambda s, z, t: -z, starts).critic.diagnostics(random_batch(8)).scalars
    assert scalars["flow/contraction"] == pytest.approx((1 - 1 / 4) ** 4, rel=1e-4)


def test_a_field_with_a_known_derivative():
    scalars = model_with(lambda s, z, t: 6 * t).critic.diagnostics(random_batch(8)).scalars
    assert scalars["flow/curvature"] == pytest.approx(6)
    assert scalars["flow/deviation"] == pytest.approx(0.75)
    for steps in (1, 4, 32):  # Euler's sum is 3 (1 - 1 / K).
        assert scalars[f"flow_error/steps_{steps:02}"] == pytest.approx(
            3 / steps - 3 / 64, rel=1e-4
        )


@pytest.mark.parametrize("chunk_length", [1, 3])
def test_calibration_of_a_critic_that_knows_the_returns(chunk_length):
    def report(value, played):
        model = model_with(
            lambda s, z, t: (value(s[:, :1]) - z) / (1 - t), chunk_length=chunk_length
        )
        return calibration.report(model, [played]).scalars

    ends_after_ten = report(lambda step: -2 * (1 - 0.5 ** (10 - step)), episode([-1.0] * 10, True))
    never_ends = report(lambda step: -2.0, episode([-1.0] * 10))
    assert [ends_after_ten["calibration/error"], never_ends["calibration/error"]] == pytest.approx(
        [0, 0], abs=1e-5
    )
    assert report(lambda step: -1.0, episode([-1.0] * 100))["calibration/bias"] == pytest.approx(1)


def test_confidence_intervals():
    result = scoring.score([episode([float(i)], success=float(i < 8)) for i in range(10)])
    assert (result["return"], result["success"]) == (4.5, 0.8)
    assert result["return_interval"] == pytest.approx([2.334, 6.666], abs=1e-3)
    assert result["success_interval"] == pytest.approx([0.490, 0.943], abs=1e-3)
    assert scoring.score([episode([1.0])])["return_interval"] is None


def test_names_in_any_script_are_drawn_without_boxes():
    figure, ((axis,),) = plotting.new_figure(1, 1)
    axis.set_xlabel("\u6e29\u5ea6 \u0924\u093e\u092a T\u00b0")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plotting.to_png(figure)
    assert axis.get_xlabel().startswith(("\u6e29", "<U+6E29>"))


def test_the_table_of_scores_shows_candidates_only_where_some_are_ranked():
    def headings(*settings):
        score = {"return": 1.0, "return_interval": None, "latency_ms": 0.3}
        first = scoring.table([score | each for each in settings]).splitlines()[0]
        return [cell.strip() for cell in first.split("|")[1:-1]]

    one, four = {"num_candidates": 1, "num_steps": None}, {"num_candidates": 4, "num_steps": 2}
    assert headings({}) == headings(one) == ["return", "ms per decision"]
    assert headings(one, four) == ["candidates", "steps", "return", "ms per decision"]
