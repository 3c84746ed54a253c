"""Drives a Gymnasium environment with an exported policy. Needs TensorFlow and Gymnasium.

python export/drive_environment.py runs/quickstart/seed0/export/policy/4000 Pendulum-v1
"""

import json
import sys
from pathlib import Path

import gymnasium
import numpy as np
import tensorflow as tf

EPISODES = 20


def main(folder: str, env_id: str) -> None:
    model = tf.saved_model.load(folder)
    about = json.loads(Path(folder, "assets.extra/floq.json").read_text())
    # Older exports have only the plain policy. For drawn noise, take "as_evaluated".
    policy = model.signatures.get("deterministic") or model.signatures["serving_default"]
    env, total = gymnasium.make(env_id), 0.0
    for episode in range(EPISODES):
        observation, _ = env.reset(seed=episode)
        steps: list[np.ndarray] = []
        plan: list[np.ndarray] = []
        # Where the actuators stand. It is empty unless the agent has a history or a rate limit.
        previous, done = np.array(about.get("first_actions", [])), False
        while not done:
            step = np.concatenate([np.ravel(observation), previous], dtype=np.float32)
            steps = [*steps[1:], step] if steps else [step] * about.get("history", 1)
            if not plan:  # A chunked policy gives several actions at once.
                actions = policy(observations=tf.constant(np.hstack(steps)[None]))[
                    "actions"
                ].numpy()
                plan = list(actions.reshape(-1, actions.shape[-1]))
            action = plan.pop(0)
            previous = action[: len(previous)]
            taken = action.astype(env.action_space.dtype).reshape(env.action_space.shape or ())
            observation, reward, terminated, truncated, _ = env.step(taken)
            total += float(reward)
            done = terminated or truncated
    print(f"Mean return over {EPISODES} episodes: {total / EPISODES:.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
