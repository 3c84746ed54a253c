"""One episode of OGBench data, by the benchmark's recipe and with its scripted oracles.

The recipe is that of Park et al. 2025, "OGBench: Benchmarking Offline Goal-Conditioned RL".
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from floq_tf._src.data.tasks.ant_walker import AntWalker
from floq_tf._src.envs.generators import global_generator
from floq_tf._src.envs.make import quietly
from floq_tf._src.utils import extras, rendering


class Recipe(NamedTuple):
    episodes: int = 1000  # For training. A tenth more are made for validation.
    steps: int = 1001
    stacking: tuple[float, float] = (0.5, 0.5)  # An episode's chance to stack cubes lies in here.


RECIPES = {
    "cube-single-play-v0": Recipe(stacking=(0.0, 0.0)),
    "cube-double-play-v0": Recipe(stacking=(0.0, 0.25)),
    "cube-triple-play-v0": Recipe(3000, stacking=(0.05, 0.35)),
    "cube-quadruple-play-v0": Recipe(5000, stacking=(0.1, 0.5)),
    "scene-play-v0": Recipe(),
    "puzzle-3x3-play-v0": Recipe(),
    "puzzle-4x4-play-v0": Recipe(),
    "puzzle-4x5-play-v0": Recipe(3000),
    "puzzle-4x6-play-v0": Recipe(5000),
    "pointmaze-medium-navigate-v0": Recipe(),
    "pointmaze-large-navigate-v0": Recipe(),
    "pointmaze-giant-navigate-v0": Recipe(500, 2001),
    "pointmaze-teleport-navigate-v0": Recipe(),
    "antmaze-medium-navigate-v0": Recipe(),
    "antmaze-large-navigate-v0": Recipe(),
    "antmaze-giant-navigate-v0": Recipe(500, 2001),
}
RECIPES |= {f"visual-{name}": recipe for name, recipe in RECIPES.items() if "-play-" in name}
POINT_ACTION_NOISE = 0.5
ANT_ACTION_NOISE = 0.2
PLAN_NOISE = {"noise": 0.1, "noise_smoothing": 0.5}
# The file's key, its type, and the entry of a step's info that holds the state before the step.
STATE_KEYS = (
    ("qpos", np.float32, "prev_qpos"),
    ("qvel", np.float32, "prev_qvel"),
    ("button_states", np.int64, "prev_button_states"),
)

Arrays = dict[str, np.ndarray]
Controller = Callable[[np.ndarray, dict], np.ndarray]


class Demonstrator:
    def __init__(self, dataset: str):
        self._recipe = RECIPES[dataset]
        self._environment = dataset.rsplit("-", 2)[0]
        self._is_maze = "maze" in dataset
        self._walker = AntWalker() if dataset.startswith("ant") else None
        rendering.prepare(dataset)
        with quietly():
            extras.ogbench()
            self._env: Any = gymnasium.make(
                f"{self._environment}-v0",
                terminate_at_goal=False,
                max_episode_steps=self._recipe.steps,
                disable_env_checker=True,
                **({} if self._is_maze else {"mode": "data_collection"}),
            )

    def episode(self, seed: int) -> Arrays:
        begin = self._begin_maze if self._is_maze else self._begin_manipulation
        with quietly(), global_generator(np.random.PCG64(seed)):
            while True:
                self._env.action_space.seed(seed)
                episode = self._record(*begin(int(np.random.randint(2**31))))
                if "scene" not in self._environment or _cube_stays_visible(episode["qpos"]):
                    return episode

    def _record(self, observation: np.ndarray, info: dict, controller: Controller) -> Arrays:
        steps = []
        for _ in range(self._recipe.steps):
            action = np.clip(controller(observation, info), -1, 1)
            following, _, _, _, info = self._env.step(action)
            steps.append((observation, action, info))
            observation = following
        observations, actions, infos = zip(*steps, strict=True)
        return {
            "observations": np.array(observations, None if observation.ndim > 1 else np.float32),
            "actions": np.array(actions, np.float32),
            "terminals": np.arange(len(steps)) == len(steps) - 1,
        } | {
            key: np.array([info[entry] for info in infos], dtype)
            for key, dtype, entry in STATE_KEYS
            if entry in info
        }

    def _begin_manipulation(self, seed: int) -> tuple[np.ndarray, dict, Controller]:
        """An open-loop plan moves one object at a time to a random target."""
        stacking = np.random.uniform(*self._recipe.stacking)
        observation, info = self._env.reset(seed=seed)
        oracle = self._plan(observation, info)

        def controller(observation: np.ndarray, info: dict) -> np.ndarray:
            nonlocal oracle
            if oracle.done:
                oracle = self._plan(*self._env.unwrapped.set_new_target(p_stack=stacking))
            return np.array(oracle.select_action(observation, info))

        return observation, info, controller

    def _plan(self, observation: np.ndarray, info: dict) -> Any:
        kind = info["privileged/target_task"]  # cube, button, drawer or window
        module = importlib.import_module(f"ogbench.manipspace.oracles.plan.{kind}_plan")
        options = {"gripper_always_closed": True} if "puzzle" in self._environment else {}
        oracle = getattr(module, f"{kind.title()}PlanOracle")(
            env=self._env, **PLAN_NOISE, **options
        )
        oracle.reset(observation, info)
        return oracle

    def _begin_maze(self, seed: int) -> tuple[np.ndarray, dict, Controller]:
        """Noisy steps along the shortest path to one random corner or junction after another."""
        maze = self._env.unwrapped
        free = maze.maze_map == 0
        cells = [(i, j) for i, j in np.argwhere(free).tolist()]
        goals = [cell for cell in cells if not _is_corridor(free, *cell)]
        task = {"init_ij": _choose(cells), "goal_ij": _choose(goals)}
        observation, _ = self._env.reset(seed=seed, options={"task_info": task})

        @functools.cache  # Each call searches the whole maze.
        def subgoal(cell: tuple[int, int], goal: tuple[int, int]) -> np.ndarray:
            return maze.get_oracle_subgoal(maze.ij_to_xy(cell), maze.ij_to_xy(goal))[0]

        def controller(observation: np.ndarray, info: dict) -> np.ndarray:
            if info.get("success"):
                maze.set_goal(_choose(goals))
            position = maze.get_xy()
            heading = subgoal(maze.xy_to_ij(position), maze.xy_to_ij(maze.cur_goal_xy)) - position
            heading /= np.linalg.norm(heading) + 1e-6
            if self._walker is None:
                return heading + np.random.normal(0, POINT_ACTION_NOISE, 2)
            return self._walker(observation, heading) + np.random.normal(0, ANT_ACTION_NOISE, 8)

        return observation, {}, controller


def _choose(cells: list[tuple[int, int]]) -> tuple[int, int]:
    return cells[np.random.randint(len(cells))]


def _is_corridor(free: np.ndarray, i: int, j: int) -> bool:
    up, down, left, right = free[i - 1, j], free[i + 1, j], free[i, j - 1], free[i, j + 1]
    return bool(up == down != left == right)


def _cube_stays_visible(qpos: np.ndarray) -> bool:
    """The benchmark drops scene episodes whose cube leaves the view, unless in the drawer."""
    y, z = qpos[:, 15], qpos[:, 16]
    in_drawer = (z >= 0.06) & (z <= 0.08)
    return bool(np.all((y < 0.29) & ((y > -0.3) | in_drawer)))
