"""Follows `describe`'s advice on the logs of random plants, and adds true scores to a CSV file.

    python -m docs.results.control.random_plants FOLDER FILE.csv SEED ...

For the first seeds, a log whose verdict proposes a step test is made again with that test.
"""

import csv
import dataclasses
import itertools
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

import floq_tf
from floq_tf._src.control.logs import Logs
from floq_tf._src.utils import cli
from tests.control.family import Loops

PLANTS, STEPS, WARM_UP = 32, 1_100, 100  # Of a true score.
FOLLOWED_UP = 6  # Seeds.


def tuned(log, loops: Loops, root: Path) -> dict:
    """The estimate of the policy that the last command of `describe` keeps."""
    root.mkdir(parents=True, exist_ok=True)
    log.to_csv(root / "log.csv", index=False)
    bindings = ["Task.dataset = 'log.csv'", f"Task.columns = {loops.columns}"]
    bindings += ["Task.test_moves = 'test == 1'"] * bool(log["test"].any())
    (root / "log.gin").write_text("\n".join(bindings))

    def run(*words: str) -> str:
        done = subprocess.run([sys.executable, *words], cwd=root, capture_output=True, text=True)
        (root / f"{words[1]}.txt").write_text(done.stderr + done.stdout)
        done.check_returncode()
        return done.stdout

    advice = run("-m", "floq_tf.describe", "--gin_file=log.gin").splitlines()[-1]
    run(*shlex.split(advice)[1:], "--root_dir=run")
    record = json.loads((root / "run/tuning.json").read_text())
    return record["estimates"][record["chosen"]]


def retuned_pi(logs: Logs, loops: Loops) -> tuple:
    """The gains and the integral time that lose least in the learned model, on the log's loads."""
    model, data, (gains, reset), count = (
        logs.evidence.model,
        logs.data,
        loops.pi(),
        len(loops.gains),
    )
    tried = np.array(list(itertools.product(2 ** np.arange(-1, 4.1, 0.5), 2.0 ** np.arange(-4, 2))))
    starts, draw = np.arange(0, len(data.ends) - 400, 800), np.array([0])
    factors = np.repeat(tried, len(starts), axis=0)[None]
    rows, length = np.tile(starts, len(tried)), max(model.length, 2)
    states, losses = logs.histories.before(rows, length)[None].astype(float), 0.0
    for step in range(400):
        errors = states[..., count : 2 * count] - states[..., :count]
        moves = errors[:, :, -1] * (1 + 1 / (reset * factors[..., 1:])) - errors[:, :, -2]
        actions = np.clip(states[:, :, -1, 2 * count :] + gains * factors[..., :1] * moves, 0, 100)
        logged = logs.histories.before(rows + step, length)[None], data.actions[rows + step][None]
        left = data.next_observations[rows + step] - data.observations[rows + step]
        states = model.advanced(states, actions, draw)
        states[:, :, -1, : 2 * count] += left - model.changes(*logged, draw)
        losses += np.abs(errors[0, :, -1]).sum(axis=1)
    best = tried[losses.reshape(len(tried), -1).mean(axis=1).argmin()]
    return gains * best[0], reset * best[1]


def true(loops: Loops, name: str, **how) -> dict:
    _, inputs, rewards = (x[WARM_UP:] for x in loops.run(STEPS, PLANTS, seed=99, **how))
    return {
        f"{name}_loss": -rewards.mean(),
        f"{name}_travel": np.abs(np.diff(inputs, axis=0)).mean(),
    }


def scores(log, loops: Loops, root: Path) -> tuple[dict, dict]:
    estimate, agent = tuned(log, loops, root), floq_tf.load(root / "run")
    controller = agent.controller()
    controller.reset([50.0] * len(loops.gains))
    row = {"verdict": estimate["verdict"], "exported": (root / "run/export").exists()}
    row |= {"step_test": bool(estimate["step_test"]), "linear": estimate["linear"]}
    row |= true(loops, "incumbent") | true(loops, "policy", controller=controller.step)
    row |= {"pi_loss": "", "pi_travel": ""}
    tests = "test == 1" if log["test"].any() else None
    logs = Logs([floq_tf.Dataset.load(log, loops.columns, test_moves=tests)], agent.model)
    if not logs.evidence.doubt:
        row |= true(loops, "pi", pi=retuned_pi(logs, loops))
    return row, estimate["step_test"]


def main(folder: Path, results: Path, seeds: list[int]) -> None:
    for seed in seeds:
        loops, tests = Loops.drawn(seed), None
        for log_name in "everyday", "tested":
            log = loops.log(seed=seed, tests=tests)
            row, tests = scores(log, loops, folder / f"{seed}-{log_name}")
            row = {"seed": seed, "log": log_name} | row | dataclasses.asdict(loops)
            with results.open("a") as file:
                writer = csv.DictWriter(file, row, lineterminator="\n")
                if not file.tell():
                    writer.writeheader()
                writer.writerow(
                    {k: f"{x:.4g}" if isinstance(x, float) else x for k, x in row.items()}
                )
            if not tests or seed >= FOLLOWED_UP:
                break


if __name__ == "__main__":
    cli.start_tensorflow()
    main(Path(sys.argv[1]), Path(sys.argv[2]), list(map(int, sys.argv[3:])))
