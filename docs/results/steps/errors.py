"""A flow critic at each step count K, against the returns that its policy really goes on to get.

    python docs/results/steps/errors.py RUN... > docs/results/steps/errors.csv

It is for OGBench runs without chunks, whose rewards are not scaled or shifted.
"""

import sys

import numpy as np
import scipy.stats

from floq_tf._src.utils import cli

cli.start_tensorflow()

import floq_tf  # noqa: E402
from floq_tf._src.data.replay.returns import discounted_sums  # noqa: E402
from floq_tf._src.envs.evaluation import Evaluator  # noqa: E402
from floq_tf._src.envs.make import make_env  # noqa: E402

STEP_COUNTS, EPISODES = (1, 2, 4, 8, 16), 100
# Episodes go on past the task's time limit, so that the returns within it are not cut short.
SCORED_STEPS, PLAYED_STEPS = 200, 500


def decisions(agent: floq_tf.Agent) -> list[np.ndarray]:
    """The observations, actions and discounted returns of fresh episodes."""
    with make_env(agent.model.spec.env_name, max_episode_steps=PLAYED_STEPS) as env:
        episodes = Evaluator(env).run(agent.model.inference.actor(), EPISODES, agent.seed)
    rows = []
    for one in episodes:
        returns = discounted_sums(one.rewards, np.full(len(one.rewards), agent.discount))
        observations = np.stack([x.vector for x in one.observations[:-1]])
        rows.append([x[:SCORED_STEPS] for x in (observations, one.actions, returns)])
    return [np.concatenate(column) for column in zip(*rows, strict=True)]


def main(runs: list[str]) -> None:
    print("seed,num_steps,decisions,return_std,bias,error,spearman,from_16_steps")
    for agent in map(floq_tf.load, runs):
        observations, actions, returns = decisions(agent)
        values = {steps: agent.q(observations, actions, steps) for steps in STEP_COUNTS}
        for steps, q in values.items():
            rank = scipy.stats.spearmanr(q, returns).statistic
            error, moved = abs(q - returns).mean(), abs(q - values[16]).mean()
            figures = [
                f"{x:.3f}" for x in (returns.std(), (q - returns).mean(), error, rank, moved)
            ]
            print(agent.seed, steps, len(q), *figures, sep=",")


if __name__ == "__main__":
    main(sys.argv[1:])
