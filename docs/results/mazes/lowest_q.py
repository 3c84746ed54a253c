"""Prints lowest_q.csv: each run's Q of the held-out steps, as its first percentile and its mean.

python docs/results/mazes/lowest_q.py runs/maze-flows/*/*/seed*
"""

import json
import sys
from pathlib import Path

import numpy as np

import floq_tf

if __name__ == "__main__":
    print("agent,seed,lowest_q,mean_q")
    for run in map(Path, sys.argv[1:]):
        agent, record = floq_tf.load(run), json.loads((run / "run.json").read_text())
        held_out = np.load(record["data"]["path"].replace(".npz", "-val.npz"))
        q = agent.q(held_out["observations"][::20], held_out["actions"][::20])
        print(f"{run.parts[-3]},{agent.seed},{np.percentile(q, 1):.1f},{q.mean():.1f}")
