"""Scores a tuned run's kept policy on the true plant, and adds a row to plants.csv.

    python docs/results/control/score.py PLANT RUN

README.md says what must be on PYTHONPATH.
"""

import csv
import functools
import json
import sys
from pathlib import Path

import numpy as np
import plants

import floq_tf
from floq_tf._src.utils import cli

SET_POINTS = 40, 45, 52


def started(agent, *positions):
    controller = agent.controller()
    controller.reset(np.column_stack(positions))
    return controller.step


def tank(agent, **constants) -> list[dict]:
    rivals = lambda tank: started(agent, tank.valve, tank.pump), plants.incumbent
    return [plants.score_tank(rival, **constants) for rival in rivals]


def heater(agent, **constants) -> list[dict]:
    rivals = lambda heater: started(agent, heater.power), None
    return [plants.score_heater(rival, set_points=SET_POINTS, **constants) for rival in rivals]


def dmsd(agent) -> list[dict]:
    return [{"reward": round(plants.score_springs(agent.controller().step), 1)}, {"reward": 56.6}]


PLANTS = {
    "heater": heater,
    "heater-feedforward": functools.partial(heater, feedforward=0.7),
    "tank": tank,
    "tank-budget": tank,
    "slow-tank": functools.partial(tank, gain=1.2, delay=6),
    "dmsd": dmsd,
}

if __name__ == "__main__":
    cli.start_tensorflow()
    plant, run = sys.argv[1], Path(sys.argv[2])
    agent, tuning = floq_tf.load(run), json.loads((run / "tuning.json").read_text())
    row = {"plant": plant, "seed": agent.seed, "kept": tuning["chosen"]}
    row["verdict"] = tuning["estimates"][tuning["chosen"]]["verdict"]
    for owner, found in zip(("policy", "incumbent"), PLANTS[plant](agent), strict=True):
        row |= {f"{owner}_{name}": found.get(name, "") for name in ("reward", "travel", "too_hot")}
    with Path(__file__).with_name("plants.csv").open("a") as file:
        writer = csv.DictWriter(file, row, lineterminator="\n")
        if not file.tell():
            writer.writeheader()
        writer.writerow(row)
