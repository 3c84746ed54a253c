import json
import shutil

import gymnasium
import h5py
import minari
import numpy as np
import pytest

from floq_tf import Dataset, InputError
from floq_tf._src.data.tasks import inspection
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.envs.make import make_env
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def collect(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))

    def collect(env_id, episodes, **options):
        """Writes test/data-v0, and returns the steps (s, a, r, mask, s', end) that went in."""
        env, steps = minari.DataCollector(gymnasium.make(env_id, **options)), []
        env.action_space.seed(0)
        for seed in range(episodes):
            observation, done = env.reset(seed=seed)[0], False
            while not done:
                action = env.action_space.sample()
                following, reward, terminated, truncated, _ = env.step(action)
                done = terminated or truncated
                steps.append((observation, action, reward, not terminated, following, done))
                observation = following
        env.create_dataset("test/data-v0")
        return steps

    return collect


def assert_holds(dataset, steps):
    names = ("observations", "actions", "rewards", "masks", "next_observations", "ends")
    for name, column in zip(names, zip(*steps, strict=True), strict=True):
        if isinstance(column[0], dict):
            column = [np.concatenate([step["x"], step["y"]]) for step in column]
        np.testing.assert_array_equal(getattr(dataset, name), np.float32(column), err_msg=name)


@pytest.mark.slow
def test_a_mujoco_dataset_trains_evaluates_and_exports(collect, tmp_path):
    steps = collect("Hopper-v5", 20)
    folder = tmp_path / "minari/test/data-v0"
    for source in ("test/data-v0", folder, folder / "data"):
        assert_holds(Dataset.load(source), steps)

    run = tmp_path / "run"
    flags = helpers.tiny_flags(run, "Task.env_name=Hopper-v5", "Task.dataset=test/data-v0")
    assert helpers.command("train", *flags) == 0
    assert helpers.rows(run)[-1]["evaluation/return"] > 0
    assert (run / "export/policy/20/saved_model.pb").is_file()


def test_dict_observations_and_episodes_without_their_last_observation(collect, tmp_path):
    steps = collect("tests.toy_envs:DictPoint-v0", 12)
    assert {(mask, end) for *_, mask, _, end in steps} == {
        (True, False),
        (True, True),
        (False, True),
    }
    assert_holds(Dataset.load("test/data-v0"), steps)

    with h5py.File(tmp_path / "minari/test/data-v0/data/main_data.hdf5", "r+") as file:
        for key in (f"{episode}/observations/{leaf}" for episode in list(file) for leaf in "xy"):
            shortened = file[key][:-1]
            del file[key]
            file[key] = shortened
    expected = [
        (s, a, r, mask, following if mask else s, end or (steps[i + 1][3] and steps[i + 1][5]))
        for i, (s, a, r, mask, following, end) in enumerate(steps)
        if not (mask and end)
    ]
    assert_holds(Dataset.load("test/data-v0"), expected)


def test_discrete_actions_and_unknown_ids(collect, tmp_path):
    collect("CartPole-v1", 1)
    assert set(Dataset.load("test/data-v0").actions.ravel()) <= {0, 1}
    with pytest.raises(InputError, match="FLOQ_OFFLINE forbids"):
        Dataset.load("test/other-v0")
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="holds no logs"):
        Dataset.load(tmp_path / "empty")


def test_the_datasets_own_environment(collect, caplog):
    collect("Pendulum-v1", 1, g=3.0, max_episode_steps=20)
    for named in (None, "Pendulum-v1"):
        env = make_env(Task(dataset="test/data-v0", env_name=named).simulator())
        assert (env.unwrapped.g, env.spec.max_episode_steps) == (3, 20)

    gymnasium.register("Other-v0", env.spec.entry_point)
    assert Task(dataset="test/data-v0", env_name="Other-v0").simulator() == "Other-v0"
    inspection.inspect([Dataset.load("test/data-v0")], make_env("Other-v0"), None, None, None)
    assert "came from Pendulum-v1, but the environment is Other-v0" in caplog.text


