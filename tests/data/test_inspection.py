import numpy as np
import pytest

from floq_tf import Dataset, InputError
from floq_tf._src.data.tasks import inspection
from floq_tf._src.envs.make import make_env
from tests.helpers import command


def arrays(**changes):
    clean = {
        "observations": np.linspace(950, 1050, 6),
        "actions": np.linspace([10, -1], [90, 1.5], 6),
        "rewards": np.arange(6.0),
        "timeouts": np.arange(6) % 2,
    }
    return clean | changes


def inspect(env=None, low=None, high=None, **changes):
    env = env and make_env(f"tests.toy_envs:{env}-v0")
    return inspection.inspect([Dataset(**arrays(**changes))], env, None, low, high)


@pytest.mark.parametrize(
    ("arguments", "low", "high", "source"),
    [
        ({"env": "Plant"}, [0, -2], [100, 2], "the environment"),
        ({}, [10, -1], [74, 1], "the data"),
        ({"low": (0, -3), "high": 200}, [0, -3], [200, 200], "the settings"),
        ({"low": -5}, [-5, -5], [74, 1], "the data and the settings"),
    ],
)
def test_action_bounds_and_their_source(arguments, low, high, source, caplog):
    spec = inspect(**arguments)
    assert (spec.action_low, spec.action_high) == (low, high)
    assert f"Action bounds, from {source}:" in caplog.text


def test_actions_slightly_out_of_bounds_pass():
    assert inspect("Plant", actions=np.full((6, 2), 2.1)).action_high == [100, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"env": "Point"}, "'observations' has width 1 from row 0, the environment 2"),
        ({"env": "Plant", "actions": np.ones(6)}, "'actions' has width 1"),
        (
            {"env": "Plant", "actions": np.outer(range(6), [1, 1])},
            "'actions' is 4 in row 4, column 1",
        ),
        (
            {"env": "DictPoint", "observations": {"x": np.ones(6), "z": np.ones(6)}},
            "keys and widths",
        ),
        ({"actions": np.eye(3)[[0, 1, 2, 1, 0, 2]]}, "looks discrete"),
        ({"low": (0, 0, 0)}, "3 values for 2 actions"),
        ({"low": 1, "high": -1}, "is above"),
    ],
)
def test_data_that_does_not_fit(arguments, message):
    with pytest.raises(InputError, match=message):
        inspect(**arguments)


def test_whole_numbers_are_continuous_once_bounds_say_so():
    assert inspect(actions=[0, 1, 2, 1, 0, 2], low=0, high=2).action_high == [2]


def test_a_warning_when_time_limits_cut_most_chunks(caplog):
    dataset = Dataset(**arrays(timeouts=np.zeros(6)))
    inspection.check_chunks(dataset, 3)
    assert not caplog.text
    inspection.check_chunks(dataset, 5)
    assert "cut 80% of the chunks" in caplog.text


def test_warnings_about_scale(caplog):
    spec = inspect(rewards=np.arange(6) * 1000)
    inspection.warn_about_scale(spec, False, 1.0, 0.0)
    assert "Agent.normalize_observations = True" in caplog.text
    assert "Agent.reward_scale = 0.0003" in caplog.text
    caplog.clear()
    inspection.warn_about_scale(spec, True, 0.001, 0.0)
    assert not caplog.text


@pytest.mark.parametrize(
    ("changes", "binding", "message"),
    [
        ({"rewards": [0, 0, np.nan, 0, 0, 0]}, "Agent.seed=0", "my.npz: 'rewards' is nan in row 2"),
        ({}, "Task.env_name=Pendulum-v1", "my.npz: 'observations' has width 1"),
        ({}, "Agent.chunk_length=5", "longest episode of my.npz has 1 steps"),
    ],
)
def test_the_command_stops_before_training(
    changes, binding, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    np.savez("my.npz", **arrays(**changes))
    assert command("train", "--gin_param=Task.dataset=my.npz", f"--gin_param={binding}") == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.rglob("run.json"))
