"""From a log with its own names to an agent that takes those names."""

import json
import shlex

import numpy as np
import pyarrow as pa
import pytest

import floq_tf
from floq_tf import Dataset, InputError
from floq_tf._src.control import log_summary, suggestion
from floq_tf._src.data.tasks import column_order, inspection
from floq_tf._src.envs.make import make_env
from floq_tf._src.utils.spec import Spec
from tests import helpers
from tests.logs.episodes import FULL
from tests.logs.test_tables import COLUMNS, OWN_NAMES, TABLE


@pytest.mark.slow
def test_the_suggested_command_trains_an_agent_that_knows_the_names(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = TABLE.rename(columns=OWN_NAMES).assign(operator="nobody")
    table.to_csv("my log.csv", index=False)
    assert (
        helpers.command("describe", "--dataset=my log.csv", f"--gin_param=Task.columns={COLUMNS}")
        == 0
    )
    shown = capsys.readouterr().out
    for line in (
        "78 transitions in 12 episodes",
        "observations: temp_2, temp_10, flow",
        "without a role: operator",
        "left out: 6 rows, an episode's last",
        "end the task: 6. At a time limit or a gap: 6",
    ):
        assert line in shown
    assert (tmp_path / "describe.png").read_bytes().startswith(b"\x89PNG")

    train, tune = (shlex.split(x) for x in shown.splitlines() if x.startswith("python -m"))
    assert (train[2], tune[2]) == ("floq_tf.train", "floq_tf.tune")
    flags = train[3:]
    small = [f"--gin_file={helpers.TINY}", "--gin_param=Schedule.offline_steps=2", "--root_dir=run"]
    assert helpers.command("train", *flags, *small) == 0
    assert "rewards: profit" in capsys.readouterr().err
    record = json.loads((tmp_path / "run/run.json").read_text())
    assert record["data"]["columns"]["actions"] == ["valve", "fan"]
    about = json.loads((tmp_path / "run/export/policy/2/assets.extra/floq.json").read_text())
    assert list(about["observation_keys"]) == ["temp_2", "temp_10", "flow"]
    assert list(about["action_keys"]) == ["valve", "fan"]

    agent, rows = floq_tf.load("run"), table.iloc[:4, ::-1]
    vectors = rows[["temp_2", "temp_10", "flow"]].to_numpy()
    for named in (rows, pa.table(rows), rows.to_dict("list")):
        np.testing.assert_array_equal(agent.act(named, seed=0), agent.act(vectors, seed=0))
    for named in (rows.iloc[0], rows.iloc[0].to_dict()):
        np.testing.assert_array_equal(agent.act(named, seed=0), agent.act(vectors[0], seed=0))
    assert agent.act(rows.iloc[:1]).shape == (1, 2)
    np.testing.assert_array_equal(
        agent.q(rows, rows), agent.q(vectors, rows[["valve", "fan"]].values)
    )
    with pytest.raises(InputError, match=r"takes the keys .*'flow'"):
        agent.act(rows.drop(columns="flow"))


def test_a_log_that_never_stops_is_drawn_by_its_steps(monkeypatch):
    random = np.random.default_rng(0)
    observations, actions, rewards = random.normal(size=(3, 200))
    data = Dataset(observations=observations, actions=20_000 + actions, rewards=rewards)
    spec = inspection.inspect([data], None, None, None, None)
    assert "in 1 episode, with 1 observation and 1 action." in log_summary.text(data, spec)
    monkeypatch.setattr(log_summary.plotting, "to_png", lambda figure: figure)
    figure = log_summary.plot(data, spec)
    figure.draw_without_rendering()
    assert [axis.get_ylabel() for axis in figure.axes] == ["steps", "steps"]
    assert "20000" in [label.get_text() for label in figure.axes[1].get_xticklabels()]


def test_the_suggestion_does_not_depend_on_units():
    def suggested(scale, shift):
        arrays = {k: x * scale + shift if x.dtype.kind == "f" else x for k, x in FULL.items()}
        data = Dataset(**arrays | {"terminals": None, "timeouts": FULL["terminals"]})
        bindings = suggestion.shared(data) | suggestion.for_training(data, on_gpu=False)[1]
        seen = bindings["Agent.reward_scale"] * data.rewards + bindings["Agent.reward_shift"]
        return bindings["FlowPolicy.alpha"], seen.min(), seen.max()

    assert suggested(1, 0) == pytest.approx((0.05, -1, 0), abs=0.05)
    assert suggested(300, 5000) == pytest.approx(suggested(1, 0), abs=0.05)


def spec_with(role, value):
    random = np.random.default_rng(0)
    arrays = {key: random.uniform(-1, 1, 4000) for key in ("observations", "actions", "rewards")}
    arrays[role][1234] = value
    return inspection.inspect([Dataset(**arrays, terminals=np.ones(4000))], None, None, None, None)


def test_a_rare_large_value_is_data_like_any_other(caplog):
    assert spec_with("actions", 80).action_high == [80]
    assert spec_with("rewards", 80).reward_max == 80
    assert spec_with("observations", 80).observation_std[0] == pytest.approx(3**-0.5, abs=0.02)
    assert "WARNING" not in caplog.text


def test_a_code_for_a_missing_value_is_named_and_never_becomes_an_actions_bound(warnings):
    with pytest.raises(InputError, match=r"-9999 in row 1234.*Task.action_low"):
        spec_with("actions", -9999)
    spec_with("observations", -9999)
    warnings.match("'observations' is -9999 in row 1234")


def test_a_lone_column_of_whole_numbers_stays_whole_at_any_size():
    for most in 40, 5000:
        actions = np.random.default_rng(0).integers(-3, most, 9000)
        data = Dataset(obs=0 * actions, act=actions, rew=0 * actions)
        (levels,) = inspection.inspect([data], None, None, None, None).action_levels
        assert set(levels) <= set(actions)
        assert (levels[0], levels[-1]) == (data.actions.min(), data.actions.max())
        assert np.diff(levels).max() <= 1 + most / 200


def test_a_sparse_reward_is_no_outlier_and_small_units_are_normalised(caplog):
    path = np.random.default_rng(0).normal(size=(4001, 2)).cumsum(axis=0) * [1, 1e-7]
    data = Dataset(obs=path[:-1], next_obs=path[1:], act=path[1:], rew=np.arange(4000) == 7)
    spec = inspection.inspect([data], None, None, None, None)
    assert spec.observation_scale == spec.observation_std
    assert "WARNING" not in caplog.text


def test_a_regulators_rare_large_actions_are_no_outliers():
    random = np.random.default_rng(0)
    path = np.outer(random.normal(size=20), 0.5 ** np.arange(1000)).ravel()
    path += random.normal(0, 0.005, path.shape)
    data = Dataset(obs=path, act=-path, rew=-path * path, terminals=np.ones(len(path)))
    assert inspection.inspect([data], None, None, None, None).action_high == [data.actions.max()]


def test_scaled_actions_are_noticed(warnings):
    data = Dataset(**FULL | {"actions": FULL["actions"][:, 0]})
    inspection.inspect([data], make_env("Pendulum-v1"), None, None, None)
    warnings.match(r"the actions fill \[-1, 1\], but the environment's reach 2")


def test_an_earlier_run_keeps_its_order_of_keys():
    named = {f"x{i}": np.full(3, float(i)) for i in (2, 10)}
    data = Dataset(observations=named, actions=named, rewards=np.zeros(3))
    assert data.observations[0].tolist() == data.actions[0].tolist() == [2, 10]
    column_order.arrange(data, Spec([0, 0], [1, 1], [0, 0], [1, 1], 0, 1, [("x10", 1), ("x2", 1)]))
    for array in (data.observations, data.next_observations, data.actions):
        assert array[0].tolist() == [10, 2]

    env = make_env("tests.toy_envs:DictPoint-v0")
    usual = env.reset(seed=0)[0].vector
    env.check_fit(2, 2, [("y", 1), ("x", 1)])
    np.testing.assert_array_equal(env.reset(seed=0)[0].vector, usual[::-1])


def test_a_rare_bonus_keeps_the_suggested_scale_small():
    rewards = np.random.default_rng(0).uniform(0, 0.0025, 1000) + (np.arange(1000) % 100 == 99)
    data = Dataset(obs=rewards, act=rewards, rew=rewards, terminals=rewards > 1)
    assert suggestion.shared(data)["Agent.reward_scale"] == 10


@pytest.mark.parametrize(
    ("rewards", "words"), [({}, "It has no reward"), ({"reward": 0}, "Every reward is 0")]
)
def test_without_rewards_no_command_is_suggested(rewards, words, tmp_path, capsys):
    TABLE.drop(columns="reward").assign(**rewards).to_csv(tmp_path / "log.csv", index=False)
    assert helpers.command("describe", f"--dataset={tmp_path}/log.csv", "--plot=") == 0
    shown = capsys.readouterr().out
    assert words in shown
    assert "Task.reward=rewards.py:reward" in shown
    assert "python -m" not in shown
