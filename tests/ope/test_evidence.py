"""What closed-loop logs show of their plants, against plants whose truth is known."""

import functools

import numpy as np
import pytest

import floq_tf
from floq_tf import Agent, Dataset, InputError, Plant
from floq_tf._src.control import estimator, log_summary
from floq_tf._src.control.columns import Columns
from floq_tf._src.control.evidence import STEPS, Evidence
from floq_tf._src.control.logs import Logs
from floq_tf._src.control.prices import Prices
from floq_tf._src.control.responses import FirstOrder
from floq_tf._src.data.tasks import inspection
from tests.control.family import Loops

CHANGING, TEST = (41.0, 45.0, 50.0), "test == 1"
MISLEADING = Loops(feedforward=0.7)  # Its input rises just as its level falls.
EVERYDAY = Loops(feedforward=0.7, set_points=CHANGING)
log_of = functools.cache(lambda **plant: Loops(**plant).log())


def evidence(log, columns, plant=None, **options):
    data = Dataset.load(log, columns, **options)
    spec, steps = inspection.inspect([data], None, None, None, None), data.transitions()
    return Evidence([data], steps, Columns(spec, plant or Plant(), steps))


def assert_is_true(found, loops):
    assert found.doubt is None
    true = loops.response(STEPS // 2)
    np.testing.assert_allclose(found.responses[0, : len(true), 0, 0], true, atol=0.1 * np.ptp(true))


@pytest.mark.parametrize(
    "loops",
    [
        EVERYDAY,
        Loops(((-1.5,),), dead_time=6, sensor_lag=0.5, set_points=CHANGING, slowness=2),
        Loops(integrates=True, feedforward=0.9, set_points=CHANGING, slowness=2),
        Loops(((1, 0.3), (0.2, -0.8)), feedforward=0.7, set_points=CHANGING, slowness=2),
    ],
)
def test_changes_of_set_point_give_the_true_response(loops):
    assert_is_true(evidence(loops.log(), loops.columns), loops)


def test_a_logged_control_error_changes_nothing():
    log = log_of(feedforward=0.7, set_points=CHANGING).eval("error = target1 - level1")
    columns = {"observations": ["level1", "target1", "error"], "actions": "input1"}
    assert_is_true(evidence(log, columns), EVERYDAY)


def test_without_excitation_the_proposed_step_test_gives_the_true_response():
    found = evidence(log_of(feedforward=0.7), MISLEADING.columns)
    assert "lacks excitation of input1" in found.doubt
    assert f"move input1 by {found.step_test['input1']['size']:g}" in found.doubt
    tested = MISLEADING.log(tests=found.step_test)
    assert_is_true(evidence(tested, MISLEADING.columns, test_moves=TEST), MISLEADING)
    assert evidence(tested, MISLEADING.columns).step_test  # Undeclared, they may be reactions.


def test_the_incumbent_is_not_blamed_for_the_long_tail_of_a_test():
    loops = Loops(((-0.4,),), time_constant=21, dead_time=0, feedforward=0.9, load=3)
    log = loops.log(tests=evidence(loops.log(), loops.columns).step_test)
    agent = Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(1,)), discount=0.98)
    agent.build(data := Dataset.load(log, loops.columns, test_moves=TEST))
    found = Logs([data], agent.model).behavior
    undisturbed = loops.log()["reward"].mean() * (1 - 0.98**found.horizon) / 0.02
    assert found.values.mean() == pytest.approx(undisturbed, rel=0.1)


def test_a_test_of_one_action_shows_nothing_of_the_other():
    loops = Loops(((1, 0.3), (0.2, -0.8)), feedforward=0.7)
    log = loops.log(tests={"input1": {"size": 15, "moves": 150, "steps": 100}})
    assert "input2" in evidence(log, loops.columns, test_moves=TEST).step_test


def test_rows_that_are_wrongly_declared_as_a_test_show_nothing():
    log = log_of(feedforward=0.7).assign(test=lambda rows: rows.index % 50 == 0)
    assert evidence(log, MISLEADING.columns, test_moves=TEST).step_test


@pytest.mark.parametrize(
    ("set_points", "reacts", "counts"),
    [(CHANGING, False, True), (CHANGING, True, False), ((45.0,), False, False)],
)
def test_operators_count_only_where_the_set_points_confirm_them(set_points, reacts, counts):
    loops, random, loads = Loops(set_points=set_points), np.random.default_rng(0), [0.0]

    def operator(step, load):
        """One that reacts sees each large change of the load as it happens."""
        change, loads[0] = np.squeeze(load - loads[0]), load
        move = 5 * (change if reacts else random.normal(0, 0.6))
        acted.append(abs(move) > 5)
        return move * acted[-1]

    acted = []
    log = loops.log(moves=operator).assign(manual=acted)
    found = evidence(log, loops.columns, incumbent="manual == 0")
    assert ("operators' moves" in found.sources) == counts
    if len(set_points) > 1:
        assert_is_true(found, loops)
    else:
        assert "nothing confirms the operators' moves" in found.doubt


