"""Euler integration from t = 0 to 1, for critics, policies and exports alike."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import tensorflow as tf

from floq_tf._src.models.networks import kernels

_MOST_UNROLLED = 16
_KEEPS_GRADIENT = contextvars.ContextVar("keeps_gradient", default=False)

Velocity = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
"""(x [..., N, D], t [N or 1, 1]) -> dx/dt, shaped like x."""

Steps: TypeAlias = int | tf.Tensor
"""One step count for all rows, or one per row [N]."""


def integrate(velocity: Velocity, start: tf.Tensor, num_steps: Steps) -> tf.Tensor:
    """Takes K Euler steps, x <- x + velocity(x, k / K) / K, from t = 0 to 1.

    Args:
      velocity: maps x [..., N, D] and t [N or 1, 1] to dx/dt, shaped like x.
      start: x at t = 0.
      num_steps: K, as one integer or as a tensor with one for each row [N].

    Returns:
      x at t = 1. No gradient flows through it, unless a module is being called as a Keras model.

    >>> float(extend.integrate(lambda x, t: x, tf.ones([1, 1]), num_steps=2)[0, 0])
    2.25
    """
    if _KEEPS_GRADIENT.get() and isinstance(num_steps, int):
        return unroll(velocity, start, num_steps, num_steps)
    if isinstance(num_steps, int) and num_steps <= _MOST_UNROLLED and kernels.is_xla_gpu():
        # Written out, the steps need no kernels to count themselves and to embed their times.
        return tf.stop_gradient(unroll(velocity, start, num_steps, num_steps))
    _, end = tf.while_loop(
        lambda *_: True,
        lambda k, x: (k + 1, _euler_step(velocity, x, k, num_steps)),
        (0, start),
        maximum_iterations=_longest(num_steps),
    )
    return end if _KEEPS_GRADIENT.get() else tf.stop_gradient(end)


@contextlib.contextmanager
def differentiable() -> Iterator[None]:
    """Inside, a gradient flows through `integrate`. Training never needs one."""
    token = _KEEPS_GRADIENT.set(True)
    try:
        yield
    finally:
        _KEEPS_GRADIENT.reset(token)


def unroll(velocity: Velocity, start: tf.Tensor, num_steps: Steps, most: int) -> tf.Tensor:
    """`integrate` with a gradient, at the cost of `most` steps."""
    return functools.reduce(lambda x, k: _euler_step(velocity, x, k, num_steps), range(most), start)


def trajectory(velocity: Velocity, start: tf.Tensor, num_steps: Steps) -> tf.Tensor:
    """The start and every step after it: [max(num_steps) + 1, ..., N, D]."""
    steps = tf.range(_longest(num_steps))
    path = tf.scan(lambda x, k: _euler_step(velocity, x, k, num_steps), steps, start)
    return tf.concat([start[None], path], axis=0)


def curvature(path: tf.Tensor) -> tf.Tensor:
    """Mean |dv/dt| along a trajectory of K >= 2 steps, by finite differences."""
    num_steps = len(path) - 1
    velocities = (path[1:] - path[:-1]) * num_steps
    return tf.reduce_mean(tf.abs(velocities[1:] - velocities[:-1])) * num_steps


def _euler_step(velocity: Velocity, x: tf.Tensor, k: tf.Tensor, num_steps: Steps) -> tf.Tensor:
    k = tf.cast(k, tf.float32)
    count = tf.reshape(tf.cast(num_steps, tf.float32), [-1, 1])
    moved = tf.where(k < count, x + velocity(x, k / count) / count, x)  # Finished rows stay put.
    return tf.ensure_shape(moved, x.shape)


def _longest(num_steps: Steps) -> Steps:
    if isinstance(num_steps, int):
        return num_steps
    return tf.maximum(tf.reduce_max(num_steps), 1)  # The maximum of no rows is very negative.
