"""Trains policies of widely different quality on a log, and measures their true values.

    python docs/results/offline/policies.py LOG SEED FOLDER

LOG is random, expert (both of Pendulum) or cube. compare.py reads the folder.
"""

import json
import sys
from pathlib import Path

import numpy as np

from floq_tf._src.utils import cli

cli.start_tensorflow()

import floq_tf  # noqa: E402
from floq_tf._src.envs.episodes import play  # noqa: E402
from floq_tf._src.envs.make import Env, make_env  # noqa: E402
from floq_tf._src.training import launch  # noqa: E402
from floq_tf._src.training.config import Config  # noqa: E402
from floq_tf._src.training.folder import RunFolder  # noqa: E402
from floq_tf._src.utils.actor import Actor  # noqa: E402
from floq_tf._src.utils.observations import Observation  # noqa: E402

FQL, BC = "gin/agents/fql.gin", "gin/agents/bc.gin"
PENDULUM = ["gin/quickstart.gin"]
CUBE = ["gin/cube-single.gin", "gin/presets/sprint.gin", "Agent.batch_size=256"]
CUBE_ID = "cube-single-play-singletask-v0"
# For each log: a run's name, its settings, and the steps whose checkpoints join the pool.
POOLS = {
    "random": [
        ("fql", [*PENDULUM, FQL], [250, 500, 625, 750, 875, 1000, 2000]),
        ("timid", [*PENDULUM, FQL, "FlowPolicy.alpha=10"], [750, 1000, 1500, 2000]),
        ("chunks", [*PENDULUM, FQL, "Agent.chunk_length=2"], [500, 1500]),
        ("bc", [*PENDULUM, BC], [500]),
    ],
    "expert": [
        ("fql", [*PENDULUM, FQL], [250, 500, 1000, 1500, 2000]),
        ("timid", [*PENDULUM, FQL, "FlowPolicy.alpha=100"], [250, 500, 1000, 2000]),
        ("bc", [*PENDULUM, BC], [50, 100, 250, 500, 2000]),
    ],
    "cube": [
        ("fql", [*CUBE, FQL, "Agent.decay_steps=10000"], [*range(1000, 7000, 1000), 8000, 10000]),
        ("bold", [*CUBE, FQL, "FlowPolicy.alpha=10"], [500, 1500]),
        ("bc", [*CUBE, BC], [500, 3000]),
    ],
}


def swing_up(observation: Observation, seed: int, step: int) -> np.ndarray:
    """Pumps energy, then balances. Its noise is a twentieth of the range of torques."""
    cos, sin, speed = observation.vector
    lacking = 15 * (1 - cos) - speed**2 / 2
    pump = np.clip(lacking * np.copysign(1, speed), -2, 2)
    torque = -10 * np.arctan2(sin, cos) - 2 * speed if cos > 0.85 else pump
    noise = np.random.default_rng([seed, step]).normal(0, 0.2)
    return np.float32([[np.clip(np.clip(torque, -2, 2) + noise, -2, 2)]])


def write_log(name: str, seed: int, path: Path) -> None:
    def random(observation: Observation, seed: int, step: int) -> np.ndarray:
        return np.float32(np.random.default_rng([seed, step]).uniform(-2, 2, (200, 1)))

    with make_env("Pendulum-v1") as env:
        policy = {"random": random, "expert": swing_up}[name]
        episodes = [play(env, policy, 1000 * seed + i) for i in range(250)]
    np.savez(
        path,
        observations=np.stack([x.vector for one in episodes for x in one.observations[:-1]]),
        next_observations=np.stack([x.vector for one in episodes for x in one.observations[1:]]),
        actions=np.concatenate([one.actions for one in episodes]),
        rewards=np.concatenate([one.rewards for one in episodes]),
        timeouts=np.tile(np.arange(200) == 199, len(episodes)),
    )


def first_states(name: str, folder: Path) -> list:
    """The simulator's: the first 100 of Pendulum's logs, and the first 40 of cube's."""
    log = np.load(RunFolder(folder / "fql").read_record()["data"]["path"])
    if name == "cube":
        rows = np.flatnonzero(np.roll(log["terminals"], 1))[:40]
        return list(log["qpos"][rows])
    return [(np.arctan2(sin, cos), speed) for cos, sin, speed in log["observations"][:20_000:200]]


def start_from(state: np.ndarray, env: Env) -> np.ndarray:
    env.reset(seed=0)
    if hasattr(simulator := env.unwrapped, "set_state"):
        simulator.set_state(state, np.zeros(simulator.model.nv))  # Episodes start at rest.
        return np.float32(simulator.compute_observation())
    simulator.state = np.array(state)
    return np.float32([np.cos(state[0]), np.sin(state[0]), state[1]])


def true_values(name: str, folder: Path, actors: list[Actor], discount: float) -> np.ndarray:
    """Over the 200 steps of either environment. On cube, what has failed by then fails for good."""
    values, states = [], first_states(name, folder)
    with make_env(CUBE_ID if name == "cube" else "Pendulum-v1") as env:
        for actor in actors:
            for episode, state in enumerate(states):
                observation, rewards, over = Observation(start_from(state, env)), [], False
                while not over:
                    for action in actor(observation, episode, len(rewards)):
                        observation, reward, terminated, truncated, _ = env.step(action)
                        rewards.append(reward)
                        if over := terminated or truncated:
                            break
                rewards += [-1.0] * 800 * (name == "cube" and not terminated)
                values.append(np.sum(rewards * discount ** np.arange(len(rewards))))
    return np.reshape(values, (len(actors), -1))


def main(name: str, seed: int, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    shared = [f"Agent.seed={seed}", "Schedule.eval_episodes=0", "Schedule.keep_checkpoints=100"]
    if name != "cube":
        write_log(name, seed, folder / "log.npz")
        shared.append(f"Task.dataset='{folder / 'log.npz'}'")
    names, actors = [], []
    for run, settings, steps in POOLS[name]:
        files = [x for x in settings if x.endswith(".gin")]
        bindings = [
            *(x for x in settings if x not in files),
            f"Schedule.offline_steps={steps[-1]}",
            f"Schedule.checkpoint_interval={np.gcd.reduce(steps)}",
        ]
        config = Config.parse(files, [*shared, *bindings])
        launch.train(config, RunFolder(folder / run), export=False)
        names += [f"{run}/{step}" for step in steps]
        actors += [floq_tf.load(folder / run, step).model.inference.actor() for step in steps]
    values = true_values(name, folder, actors, config.agent.discount)
    (folder / "truth.json").write_text(json.dumps(dict(zip(names, values.tolist(), strict=True))))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]).resolve())
