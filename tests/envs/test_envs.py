import contextlib
import dataclasses
import os
from unittest import mock

import imageio.v2 as imageio
import mujoco
import numpy as np
import pytest

import floq_tf
from floq_tf import RunError
from floq_tf._src.data.tasks import ogbench_data
from floq_tf._src.envs import video
from floq_tf._src.envs.episodes import play
from floq_tf._src.envs.evaluation import Evaluator, summarize
from floq_tf._src.envs.make import make_env
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.training.online import Collector
from floq_tf._src.utils.actor import Actor
from floq_tf._src.utils.spec import Transition
from tests import helpers

MAZE = "pointmaze-medium-navigate-singletask-v0"


def noisy_actor(size):
    return Actor(lambda observation, noise: np.tanh(noise + observation.vector[0]), (1, size))


@pytest.mark.parametrize("name", [MAZE, "cube-single-play-singletask-v0"])
def test_episodes_depend_on_the_seed_alone(name):
    env = make_env(name)
    actor, state = noisy_actor(env.action_size), np.random.get_state()[1].copy()
    here = Evaluator(env).run(actor, 3, seed=0)
    with contextlib.closing(Evaluator(env, name, workers=2)) as evaluator:
        np.testing.assert_equal(evaluator.run(actor, 3, seed=0), here)
    assert len({episode.observations[0].vector.tobytes() for episode in here}) == 3
    assert not np.array_equal(Evaluator(env).run(actor, 1, seed=1)[0].actions, here[0].actions)
    np.testing.assert_array_equal(np.random.get_state()[1], state)


@pytest.mark.parametrize("name", ["Pendulum-v1", "InvertedPendulum-v5"])  # Of uneven lengths.
def test_light_environments_share_a_call_of_the_policy(name):
    agent = floq_tf.Agent(critic=None, policy=floq_tf.GaussianPolicy(hidden=(8,)))
    env, zeros = make_env(name), np.zeros(9)
    seen = np.random.default_rng(0).normal(size=(9, env.observation_size))
    arrays = {"observations": seen, "actions": np.tanh(seen[:, :1]), "next_observations": seen}
    agent.build(floq_tf.Dataset(**arrays, rewards=zeros, terminals=zeros), -2, 2)
    actor = agent.model.inference.actor()
    spy = dataclasses.replace(actor, decide=mock.Mock(wraps=actor.decide))
    together = Evaluator(env, name).run(spy, 11, seed=0)
    lengths = [len(episode.actions) for episode in together]
    assert spy.decide.call_count == max(lengths[:8]) + max(lengths[8:])
    np.testing.assert_equal(Evaluator(env).run(actor, 11, seed=0), together)  # One by one.
    alone = play(env, actor, together[9].seed)
    np.testing.assert_allclose(alone.actions[:3], together[9].actions[:3], atol=1e-5)


def test_success_and_return():
    env = make_env("tests.toy_envs:Point-v0")
    idle, homing = (
        Evaluator(env).run(lambda s, *_, k=k: [-k * s.vector], 20, 0) for k in (-1.0, 2.0)
    )
    assert summarize(homing)["success"] == 1 > summarize(idle)["success"]
    assert summarize(homing)["return"] == pytest.approx(1 - summarize(homing)["length"])
    assert "success" not in summarize([play(make_env("Pendulum-v1"), lambda *_: [[0.0]], 0)])


def test_dict_observations_flatten_in_sorted_order():
    plain, nested = (make_env(f"tests.toy_envs:{name}-v0") for name in ("Point", "DictPoint"))
    np.testing.assert_equal(plain.reset(seed=0)[0], nested.reset(seed=0)[0])
    assert nested.layout == [("x", 1), ("y", 1)]


def test_a_failing_worker_is_reported():
    env = make_env("Pendulum-v1")
    with (
        contextlib.closing(Evaluator(env, "Pendulum-v1", 2)) as evaluator,
        pytest.raises(RunError, match="reshape"),
    ):
        evaluator.run(lambda *_: [[0.0, 0.0]], 2, 0)


def collect(env, actor, steps):
    sizes = env.observation_size, env.action_size
    widths = Transition.shapes(*sizes)
    replay = helpers.experience(
        Transition(*(np.zeros((1, *x), np.float32) for x in widths)), capacity=steps
    )
    return Collector(env, actor, replay, seed=0), replay


