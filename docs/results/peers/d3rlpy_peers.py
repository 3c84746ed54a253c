"""d3rlpy's IQL and TD3+BC on cube-single task 2, with the data, time and episodes of peers.toml.

    pip install d3rlpy==2.8.1 ogbench==1.2.2    # in a virtual environment of its own
    PYTHONPATH=. python docs/results/peers/d3rlpy_peers.py AGENT SETTING SEED EVALUATIONS >> OUT.csv

It prints the columns of a report's curves.csv, and the setting.
"""

import contextlib
import os
import sys
import time
from collections.abc import Iterator

import d3rlpy
import numpy as np
import torch
from ogbench.relabel_utils import relabel_dataset

from floq_tf._src.envs.evaluation import Evaluator, summarize
from floq_tf._src.envs.make import Env, make_env

SECONDS, EPISODES = 300, 50
ENCODER = d3rlpy.models.VectorEncoderFactory([128] * 3, activation="gelu", use_layer_norm=True)
NETWORKS = {
    "actor_encoder_factory": ENCODER,
    "critic_encoder_factory": ENCODER,
    "actor_learning_rate": 1e-3,
    "critic_learning_rate": 1e-3,
}
SPRINT = {"gamma": 0.98, "tau": 0.01, "td_steps": 3}  # What d3rlpy can take of our preset.
IQL = NETWORKS | {"value_encoder_factory": ENCODER, "expectile": 0.9}
TD3_BC = NETWORKS | {"alpha": 0.25}  # About as close to the data as ReBRAC is held on this task.
AGENTS = {
    "d3rlpy-iql": (
        d3rlpy.algos.IQLConfig,
        {"default": {}, "adapted": IQL, "sprint": IQL | SPRINT},
    ),
    "d3rlpy-td3bc": (
        d3rlpy.algos.TD3PlusBCConfig,
        {"default": {}, "adapted": TD3_BC, "sprint": TD3_BC | SPRINT},
    ),
}


def load(env: Env, td_steps: int, discount: float) -> d3rlpy.dataset.MDPDataset:
    data = dict(np.load(f"{os.environ['FLOQ_DATA_DIR']}/cube-single-play-v0.npz"))
    relabel_dataset("cube-single-singletask-v0", env, data)
    cut_off = data["terminals"].astype(bool)
    solved = (data["masks"] == 0) & ~cut_off
    several = d3rlpy.dataset.MultiStepTransitionPicker(td_steps, discount)
    return d3rlpy.dataset.MDPDataset(
        data["observations"], data["actions"], data["rewards"], solved, cut_off,
        transition_picker=several if td_steps > 1 else None,
    )  # fmt: skip


def train(agent: str, setting: str, seed: int, evaluations: int) -> Iterator[str]:
    config, settings = AGENTS[agent][0], dict(AGENTS[agent][1][setting])
    env = make_env("cube-single-play-singletask-v0")
    with contextlib.redirect_stdout(sys.stderr):
        data = load(env, settings.pop("td_steps", 1), settings.get("gamma", 0.99))
    rows = np.concatenate([episode.observations for episode in data.episodes])
    scaler = d3rlpy.preprocessing.StandardObservationScaler(rows.mean(0), rows.std(0))
    d3rlpy.seed(seed)
    learner = config(observation_scaler=scaler, **settings).create()
    learner.build_with_dataset(data)

    spent = 0.0
    for goal in np.linspace(0, SECONDS, evaluations + 1)[1:]:
        start = time.process_time() - spent
        while (spent := time.process_time() - start) < goal:
            learner.update(data.sample_transition_batch(learner.batch_size))
        played = Evaluator(env).run(
            lambda seen, *_: learner.predict(seen.vector[None]), EPISODES, seed
        )
        score = 100 * summarize(played)["success"]
        where = f"{agent},cube-single-task2,{seed},success,{learner.grad_step}"
        yield f"{where},{score:.0f},{spent:.1f},{setting}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    for line in train(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])):
        print(line, flush=True)
