"""How much arithmetic an update needs, and how fast this machine could do it."""

import math
import timeit

import tensorflow as tf

from floq_tf._src.models.agent.features import Features
from floq_tf._src.models.agent.optimizer import ITERATIONS, AdamAndMuon, Gradients
from floq_tf._src.models.model import Model
from floq_tf._src.models.parts import Batch
from floq_tf._src.utils.noise import Noise


def per_update(model: Model, batch: Batch) -> int:
    """Floating-point operations in the matrix products of one update's gradients, and of Muon.

    It is one on which every part learns.
    """

    step = tf.function(lambda: gradients(model, batch, Noise(0, 0)), autograph=False)
    muon = sum(
        _muon(weight.shape, optimizer.muon_interval)
        for optimizer in model.optimizers.values()
        for name, weight in optimizer.weights.items()
        if isinstance(optimizer, AdamAndMuon) and optimizer.uses_muon(name)
    )
    return count(step.get_concrete_function().graph) + muon


def gradients(model: Model, batch: Batch, noise: Noise) -> Gradients:
    """Those that `train_step` would apply."""
    features, found = Features(model.encoders, batch), dict[str, tf.Tensor]()
    for role, optimizer in model.optimizers.items():
        with tf.GradientTape() as tape:
            loss, _ = (model.critic_loss if role == "critic" else model.policy_loss)(
                features, noise
            )
        found |= optimizer.gradients(tape, loss)
    return found


def _muon(shape: tuple[int, ...], interval: int) -> int:
    """For one kernel, as the mean over the updates that share a whitener."""
    short, long = sorted(shape[-2:])
    square, wide = (2 * math.prod(shape[:-2]) * short * short * side for side in (short, long))
    if interval == 1:
        return ITERATIONS * (2 * wide + square)
    return wide + (wide + (4 * ITERATIONS - 3) * square) // interval


def count(graph: tf.Graph) -> int:
    """Over the operations that the graph's outputs depend on, and each turn of a loop."""
    total, seen, pending = 0, set(), [output.op for output in graph.outputs]
    while pending:
        if (op := pending.pop()) in seen:
            continue
        seen.add(op)
        pending += [tensor.op for tensor in op.inputs]
        if "MatMul" in op.type:
            transposed = op.get_attr("transpose_a" if op.type == "MatMul" else "adj_x")
            total += (
                2 * math.prod(op.outputs[0].shape) * op.inputs[0].shape[-2 if transposed else -1]
            )
        elif op.type.startswith("Conv2D"):  # Either gradient costs as much as the convolution.
            kernel = op.outputs[0] if op.type.endswith("Filter") else op.inputs[1]
            maps = op.outputs[0] if op.type == "Conv2D" else op.inputs[2]
            total += 2 * math.prod(maps.shape[:-1]) * math.prod(kernel.shape)
        elif op.type in ("While", "StatelessWhile"):
            turns = tf.get_static_value(op.inputs[1]) or 1  # SORL draws its number of steps.
            total += int(turns) * count(op._body_graph)
    return total


def plain_rate(rows: int = 2048, width: int = 512, repeats: int = 16) -> float:
    """Operations per second of nothing but large float32 products under XLA, at their best."""
    x, kernel = tf.random.normal([rows, width]), tf.random.normal([width, width]) / width**0.5

    @tf.function(jit_compile=True, autograph=False)
    def products(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        for _ in range(repeats):
            x @= kernel
        return x

    seconds = min(timeit.repeat(lambda: products(x, kernel).numpy(), number=1, repeat=12))
    return 2 * repeats * rows * width * width / seconds