def test_online_masks_tell_the_tasks_end_from_a_time_limit():
    collector, replay = collect(make_env("tests.toy_envs:Point-v0"), noisy_actor(2), 300)
    for step in range(1, 301):
        collector.step(step)
    data = replay.newest(10_000)
    arrived = np.linalg.norm(data.next_observations, axis=1) < 0.35
    np.testing.assert_array_equal(data.masks, ~arrived)
    last = np.flatnonzero(data.ends)
    lengths = np.diff(last, prepend=-1)
    assert (lengths[~arrived[last]] == 7).all()
    assert 0 < arrived[last].mean() < 1
    # The true last observation is one step on, not the start of the next episode.
    assert np.abs(data.next_observations - data.observations - 0.3 * data.actions).max() < 0.25
    assert collector.metrics(0) == pytest.approx(
        {
            "online/episodes": len(last),
            "online/return": data.rewards[: last[-1] + 1].sum() / len(last),
            "online/length": lengths.mean(),
            "online/success": arrived[last].mean(),
        }
    )


@pytest.mark.parametrize(
    "name", ["cube-single-play-singletask-task2-v0", "scene-play-singletask-task1-v0", MAZE]
)
def test_online_rewards_and_masks_agree_with_the_datasets(name, ogbench_dir):
    env, task = make_env(name), OGBenchId.parse(name)
    path = ogbench_dir / f"{task.dataset}.npz"
    dataset, simulator = ogbench_data.load(path, task, env), env.unwrapped
    with np.load(path) as file:
        states = {key: file[key] for key in ("qpos", "button_states") if key in file}
    random = np.random.default_rng(0)
    chosen = [
        i
        for r in np.unique(dataset.rewards)
        for i in random.choice(np.flatnonzero(dataset.rewards == r), 6)
    ]
    assert set(dataset.masks[chosen]) == {0, 1}

    collector, replay = collect(env, noisy_actor(env.action_size), len(chosen))
    for index in chosen:
        collector._begin(0)
        collector._reset()
        collector._taken.append(None)  # Or its first step would reset the simulator again.
        qpos = states["qpos"][dataset.origins[index]]
        if name == MAZE:
            simulator.set_xy(qpos)
        else:
            simulator._data.qpos[14:] = qpos[14:]  # The objects. Rewards do not depend on the arm.
            if "button_states" in states:
                simulator._cur_button_states = states["button_states"][
                    dataset.origins[index]
                ].copy()
            mujoco.mj_forward(simulator._model, simulator._data)
            simulator.pre_step()
            simulator.post_step()
        collector.step(1)
    online = replay.newest(10_000)
    np.testing.assert_array_equal(online.rewards, dataset.rewards[chosen])
    np.testing.assert_array_equal(online.masks, dataset.masks[chosen])


def test_mujoco_is_filmed_without_a_display(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    episode = play(make_env(MAZE), noisy_actor(2), 0)
    try:
        record = video.record(MAZE, [episode._replace(actions=episode.actions[:6])], ".mp4")
    except RunError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))
    frames = imageio.mimread(record, "mp4")
    assert len(frames) == 6
    assert frames[0].std() > 10


def test_a_missing_renderer_says_what_to_install(monkeypatch):
    monkeypatch.setattr(video, "RENDERERS", ("disable",))
    episode = play(make_env(MAZE), noisy_actor(2), 0)
    with pytest.raises(RunError, match=r"No renderer works.*apt-get install libegl1"):
        video.record(MAZE, [episode], ".gif")


@pytest.mark.slow
def test_a_process_that_rendered_ogbench_ends_without_a_traceback():
    program = """
import sys
from floq_tf._src.envs.make import make_env
envs = [make_env(f"visual-{name}-singletask-v0") for name in sys.argv[1:]]
print(*(env.reset()[0][1][0].shape for env in envs))
"""
    unset = {key: x for key, x in os.environ.items() if "MUJOCO_GL" not in key}
    done = helpers.python("-c", program, "cube-single-play", "antmaze-medium-navigate", env=unset)
    assert done.stdout.count("(64, 64, 3)") == 2
    assert "Traceback" not in done.stderr
