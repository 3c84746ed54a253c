"""What is read off a controller's log."""

import numpy as np
import pytest

from floq_tf import Agent, Dataset, InputError
from floq_tf._src.control import suggestion
from floq_tf._src.control.logs import Logs
from floq_tf._src.data.tasks import actuators, histories
from floq_tf._src.data.tasks.task import Task
from tests.control import oven

LOG = oven.log(4000)


def test_the_suggestion_has_the_dead_time_and_the_rate_limit():
    found = suggestion.shared(Dataset.load(LOG, oven.COLUMNS))
    assert found["Agent.max_action_change"] == (oven.RATE, None)
    assert oven.DELAY <= found["Agent.history"] <= 2 * oven.DELAY


def test_a_nonlinear_markov_system_needs_no_history_and_random_actions_have_no_limit():
    random, path = np.random.default_rng(0), [np.zeros(2)]
    for push in (pushes := random.uniform(-1, 1, 6000)):
        angle, speed = path[-1]
        path.append([angle + 0.1 * speed, 0.95 * speed - 0.5 * np.sin(angle) + 0.3 * push])
    data = Dataset(obs=path[:-1], next_obs=path[1:], act=pushes, rew=pushes)
    assert histories.useful_length(data.transitions()) == 1
    assert actuators.rate_limits(data) == actuators.levels(data.actions) == [None]


def test_a_switch_does_not_make_a_narrow_log_look_wide():
    switched = LOG.assign(fan=np.random.default_rng(0).integers(2, size=len(LOG)))
    data = Dataset.load(switched, oven.COLUMNS)
    burner, fan = actuators.exploration(data)
    assert burner < 0.01 < 1 < fan
    assert suggestion.for_training(data, False)[1]["FlowPolicy.alpha"] == 300


def test_random_actions_are_wide_however_many_columns_there_are():
    seen, actions = np.split(np.random.default_rng(0).uniform(-1, 1, (300, 2001)), [2000], axis=1)
    data = Dataset(obs=seen, act=actions, rew=actions, terminals=np.ones(300))
    assert actuators.exploration(data) == pytest.approx([1], abs=0.2)


def test_a_history_stops_at_its_episodes_start():
    data = Dataset(
        obs=[1, 2, 3, 7], next_obs=[2, 3, 4, 8], act=[0.1, 0.2, 0.3, 0.7], rew=[0, 0, 0, 1],
    ).transitions()  # fmt: skip
    found = histories.Histories(data, first_actions=[0.5])
    expected = [[[1, 0.5], [1, 0.5], [2, 0.1]], [[7, 0.5]] * 3]
    np.testing.assert_allclose(found.before(np.array([1, 3]), 3), expected)
    np.testing.assert_allclose(found.after(np.array([2]), 2), [[[3, 0.2], [4, 0.3]]])
    limited = histories.Histories(data, first_actions=[0.5], max_change=0.1)
    np.testing.assert_allclose(limited.steps[:, 1], [0.1, 0.1, 0.2, 0.7])


def test_a_log_that_never_stops_is_cut_for_validation_and_the_cut_is_kept():
    def split(earlier):
        return Task().split(Dataset.load(LOG, oven.COLUMNS), {}, None, earlier)

    data = split(None)
    assert (len(data.training), len(data.validation), data.training.ends[-1]) == (3799, 200, 1)
    assert data.training.masks.all()
    np.testing.assert_array_equal(data.training.next_observations[-1], data.validation.vectors[0])
    assert split(data.source).fingerprints == data.fingerprints
    assert split({"held_out_episodes": 0}).validation is None  # As an older run began.


def test_only_the_incumbents_segments_are_compared_with():
    table = LOG.assign(reward=np.where(LOG["mode"] == "AUTO", -1.0, -100.0))
    data, agent = Dataset.load(table, oven.COLUMNS, incumbent=oven.INCUMBENT), Agent(discount=0.9)
    agent.policy.hidden = agent.critic.hidden = agent.critic.distilled_hidden = (4,)
    agent.build(data)
    found = Logs([data], agent.model).behavior
    assert (found.horizon, set(table["mode"][found.first_rows])) == (30, {"AUTO"})
    np.testing.assert_allclose(found.values, -(1 - 0.9**30) / 0.1)
    recovering = (table["mode"] == "MAN").rolling(11, min_periods=1).max()
    assert not recovering[found.first_rows].any()


