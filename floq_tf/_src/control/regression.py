"""An ensemble of small networks, each fitted to its own resample of the same rows."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from floq_tf._src.models.agent.optimizer import AdamAndMuon
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.utils import hardware
from floq_tf._src.utils.graphs import repeat, traced
from floq_tf._src.utils.noise import Noise

HIDDEN, BATCH_SIZE, LEARNING_RATE, MUON_RATE = (64, 64, 64), 256, 5e-3, 0.02
_UPDATES = 1_000, 6_000  # Between these, there is one for every ten rows.
_PIECE = 2**14

Loss = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
"""From outputs and targets, both [E, B, outputs], to losses."""


class Regression:
    """`resamples` [E, rows] are the rows of `inputs` and `targets` that each member learns from."""

    def __init__(
        self, inputs: np.ndarray, targets: np.ndarray, resamples: np.ndarray, loss: Loss, seed: int
    ):
        members, count = resamples.shape
        network = MLP(
            "regression", inputs.shape[1], HIDDEN, targets.shape[1], seed=seed, members=members,
            output_gain=0.01,
        )  # fmt: skip
        updates, trained = int(np.clip(count // 10, *_UPDATES)), network.named_weights()
        done = tf.Variable(0, dtype=tf.int64, trainable=False)
        optimizer = AdamAndMuon(
            trained, done, LEARNING_RATE, MUON_RATE, decay_steps=updates,
            hidden_kernels=network.hidden_kernels(), muon_interval=8,
            muon_scaled=False,  # Its rate is tuned to steps of one size, whatever their rank.
        )  # fmt: skip
        tables = [tf.Variable(x, trainable=False) for x in (inputs, targets, resamples)]

        def update(_: tf.Tensor) -> None:
            places = Noise(seed, done.read_value()).integers("rows", [BATCH_SIZE], count)
            rows = tf.gather(tables[2], places, axis=1)
            x, y = kernels.barrier([tf.gather(table, rows) for table in tables[:2]])
            with kernels.tuned(bfloat16=False, xla_cpu=not hardware.gpus()):
                with tf.GradientTape() as tape:
                    error = tf.reduce_mean(loss(network(x), y))
                optimizer.apply(optimizer.gradients(tape, error))
            done.assign_add(1)

        traced(lambda count: repeat(update, count), xla=True)(tf.constant(updates))
        self._predict = traced(network.call, [tf.TensorSpec([members, None, inputs.shape[1]])])

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """[E, B, inputs] -> [E, B, outputs]."""
        tops = range(0, inputs.shape[1], _PIECE)
        return np.hstack([self._predict(np.float32(inputs[:, i : i + _PIECE])) for i in tops])
