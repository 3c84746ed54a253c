"""Which of scene's objects are at their goals when an evaluation episode ends.

python docs/results/discount/subgoals.py RUN... > docs/results/discount/subgoals.csv
"""

import sys
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from floq_tf._src.commands import cli

cli.start_tensorflow()

import floq_tf  # noqa: E402
from floq_tf._src.envs.evaluation import Evaluator  # noqa: E402
from floq_tf._src.envs.make import make_env  # noqa: E402

EPISODES = 50


class Subgoals(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.reached: list[list[bool]] = []  # [episodes, objects]

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        observation, reward, terminated, truncated, info = super().step(action)
        if terminated or truncated:
            # OGBench's public info says only whether all of them are.
            cubes, buttons, drawer, window = self.unwrapped._compute_successes()
            self.reached.append([all(cubes), all(buttons), drawer, window])
        return observation, reward, terminated, truncated, info


def main(runs: list[str]) -> None:
    print("folder,episodes,cube,buttons,drawer,window")
    for run in runs:
        agent = floq_tf.load(run)
        with Subgoals(make_env(agent.model.spec.env_name)) as env:
            Evaluator(env).run(agent.model.inference.actor(), EPISODES, agent.seed)
        print(Path(*Path(run).parts[-3:]), len(env.reached), *np.sum(env.reached, axis=0), sep=",")


if __name__ == "__main__":
    main(sys.argv[1:])
