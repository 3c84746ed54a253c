"""Small environments, made as `tests.toy_envs:<Id>`."""

import os

import gymnasium
import numpy as np
from gymnasium.envs.classic_control import PendulumEnv
from gymnasium.spaces import Box, Dict


class Point(gymnasium.Env):
    """Walk to the origin. Some episodes arrive, and others meet the time limit."""

    observation_space = Box(-np.inf, np.inf, (2,))
    action_space = Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = self.np_random.uniform(-1, 1, 2)
        return self.observe(), {}

    def step(self, action):
        self.position = self.position + 0.3 * action + self.np_random.normal(0, 0.05, 2)
        arrived = bool(np.linalg.norm(self.position) < 0.35)
        return self.observe(), float(arrived) - 1, arrived, False, {"success": arrived}

    def observe(self):
        return self.position.astype(np.float32)


class DensePoint(Point):
    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, 3 - float(np.linalg.norm(self.position)), *rest


class Unrepeatable(Point):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=int.from_bytes(os.urandom(4)))
        self.position += 10  # Too far to arrive, so that luck ends no episode.
        return self.observe(), {}


class DictPoint(Point):
    observation_space = Dict([("y", Box(-9, 9, (1,))), ("x", Box(-9, 9, (1,)))], sort_keys=False)

    def observe(self):
        return {"y": np.float32(self.position[1:]), "x": np.float32(self.position[:1])}


class Plant(gymnasium.Env):
    """Far from unit scale: match a reading near 1000 with a valve in [0, 100], and a trim of 1."""

    observation_space = Box(900, 1100, (1,))
    action_space = Box(np.float32([0, -2]), np.float32([100, 2]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        reward = -10 * abs(action[0] - (self.reading - 950)) - 100 * abs(action[1] - 1)
        return self.observe(), float(reward), False, False, {}

    def observe(self):
        self.reading = self.np_random.uniform(960, 1040)
        return np.float32([self.reading])


class Cameras(Point):
    """The position is drawn twice, as robot suites do it: in uint8, and in floats with C first."""

    observation_space = Dict(
        front=Box(0, 255, (8, 12, 3), np.uint8), wrist=Box(0, 1, (1, 6, 6)), joints=Box(-9, 9, (2,))
    )

    def observe(self):
        x, y = np.uint8(128 + 127 * np.tanh(self.position))
        front, wrist = np.full((8, 12, 3), x), np.full((1, 6, 6), y / 255, np.float32)
        front[::2, ::3] = y
        return {"front": front, "wrist": wrist, "joints": np.float32(self.position)}


class Bet(gymnasium.Env):
    """A negative action gets a sure 0.5. Another gets 2 with a chance of 0.8, and otherwise -3."""

    observation_space = action_space = Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), float(payoffs(action, self.np_random)[0]), True, False, {}


def payoffs(actions, random):
    return np.where(actions < 0, 0.5, np.where(random.random(len(actions)) < 0.8, 2, -3))


for env in (Bet, Point, DensePoint, Unrepeatable, DictPoint, Plant, Cameras):
    gymnasium.register(f"{env.__name__}-v0", f"{__name__}:{env.__name__}", max_episode_steps=7)


class Glitching(PendulumEnv):
    """Its third observation is NaN."""

    def reset(self, **options):
        self.age = 0
        return super().reset(**options)

    def step(self, action):
        observation, *rest = super().step(action)
        self.age += 1
        return observation * (np.nan if self.age == 2 else 1), *rest


gymnasium.register("Glitching-v0", Glitching, max_episode_steps=9, disable_env_checker=True)