def test_a_measured_load_is_no_set_point_and_a_named_one_is():
    log = log_of(feedforward=0.7, set_points=CHANGING).assign(door=lambda x: x.index // 300 % 2)
    columns = {"observations": ["level1", "target1", "door"], "actions": "input1"}
    assert evidence(log, columns).sources == ["changes of target1"]
    assert evidence(log, columns, Plant(set_points=())).step_test
    assert evidence(log, columns, Plant(set_points="door")).step_test  # It moves nothing.


def test_a_stated_sign_and_an_unstable_incumbent_refute_a_model():
    log, columns = log_of(feedforward=0.7, set_points=CHANGING), EVERYDAY.columns
    assert evidence(log, columns, Plant(signs={"input1": {"level1": 1}})).doubt is None
    found = evidence(log, columns, Plant(signs={"input1": {"level1": -1}}))
    assert "input1 does not lower level1" in found.doubt
    assert found.law.growth(found.model) < 1
    mirrored = evidence(log.eval("input1 = 100 - input1"), columns)
    assert found.law.growth(mirrored.model) > 1.01


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        ({"set_points": "targt1"}, "Did you mean target1"),
        ({"signs": {"level1": {"input1": 1}}}, "one of input1"),
        ({"limits": {"level1": (60, 30)}}, "the lowest level1 and then the highest"),
        ({"travel": {"input1": 0}}, "greater than 0"),
    ],
)
def test_slips_in_a_plant_are_named(plant, words):
    with pytest.raises(InputError, match=words):
        evidence(log_of(feedforward=0.7), MISLEADING.columns, Plant(**plant))


def test_the_figures_of_a_step_response():
    lag = FirstOrder.fit(Loops(((-2.0,),), time_constant=12, dead_time=5).response(STEPS))
    assert lag == pytest.approx((-2, 5, 11.5), rel=0.01)
    integrator = FirstOrder.fit(Loops(integrates=True).response(STEPS))
    assert integrator == pytest.approx((0.05, 2, np.inf), rel=0.01)
    assert FirstOrder.fit(np.sin(np.arange(STEPS) / 5)) is None


def test_describe_shows_the_plant_or_the_test():
    def text(log):
        data = Dataset.load(log, EVERYDAY.columns)
        return log_summary.plant(data, inspection.inspect([data], None, None, None, None), Plant())

    cells = text(log_of(feedforward=0.7, set_points=CHANGING)).strip("\n |").split("|")
    assert list(map(float, cells[-3:])) == pytest.approx([0.5, 2, 9.5], rel=0.15)
    assert "Make a step test" in text(log_of(feedforward=0.7))


def fitted_on(log, kind="auto", plant=None, **options):
    agent = Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(1,)), discount=0.98, history=2)
    agent.build(data := Dataset.load(log, EVERYDAY.columns), action_low=0, action_high=100)
    return agent.model, estimator.fit([data], agent.model, kind, plant=plant, **options)


def judged(model, fitted, gain):
    """A PI controller with this gain."""

    def act(seen, *_):
        before, error = seen[:, 1] - seen[:, 0], seen[:, 4] - seen[:, 3]
        return np.clip(seen[:, 5] + gain * (error - before + error / 10), 0, 100)[:, None]

    model.inference.act = act
    return fitted.estimate(model, deterministic=True)


@pytest.mark.slow
def test_with_feedforward_the_verdicts_and_the_limits_are_the_plants():
    plant = Plant(limits={"level1": (None, 50.5)}, travel={"input1": 1.0})
    model, fitted = fitted_on(log_of(feedforward=0.7, set_points=CHANGING), plant=plant)
    assert fitted.dynamics.is_linear
    wrong, calm, restless = (judged(model, fitted, gain) for gain in (-0.3, 5, 10))
    assert wrong.verdict != "better"
    assert calm.verdict == "better", calm.reason
    rival, true = (
        EVERYDAY.run(2000, 32, **own)[2].mean() for own in ({}, {"pi": (np.array([5.0]), 10)})
    )
    assert calm.value / calm.behavior_value == pytest.approx(true / rival, rel=0.2)
    assert fitted.tells_apart(calm, wrong)
    assert not fitted.tells_apart(calm, calm)

    assert calm.action_travel[0] < 1 < restless.action_travel[0]
    assert restless.breaches["level1"] > restless.logged_breaches["level1"] > 0
    assert not restless.is_better
    assert all(x in restless.reason for x in ("But level1 passes", "But input1 moves"))
    data, prices = fitted.logs.data, Prices(fitted.logs, sees_actions=True)
    first = prices.charged(data).rewards
    assert (first[data.next_observations[:, 0] > 50.5] == data.rewards.min()).all()
    assert prices.raise_for(restless)
    assert prices.charged(data).rewards.mean() < first.mean() < data.rewards.mean()


@pytest.mark.slow
def test_a_model_in_which_a_clone_beats_the_incumbent_has_no_say():
    loops, random = Loops(set_points=CHANGING, load=1, slowness=2), np.random.default_rng(0)
    log = loops.log(moves=lambda step, _: random.choice([-12, 12]) * (step % 30 == 0))
    found = judged(*fitted_on(log), gain=3)
    assert found.value > found.behavior_value
    assert "Cannot tell: in the learned model, a clone of the incumbent" in found.reason


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"kind": "model"}, {"updates": 10}])
def test_no_estimator_has_a_say_where_heating_seems_to_cool(options):
    model, fitted = fitted_on(log_of(feedforward=0.7), **options)
    found = judged(model, fitted, -1)
    assert (found.verdict, fitted.can_show_a_gain) == ("cannot tell", False)
    assert "lacks excitation of input1" in found.reason
    assert list(found.step_test) == ["input1"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: log.assign(input1=50.0), "never move"),
        (lambda log: log.assign(**{f"level{i}": log["level1"] for i in range(2, 70)}), "up to 64"),
        (lambda log: log[:3], "lacks excitation"),
        (lambda log: log[:3000].assign(timeout=lambda x: x.index % 2), "lacks excitation"),
    ],
)
def test_logs_that_show_nothing_say_why(change, words):
    log = change(log_of(feedforward=0.7, set_points=CHANGING))
    columns = {"observations": ["level*", "target1"], "actions": "input1"}
    assert words in evidence(log, columns).doubt