@pytest.mark.parametrize("condition", ["mode == 'MAN'", "Mode=='man'", "mode != AUTO", "code == 2"])
def test_ways_to_name_the_incumbent(condition):
    table = LOG.assign(code=np.where(LOG["mode"] == "MAN", 2, 1))
    found = Dataset.load(table, oven.COLUMNS, incumbent=condition).incumbent_rows()
    np.testing.assert_array_equal(found, table["mode"][:-1] == "MAN")


def test_a_reward_of_the_columns_sees_the_rows_before_and_after():
    def reward(row, next_row, previous_row):
        return -abs(next_row["heat"] - row["target"]) - abs(row["burner"] - previous_row["burner"])

    expected = (LOG["reward"] - LOG["burner"].diff().fillna(0).abs())[:-1]
    shuffled = (
        LOG.drop(columns="reward").assign(step=range(len(LOG))).sample(frac=1, random_state=0)
    )
    np.testing.assert_allclose(
        Dataset.load(shuffled, oven.COLUMNS, reward=reward).rewards, expected
    )


@pytest.mark.parametrize(
    "reward",
    [
        lambda next_row: next_row["heat"],
        lambda next_row, row: next_row["heat"],
        lambda row, next_row=None: next_row["heat"],
        lambda *, next_row, weight=1: weight * next_row["heat"],
        lambda now, then: then["heat"],
    ],
)
def test_a_reward_gets_its_arguments_by_name(reward):
    found = Dataset.load(LOG, oven.COLUMNS, reward=reward).rewards
    np.testing.assert_array_equal(found, np.float32(LOG["heat"][1:]))


@pytest.mark.parametrize("words", [("ON", "OFF"), ("yes", "no"), ("AUTO", "MAN")])
def test_a_reward_sees_text_as_text(words):
    table = LOG.assign(pump=np.resize(words, len(LOG)))
    found = Dataset.load(table, oven.COLUMNS, reward=lambda row: row["pump"] == words[0])
    assert found.rewards[:4].tolist() == [1, 0, 1, 0]


def test_a_reward_takes_logged_next_observations_and_replaces_the_logged_one(tmp_path):
    np.savez(tmp_path / "log.npz", obs=[1, 5], next_obs=[2, 6], act=[0.1, 0.2], rew=[9, 9])
    (tmp_path / "mine.py").write_text("def far(row, next_row):\n    return next_row['obs']\n")
    task = Task(dataset=str(tmp_path / "log.npz"), reward=f"{tmp_path}/mine.py:far")
    assert task.read_logs().rewards.tolist() == [2, 6]


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (LOG, {"incumbent": "mode == 'REMOTE'"}, "no row has .* AUTO, MAN"),
        (LOG, {"incumbent": "mod == 'AUTO'"}, "Did you mean mode"),
        (LOG, {"incumbent": "mode != 'MAN' and lot == 3"}, "one column with one value"),
        (LOG, {"incumbent": "mode != 'MANUAL'"}, "no row has mode == 'MANUAL'"),
        (LOG, {"reward": lambda following, row: 0}, "takes 'following'"),
        (LOG, {"reward": lambda next_state: 0}, "takes 'next_state'"),
        (LOG, {"incumbent": "AUTO"}, "Name the incumbent as in"),
        (LOG, {"reward": lambda row, _: row["haet"]}, "no column 'haet', for the reward"),
        (LOG, {"reward": lambda row, _: max(row["heat"], 0)}, "np.maximum"),
        (LOG, {"reward": lambda row, _: 1.0}, "gives the shape"),
        (LOG, {"reward": lambda row, _: row["heat"] * np.nan}, "gives nan for row 0"),
        (LOG.drop(columns="reward"), {}, "compute it from the columns"),
        (LOG[:50].rename_axis("time").reset_index().melt("time", var_name="tag"), {}, "pivot"),
        (LOG.assign(heat=LOG["heat"][::5]), {}, "logged less often"),
        (LOG.assign(heat=LOG["heat"][::5]), {"drop_incomplete": True}, "logged less often"),
        (LOG.assign(heat=[*LOG["heat"][1:], "Bad Input"]), {}, "'Bad Input'.* failed reading"),
        (LOG.assign(heat=LOG["mode"]), {}, "Task.incumbent"),
    ],
)
def test_what_needs_reshaping_says_how(table, options, words):
    with pytest.raises(InputError, match=words):
        Dataset.load(table, oven.COLUMNS, **options)
