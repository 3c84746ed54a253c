"""Scores actions with an exported critic at several step counts. Needs only TensorFlow.

python export/score_actions.py runs/quickstart/seed0/export/critic/4000
"""

import json
import sys
from pathlib import Path

import numpy as np
import tensorflow as tf


def main(folder: str) -> None:
    about = json.loads(Path(folder, "assets.extra/floq.json").read_text())
    critic = tf.saved_model.load(folder)

    # Five actions from the lower bound to the upper, in one state. Put your own here.
    low, high = (
        np.broadcast_to(about[k], about["action_shape"]) for k in ("action_low", "action_high")
    )
    actions = tf.constant(np.linspace(low, high, 5), tf.float32)
    observations = tf.ones([5, *about["observation_shape"]])

    print("Q +- its spread. Each column is an action, from the lower bound to the upper.")
    for num_steps in (1, 2, 4, 8, 16):
        outputs = critic.signatures["serving_default"](
            observations=observations, actions=actions, num_steps=tf.constant(num_steps)
        )
        pairs = zip(outputs["q"].numpy(), outputs["q_std"].numpy(), strict=True)
        print(f"{num_steps:2} steps:", *(f"{q:9.2f} +- {std:.2f}" for q, std in pairs))


if __name__ == "__main__":
    main(*sys.argv[1:])