@pytest.mark.parametrize("ours", [True, False], ids=["begun here", "begun by another program"])
def test_an_interrupted_download_completes(ours, collect, tmp_path, monkeypatch):
    steps = collect("Pendulum-v1", 1)
    folder = tmp_path / "minari/test/data-v0"
    remote, cut = folder.rename(tmp_path / "remote"), [shutil.ignore_patterns("*.hdf5")]

    def download(name, force_download=False):
        if force_download or not folder.exists():  # As Minari decides it.
            shutil.copytree(remote, folder, ignore=cut[0] if cut else None, dirs_exist_ok=True)
        if cut and cut.pop():
            raise ConnectionError("cut off")

    monkeypatch.setattr(minari, "download_dataset", download)
    monkeypatch.delenv("FLOQ_OFFLINE")
    with pytest.raises((InputError, ConnectionError), match="cut off"):
        (Dataset.load if ours else download)("test/data-v0")
    assert_holds(Dataset.load("test/data-v0"), steps)


@pytest.mark.filterwarnings("ignore")
def test_a_tuple_of_observations_with_text_that_is_left_out(collect):
    spaces, path = gymnasium.spaces, np.arange(8, dtype="f4").reshape(4, 2)
    buffer = minari.data_collector.EpisodeBuffer(
        observations=(path[:, :1], path[:, 1:], ["go"] * 4), actions=path[1:], rewards=[0, 0, 1],
        terminations=[False, False, True], truncations=[False] * 3,
    )  # fmt: skip
    box = spaces.Box(0, 9, (1,))
    minari.create_dataset_from_buffers(
        "pair-v0", [buffer], observation_space=spaces.Tuple([box, box, spaces.Text(9)]),
        action_space=spaces.Box(0, 9, (2,)),
    )  # fmt: skip
    data = Dataset.load("pair-v0", {"observations": ["observations/0", "observations/1"]})
    np.testing.assert_array_equal([data.observations, data.next_observations], [path[:3], path[1:]])
    with pytest.raises(InputError, match="'observations/2' holds Text"):
        Dataset.load("pair-v0")


def edit_metadata(tmp_path, edit):
    path = tmp_path / "minari/test/data-v0/data/metadata.json"
    edit(about := json.loads(path.read_text()))
    path.write_text(json.dumps(about))


def test_evaluation_has_its_own_environment_and_a_normalised_score(collect, tmp_path, capsys):
    collect("Pendulum-v1", 2, max_episode_steps=20)
    spec = gymnasium.make("Pendulum-v1", g=3.0).spec.to_json()
    edit_metadata(
        tmp_path, lambda x: x.update(eval_env_spec=spec, ref_min_score=-99, ref_max_score=0)
    )
    task = Task(dataset="test/data-v0")
    assert [make_env(task.simulator(x)).unwrapped.g for x in (True, False)] == [3, 10]
    assert inspection.inspect([task.read_logs()], None, None, None, None).reference_returns == [
        -99,
        0,
    ]

    assert helpers.command("describe", "--dataset=test/data-v0", "--plot=") == 0
    advice = capsys.readouterr().out
    assert all(words in advice for words in ("normalised score", "Agent.discount=0.99"))
    assert not any(words in advice for words in ("floq_tf.tune", "Agent.history"))


@pytest.mark.parametrize("missing", [None, "action_space"])
def test_the_code_that_a_dataset_names_needs_trust(missing, collect, tmp_path, monkeypatch):
    def plant(about):
        about["env_spec"] = about["env_spec"].replace(
            "gymnasium.envs.classic_control.pendulum", "lure"
        )
        about.pop(missing, None)

    collect("Pendulum-v1", 1)
    edit_metadata(tmp_path, plant)
    (tmp_path / "lure.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    for source in "test/data-v0", str(tmp_path / "minari/test/data-v0"):
        with pytest.raises(InputError, match=r"needs to run lure.*--trust_code"):
            Task(dataset=source).simulator()
    assert not (tmp_path / "ran").exists()
