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
        action = None
        while not done:
            step = np.concatenate([np.ravel(observation), previous], dtype=np.float32)
            recent = [*steps[1:], step] if steps else [step] * about.get("history", 1)
            outputs = policy(observations=tf.constant(np.hstack(recent)[None]))
            actions = np.reshape(outputs["actions"], (-1, about["action_shape"][-1]))
            if np.all(outputs.get("valid", True)) and np.isfinite(step).all():
                steps, plan = recent, plan or list(actions)  # A chunk is several actions.
                action = plan.pop(0)
            else:  # A bad sample stays out of the history, and the actuators stay where they are.
                print("A sample was not valid.", file=sys.stderr)
                action, plan = actions[0] if action is None else action, []
            previous = action[: len(previous)]
            taken = action.astype(env.action_space.dtype).reshape(env.action_space.shape or ())
            observation, reward, terminated, truncated, _ = env.step(taken)
            total += float(reward)
            done = terminated or truncated
    print(f"Mean return over {EPISODES} episodes: {total / EPISODES:.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
