"""Estimates the value of each policy that policies.py trained, and writes it beside the true one.

    python docs/results/offline/compare.py FOLDER monolithic|flow OUT.csv [EVERY]

With EVERY, only each so-manyth policy. It leaves the policies' actions for d3rlpy_fqe.py.
"""

import csv
import json
import sys
import time
from pathlib import Path

import numpy as np

import floq_tf
from floq_tf._src.utils import cli


def flow_critic(width: int) -> "floq_tf.FlowCritic":
    """As in gin/presets/recipe.gin, with the default evaluator's widths."""
    return floq_tf.FlowCritic(
        hidden=(width,) * 3, distilled_hidden=(8,), members=1, num_steps=4, noise_samples=2,
        target_samples=1, flow_samples=1, distill_samples=1, distill_from="td_target",
        scaled_output=True, noise_coverage=0.03, interpolant_embedding="centered_hl_gauss",
        time_embedding="scalar",
    )  # fmt: skip


def main(folder: Path, evaluator: str, out: Path, every: int) -> None:
    cli.start_tensorflow()
    from floq_tf._src.control import run_estimates
    from floq_tf._src.control.estimator import fit
    from floq_tf._src.training.folder import RunFolder

    is_pendulum = (folder / "log.npz").exists()
    critic = flow_critic(64 if is_pendulum else 128) if evaluator == "flow" else None
    updates = None if is_pendulum else 5000  # Half the default.
    first, plant = RunFolder(folder / "fql"), floq_tf.Plant(unconfounded=True)
    parts = run_estimates.read_logs(first, run_estimates.declared(first, []), [])
    estimators, rows = {}, []
    for name, truth in list(json.loads((folder / "truth.json").read_text()).items())[::every]:
        run, step = name.split("/")
        agent = floq_tf.load(folder / run, int(step))
        started = time.process_time()
        if agent.chunk_length not in estimators:  # As --step=all does, after its longest run.
            longest = floq_tf.load(folder / ("fql" if agent.chunk_length == 1 else run))
            estimators[agent.chunk_length] = fit(
                parts, longest.model, "fqe", critic, updates, plant=plant
            )
        found = estimators[agent.chunk_length].estimate(agent.model)
        logged = estimators[agent.chunk_length].logs.behavior.values[: len(truth)]
        figures = {"true": np.mean(truth), "true_difference": np.mean(truth - logged)}
        names = "value", "behavior_value", "actions_outside", "states_outside"
        figures |= {name: getattr(found, name) for name in names}
        figures["seconds"] = time.process_time() - started
        figures = {key: round(float(value), 2) for key, value in figures.items()}
        rows.append({"policy": name, **figures, "settled": found.settled, "verdict": found.verdict})
        print(*rows[-1].values(), flush=True)
        if is_pendulum and agent.chunk_length == 1:
            actions = agent.act(np.load(folder / "log.npz")["observations"], seed=0)
            np.save(folder / f"{run}-{step}.npy", actions)
    with out.open("w") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3]), int([*sys.argv, 1][4]))
