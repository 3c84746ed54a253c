"""tf.function as this package uses it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike


def traced(function: Callable, signature: list | None = None, xla: bool = False) -> Any:
    # TensorFlow counts traces by the code, and would warn of retracing once a process has made a
    # few agents. A partial is counted by itself.
    own = functools.partial(function)
    return tf.function(own, signature, jit_compile=xla or None, autograph=False)


def repeat(body: Callable[[tf.Tensor], None], count: int | tf.Tensor) -> None:
    """`body(0)`, `body(1)`, ... for their effects on variables."""

    def turn(i: tf.Tensor) -> list[tf.Tensor]:
        body(i)
        return [i + 1]

    if isinstance(count, int) and count == 1:
        body(tf.constant(0))
    else:
        tf.while_loop(lambda i: i < count, turn, [0])


def as_input(value: ArrayLike, dtype: tf.DType = tf.float32) -> tf.Tensor:
    """A constant that is not built into compiled code, so that cached code serves other values."""
    with tf.init_scope():  # tf.function builds a small tensor in, and takes a larger as an input.
        repeated = tf.constant(np.broadcast_to(value, (256, *np.shape(value))), dtype)
    return repeated[0]
