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


def load_onnx(path: str) -> Callable[..., dict]:
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    names = [output.name for output in session.get_outputs()]
    return lambda **inputs: dict(zip(names, session.run(names, inputs), strict=True))


def load_litert(path: str) -> Callable[..., dict]:
    from ai_edge_litert.interpreter import Interpreter

    return Interpreter(path).get_signature_runner()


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
        action = None
        while not done:
            step = np.concatenate([np.ravel(observation), previous], dtype=np.float32)
            recent = [*steps[1:], step] if steps else [step] * about.get("history", 1)
            outputs = policy(observations=np.hstack(recent)[None], **noise)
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
