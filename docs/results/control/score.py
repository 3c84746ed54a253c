"""Scores a tuned run and its candidates on the true plant, and adds them to <plant>.csv.

    python docs/results/control/score.py PLANT RUN [STEP ...]

Each candidate is scored at its last step, and at any STEP that it has kept. README.md says what
each plant needs on PYTHONPATH.
"""

import csv
import json
import sys
from pathlib import Path

import gymnasium
import numpy as np

import floq_tf
from floq_tf._src.utils import cli


def tank(agent, **constants) -> dict:
    import plants

    def start(plant):
        controller = agent.controller()
        controller.reset(np.c_[plant.valve, plant.pump])
        return controller.step

    found = plants.score_tank(start, **constants)
    rival = plants.score_tank(plants.incumbent, **constants)
    scores = {"true": found.pop("reward"), "true_incumbent": rival["reward"]}
    return scores | found | {"incumbent_too_hot": rival["too_hot"]}


def dmsd(agent) -> dict:
    import plants

    return {"true": plants.score_springs(agent.controller().step), "true_incumbent": 56.6}


def returns(agent, envs, observations, steps, discount=1.0, discrete=False) -> np.ndarray:
    controller, totals = agent.controller(), np.zeros(len(envs))
    running = np.ones(len(envs), bool)
    for step in range(steps):
        actions = controller.step(np.array(observations))
        for i in np.flatnonzero(running):
            action = int(actions[i, 0]) if discrete else actions[i]
            observations[i], reward, ended, *_ = envs[i].step(action)
            totals[i], running[i] = totals[i] + discount**step * reward, not ended
    return totals


def pendulum(agent) -> dict:
    """Discounted returns from the log's own first states."""
    log = np.load(agent_log)
    firsts = list(log["observations"][::200])
    envs = [gymnasium.make("Pendulum-v1").unwrapped for _ in firsts]
    for env, (cos, sin, speed) in zip(envs, firsts, strict=True):
        env.state = np.array([np.arctan2(sin, cos), speed])
    logged = log["rewards"].reshape(-1, 200) @ agent.discount ** np.arange(200)
    true = returns(agent, envs, firsts, 200, agent.discount)
    return {"true": true.mean(), "true_incumbent": logged.mean()}


def cartpole(agent) -> dict:
    envs = [gymnasium.make("CartPole-v1") for _ in range(50)]
    firsts = [env.reset(seed=10_000 + i)[0] for i, env in enumerate(envs)]
    log = np.load(agent_log)
    true = returns(agent, envs, firsts, 500, discrete=True)
    return {"true": true.mean(), "true_incumbent": len(log["rewards"]) / log["terminals"].sum()}


def simglucose(agent, rounds=2) -> dict:
    """Each of the 15 patients equally often, on NeoRL-2's scale."""
    from neorl2.envs.simglucose import SimglucoseEnv

    np.random.seed(0)  # The simulator draws from it.
    envs = [SimglucoseEnv() for _ in range(15 * rounds)]
    for i, env in enumerate(envs):
        env.env.patient_names = [env.env.patient_names[i % 15]]
    true = returns(agent, envs, [env.reset()[0] for env in envs], 480)
    return {"true": 100 * (true.mean() - 9.75) / (475 - 9.75), "true_incumbent": 73.9}


PLANTS = {
    "tank": tank,
    "slow-tank": lambda agent: tank(agent, gain=1.2, delay=6),
    "dmsd": dmsd,
    "pendulum": pendulum,
    "cartpole": cartpole,
    "simglucose": lambda agent: simglucose(agent, rounds=6),
    "simglucose-pool": simglucose,
}

if __name__ == "__main__":
    cli.start_tensorflow()
    from floq_tf._src.control import estimator, run_estimates
    from floq_tf._src.training.folder import RunFolder

    plant, run, steps = sys.argv[1], RunFolder(sys.argv[2]), set(map(int, sys.argv[3:]))
    agent_log = run.read_record()["data"]["path"]
    tuning, fitted, rows = json.loads(run.tuning.read_text()), None, []
    for folder in sorted(run.candidates.iterdir()):
        kept = sorted(int(path.stem) for path in folder.glob("checkpoints/*.npz"))
        for step in sorted(steps & set(kept) | {kept[-1]}):
            agent = floq_tf.load(folder, step)
            if not (found := step == kept[-1] and tuning["estimates"].get(folder.name)):
                logs = None if fitted else run_estimates.read_logs(run, [])
                fitted = fitted or estimator.fit(logs, agent.model, seed=agent.seed)
                found = vars(fitted.estimate(agent.model, deterministic=True))
            is_kept = folder.name == tuning["chosen"] and step == kept[-1]
            row = {"seed": agent.seed, "candidate": folder.name, "step": step, "kept": is_kept}
            names = "estimator value behavior_value difference_low difference_high verdict"
            row |= {name: found[name] for name in names.split()} | PLANTS[plant](agent)
            rows.append({k: f"{x:.5g}" if isinstance(x, float) else x for k, x in row.items()})
            print(*rows[-1].values(), flush=True)
    with Path(__file__).with_name(f"{plant}.csv").open("a") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        if not file.tell():
            writer.writeheader()
        writer.writerows(rows)
