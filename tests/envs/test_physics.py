"""The installed MuJoCo simulates the paper's environments as the authors' 3.1.6 does."""

import importlib.metadata
import json

import mujoco
import numpy as np
import pytest

from floq_tf import InputError
from floq_tf._src.data.tasks import regeneration
from floq_tf._src.data.tasks.paper_tasks import DEFAULT_TASKS
from floq_tf._src.envs.make import make_env
from floq_tf._src.training.config import Config
from tests import helpers
from tests.conftest import folder_from

MAZE = "pointmaze-medium-navigate"


@pytest.mark.parametrize("name", DEFAULT_TASKS)
def test_twenty_recorded_steps(name):
    with np.load(folder_from("FLOQ_REFERENCE_DIR") / "physics.npz") as arrays:
        keys = "qpos", "qvel", "actions", "velocities"
        qpos, qvel, actions, expected = (arrays[f"{name}/{key}"] for key in keys)
    kind = "navigate" if name.startswith(("ant", "humanoid")) else "play"
    with make_env(f"{name}-{kind}-singletask-v0") as env:
        env.reset(seed=0)
        simulator, velocities = env.unwrapped, []
        data = simulator.data
        data.qpos[:], data.qvel[:], data.qacc_warmstart[:] = qpos, qvel, 0
        mujoco.mj_forward(simulator.model, data)
        for action in actions:
            simulator.step(action)
            velocities.append(data.qvel.copy())
    assert np.linalg.norm(velocities - expected) < 1e-2 * np.linalg.norm(expected)


def test_a_later_mujoco_begins_no_run_and_no_dataset(empty_machine, monkeypatch):
    version = importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda name: "3.5.0" if name == "mujoco" else version(name)
    )
    with pytest.raises(InputError, match=r"MuJoCo 3\.5\.0 .* pip install 'mujoco<3\.5'"):
        helpers.train(empty_machine / "run", f"Task.env_name={MAZE}-singletask-v0")
    with pytest.raises(InputError, match=r"MuJoCo 3\.5\.0"):
        regeneration.regenerate(f"{MAZE}-v0", 2, 0)
    assert not list(empty_machine.iterdir())


def test_data_of_another_mujoco_serves_only_the_runs_that_began_with_it(empty_machine):
    new = regeneration.regenerate(f"{MAZE}-v0", 1, 0, workers=1)
    old = new.parent.rename(new.parent.with_name(f"{MAZE}-v0-1episodes-seed0")) / new.name
    note = regeneration.note_path(old)
    note.write_text(json.dumps(json.loads(note.read_text()) | {"mujoco": "4.2.0"}))
    config = Config.parse(["gin/pointmaze-medium.gin"], ["OGBench.episodes=1"])

    def source(earlier):
        with make_env(config.task.environment) as env:
            return config.task.load(env, config.ogbench, earlier).source

    for path in old, f"/moved/{old.parent.name}/{old.name}":
        assert source({"origin": "regenerated", "path": str(path)})["recipe"]["mujoco"] == "4.2.0"
    assert not new.exists()
    assert source(None)["recipe"]["mujoco"] == mujoco.__version__
