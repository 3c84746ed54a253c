"""Drives a Gymnasium environment without TensorFlow. Needs onnxruntime or ai-edge-litert.

python export/drive_on_device.py runs/quickstart/seed0/export/onnx/4000/policy.onnx Pendulum-v1
python export/drive_on_device.py runs/quickstart/seed0/export/litert/4000/policy.tflite Pendulum-v1
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import gymnasium
import numpy as np

EPISODES = 20


def load_onnx(path: str) -> Callable[..., np.ndarray]:
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    return lambda **inputs: session.run(["actions"], inputs)[0]


def load_litert(path: str) -> Callable[..., np.ndarray]:
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(path).get_signature_runner()
    return lambda **inputs: runner(**inputs)["actions"]


def main(path: str, env_id: str) -> None:
    policy = load_onnx(path) if path.endswith(".onnx") else load_litert(path)
    about = json.loads(Path(path).with_name("floq.json").read_text())
    fixed = np.array(about["deterministic_noise"], np.float32)  # Or draw standard Gaussian noise.
    is_best_of_n = about.get("policy_is_best_of_n")
    noise = {"candidate_noise": fixed[None]} if is_best_of_n else {"noise": fixed[:1]}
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
                actions = policy(observations=np.hstack(steps)[None], **noise)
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
