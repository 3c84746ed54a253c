"""Draws each run's values over its maze, with one episode, and against the distance to the goal.

python docs/results/mazes/plot.py PICTURE.png LABEL=RUN_FOLDER [LABEL=RUN_FOLDER ...]

Of a single run it draws only the maze.
"""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import floq_tf
from floq_tf._src.envs.episodes import play
from floq_tf._src.envs.make import make_env


def draw(label: str, run: Path, panels: list[plt.Axes]) -> None:
    agent, record = floq_tf.load(run), json.loads((run / "run.json").read_text())
    states = np.load(record["data"]["path"].replace(".npz", "-val.npz"))["observations"][::3]
    values = agent.q(states, agent.act(states, seed=0))
    env = make_env(agent.model.spec.env_name)
    episode = play(env, agent.model.inference.actor(), seed=0)
    path, maze = np.array([seen.vector[:2] for seen in episode.observations]), env.unwrapped

    dots = panels[0].scatter(*states[:, :2].T, c=values, s=3, cmap="viridis")
    panels[0].plot(*path.T, color="crimson")
    panels[0].plot(*path[0], "o", *maze.cur_goal_xy, "*", color="crimson", markersize=11)
    panels[0].set(title=label, aspect="equal", xticks=[], yticks=[], frame_on=False)
    plt.colorbar(dots, label="Q", shrink=0.8)
    for panel in panels[1:]:
        cells = maze.get_oracle_subgoal(path[0], maze.cur_goal_xy)[1]
        distances = np.array([cells[maze.xy_to_ij(xy)] for xy in states[:, :2]])
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(states))
        panel.scatter(distances + jitter, values, s=1, alpha=0.2)
        panel.axhline(-1 / (1 - agent.discount), color="gray", linestyle="--")
        panel.set(xlabel="cells from the goal", ylabel="Q")


if __name__ == "__main__":
    picture, *runs = sys.argv[1:]
    rows = 1 + (len(runs) > 1)
    figure, grid = plt.subplots(
        rows, len(runs), figsize=(5 * len(runs), 3.5 * rows), sharey="row", squeeze=False
    )
    for run, column in zip(runs, grid.T, strict=True):
        label, _, folder = run.partition("=")
        draw(label, Path(folder), list(column))
    figure.tight_layout()
    figure.savefig(picture, dpi=90)
