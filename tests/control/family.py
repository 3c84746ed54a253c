"""Plants under PI control, drawn at random, whose logs lack the loads."""

import dataclasses

import numpy as np
import pandas as pd

TIME_CONSTANTS, LOAD_STEPS, SET_POINT_STEPS = (5, 25), 100, 200


@dataclasses.dataclass
class Loops:
    """Each level follows `gains @ (inputs - 50)` less a load, or integrates that."""

    gains: tuple = ((0.5,),)
    time_constant: float = 10.0
    dead_time: int = 2
    integrates: bool = False
    sensor_lag: float = 0.0  # The share of its last value that the sensor keeps.
    curvature: float = 0.0  # The gain at an input of 100 is higher by this share.
    load: float = 4.0  # Its deviation.
    noise: float = 0.05
    set_points: tuple = (45.0,)
    feedforward: float = 0.0  # The share of the load that the controller offsets.
    slowness: float = 6.0  # The closed loop's time constant, in units of the least sensible one.

    @classmethod
    def drawn(cls, seed):
        r = np.random.default_rng(seed)
        count = 1 + (r.random() < 0.25)
        mixing = np.eye(count) + (1 - np.eye(count)) * r.uniform(-0.4, 0.4, (count, count))
        gains = mixing * r.choice([-1, 1], count) * np.exp(r.uniform(-1, 0.7, count))
        return cls(
            tuple(map(tuple, gains.round(2).tolist())), round(r.uniform(*TIME_CONSTANTS)),
            int(r.integers(7)), bool(r.random() < 0.25), r.choice([0, 0.5]), r.choice([0, 0.3]),
            round(r.uniform(1.5, 4), 1), r.choice([0.02, 0.05, 0.1]),
            (41.0, 45.0, 50.0) if r.random() < 0.6 else (45.0,),
            round(r.uniform(0.5, 1), 1) * (r.random() < 0.5), round(np.exp(r.uniform(0, 2)), 1),
        )  # fmt: skip

    @property
    def columns(self):
        names = [
            [f"{x}{i + 1}" for i in range(len(self.gains))] for x in ("level", "target", "input")
        ]
        return {"observations": names[0] + names[1], "actions": names[2]}

    def pi(self):
        """The incumbent's gains and integral time, by Skogestad's rules."""
        lag = (1 + self.slowness) * (self.dead_time + 1 + 2 * self.sensor_lag)
        reset = 4 * lag if self.integrates else min(self.time_constant, 4 * lag)
        return self.time_constant / lag / np.diag(self.gains), reset

    def response(self, steps):
        """[steps] of the first level, after the first input rose by 1 from 50."""
        level, seen, path = 0.0, 0.0, []
        for step in range(steps):
            push = self.gains[0][0] * (step >= self.dead_time)
            level += (push - level * (not self.integrates)) / self.time_constant
            path.append(seen := self.sensor_lag * seen + (1 - self.sensor_lag) * level)
        return np.array(path)

    def run(self, steps, count=1, seed=0, controller=None, pi=None, moves=None):
        """Observations, inputs and rewards, each [steps, count, ...].

        `controller` gets the observations. Without one, a PI controller acts, and
        `moves(step, loads)` is added to its inputs.
        """
        r, gains = np.random.default_rng(seed), np.array(self.gains)
        shape, (gain, reset) = (count, len(gains)), pi or self.pi()
        feedforward = 0 if pi else self.feedforward
        level, target, inputs = np.full(shape, 45.0), np.full(shape, 45.0), np.full(shape, 50.0)
        load, load_before, error_before = np.zeros((3, *shape))
        sensed, seen, on_the_way, rows = level, level, [inputs] * self.dead_time, []
        for step in range(steps):
            observations, error = np.hstack([seen, target]), target - seen
            move = gain * (error - error_before + error / reset)
            move += feedforward * (load - load_before) / np.diag(gains)
            move += moves(step, load) if moves else 0
            inputs = np.clip(controller(observations) if controller else inputs + move, 0, 100)
            arrived, *on_the_way = *on_the_way, inputs
            push = (arrived - 50) * (1 + self.curvature * (arrived - 50) / 100) @ gains.T - load
            level = level + (push - (level - 45) * (not self.integrates)) / self.time_constant
            sensed = self.sensor_lag * sensed + (1 - self.sensor_lag) * level
            seen, error_before, load_before = sensed + r.normal(0, self.noise, shape), error, load
            rows.append((observations, inputs, -np.abs(seen - target).sum(axis=1)))
            load = load * (1 - 1 / LOAD_STEPS) + r.normal(
                0, self.load * (2 / LOAD_STEPS) ** 0.5, shape
            )
            is_due = r.random(shape) < 1 / SET_POINT_STEPS
            target = np.where(is_due, r.choice(self.set_points, shape), target)
        return tuple(map(np.array, zip(*rows, strict=True)))

    def log(self, steps=20_000, seed=0, tests=None, moves=None):
        """With `tests` as an estimate proposes them, a column `test` marks their moves."""
        names, r = self.columns, np.random.default_rng(seed + 1)
        added = np.zeros((steps, len(self.gains)))
        for turn, (name, test) in enumerate((tests or {}).items()):
            rows = test["steps"] * (1 + turn + len(tests) * np.arange(test["moves"]))
            added[rows, names["actions"].index(name)] = test["size"] * r.choice([-1, 1], len(rows))
        found = self.run(steps, seed=seed, moves=moves or (lambda step, _: added[step]))
        table = np.column_stack([x[:, 0] for x in found] + [added.any(axis=1)])
        return pd.DataFrame(
            table, columns=[*names["observations"], *names["actions"], "reward", "test"]
        )
