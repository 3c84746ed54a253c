"""Trains gin/presets/risk.gin on a risky task, and appends its scores to a CSV file.

python docs/results/risk/control.py control.csv currency flow 1,0.25,0.1 3,4,5,6,7 [bindings]
"""

import sys
from pathlib import Path

import pandas as pd
import tasks

import floq_tf

CRITICS = {"flow": [], "quantile": ["Agent.critic=@QuantileCritic()"]}
TASKS = {
    "point-mass": [
        "FlowPolicy.alpha=0.1", "Agent.fourier_columns=(0,1)", "Agent.batch_size=1024",
        "Agent.decay_steps=4000", "Agent.learning_rate=3e-3", "Agent.muon_rate=0.01",
    ],
    "currency": ["FlowPolicy.alpha=0.01", "Agent.discount=0.999"],
}  # fmt: skip


def run(name, critic, risk, seed, changes):
    bindings = [*CRITICS[critic], *TASKS[name], f"Agent.risk={risk}", f"Agent.seed={seed}"]
    agent = floq_tf.Agent.from_gin("gin/presets/risk.gin", [*bindings, *changes])
    task, updates = tasks.TASKS[name], agent.decay_steps
    last = floq_tf.fit(
        agent, tasks.random_data(task, seed), updates, action_low=-1, action_high=1,
        validation_fraction=0, log_interval=updates,
    )[-1]  # fmt: skip
    cost = {"updates": updates, "seconds": updates / last["time/updates_per_second"]}
    return cost | tasks.scores(task, lambda states: agent.act(states, deterministic=True), seed)


def main(path, name, critic, risks, seeds, *changes):
    for seed in map(int, seeds.split(",")):
        for risk in map(float, risks.split(",")):
            row = {"task": name, "critic": critic, "risk": risk, "seed": seed}
            row |= {"changes": " ".join(changes)} | run(name, critic, risk, seed, changes)
            table = pd.DataFrame([row]).round(3)
            table.to_csv(path, mode="a", header=not Path(path).exists(), index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
