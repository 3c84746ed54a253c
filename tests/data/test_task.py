import numpy as np
import pytest

from floq_tf import Dataset, InputError
from floq_tf._src.data.tasks.ogbench_data import OGBench
from floq_tf._src.data.tasks.task import Task
from floq_tf._src.envs.make import make_env

MAZE = "pointmaze-medium-navigate-singletask-v0"


@pytest.mark.parametrize(
    ("lengths", "has_env", "held_rows"),
    [([10] * 40, True, 20), ([10] * 4, True, 0), ([10] * 4, False, 10), ([5, 1000], False, 50)],
)
def test_how_much_is_held_out(lengths, has_env, held_rows):
    ends = np.isin(np.arange(sum(lengths)), np.cumsum(lengths) - 1)
    dataset = Dataset(obs=1.0 * ends, actions=1.0 * ends, rewards=1.0 * ends, terminals=ends)
    data = Task().split(dataset, {}, make_env("Pendulum-v1") if has_env else None, None)
    assert (len(data.training), len(data.validation or [])) == (sum(lengths) - held_rows, held_rows)


def save_maze(path, offset, **more):
    path.parent.mkdir(exist_ok=True)
    states = offset + np.arange(200.0).reshape(100, 2)
    np.savez(
        path,
        observations=states,
        qpos=states,
        actions=0 * states,
        terminals=np.arange(100) % 5 == 4,
        **more,
    )


def test_a_resumed_run_keeps_its_file_and_split_when_others_appear(empty_machine, monkeypatch):
    task, env, name = Task(env_name=MAZE), make_env(MAZE), "pointmaze-medium-navigate-v0"
    save_maze(empty_machine / f"old/{name}.npz", 0)
    monkeypatch.setenv("FLOQ_DATA_DIR", str(empty_machine / "old"))
    first = task.load(env, OGBench())
    save_maze(empty_machine / f"old/{name}-val.npz", 1)
    save_maze(empty_machine / f"new/{name}.npz", 2)
    monkeypatch.setenv("FLOQ_DATA_DIR", str(empty_machine / "new"))
    resumed, fresh = (
        task.load(env, OGBench(), earlier).training for earlier in (first.source, None)
    )
    assert resumed.fingerprint() == first.training.fingerprint() != fresh.fingerprint()


def test_own_rewards_are_not_replaced_by_the_tasks(tmp_path):
    task = Task(env_name=MAZE, dataset=str(tmp_path / "a.npz"))
    save_maze(tmp_path / "a.npz", 0, rewards=np.ones(100), Masks=np.ones(100))
    assert task.load(make_env(MAZE), OGBench()).training.rewards.min() == 1
    save_maze(tmp_path / "a.npz", 0, rewards=np.ones(100))
    with pytest.raises(InputError, match="has rewards but no masks"):
        task.load(make_env(MAZE), OGBench())


def test_the_working_directory_and_a_list_are_datasets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text("obs,act,reward,done\n1,2,3,1\n")
    for dataset in (".", ["a.csv", "b.csv"]):
        task = Task(dataset=dataset, validation_fraction=0)
        assert len(task.load(None, OGBench()).training) == 2
