"""Draws time.png, success against core-seconds, from the scores in this folder."""

import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

HERE = Path(__file__).parent


def curves():
    """By agent and task: [evaluations, seeds, (core-seconds, success)]."""
    points = defaultdict(lambda: defaultdict(list))
    with (HERE / "curves.csv").open() as file:
        for row in csv.DictReader(file):
            point = float(row["core_seconds"]), float(row["score"])
            points[row["agent"], row["task"]][int(row["step"])].append(point)
    return {key: np.array([steps[s] for s in sorted(steps)]) for key, steps in points.items()}


def main():
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes = dict(zip(["cube-single-task2", "scene-task1"], figure.subplots(1, 2), strict=True))
    for (agent, task), points in sorted(curves().items()):
        seconds, scores = np.median(points[..., 0], axis=1), points[..., 1]
        colour, name = ("C0", "floq") if agent == "floq" else ("C1", "FQL")
        axes[task].plot(seconds, scores.mean(1), marker=".", color=colour, label=name)
        axes[task].fill_between(seconds, scores.min(1), scores.max(1), color=colour, alpha=0.1)
    for task, axis in axes.items():
        axis.set(title=task, xlabel="core-seconds of training", ylabel="success (%)")
        axis.set(xlim=(0, None), ylim=(-3, 103))
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    axis.legend(frameon=False, loc="lower right")
    figure.savefig(HERE / "time.png", dpi=100)


if __name__ == "__main__":
    main()
