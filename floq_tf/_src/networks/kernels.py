"""The operations that an update spends its time in, and their faster forms.

On a CPU, XLA runs a matrix product several times faster than a reduction. So there,
sums are written as products, and gradients by hand to keep them that way.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import tensorflow as tf

NORM_EPSILON = 1e-6  # Flax's. Keras uses 1e-3.

_BFLOAT16 = contextvars.ContextVar("bfloat16", default=False)
_XLA_CPU = contextvars.ContextVar("xla_cpu", default=False)


@contextlib.contextmanager
def tuned(*, bfloat16: bool, xla_cpu: bool) -> Iterator[None]:
    """Selects the kernels of what is traced inside. Outside, all is plain float32."""
    tokens = _BFLOAT16.set(bfloat16), _XLA_CPU.set(xla_cpu)
    try:
        yield
    finally:
        _BFLOAT16.reset(tokens[0])
        _XLA_CPU.reset(tokens[1])


def product(x: tf.Tensor, kernel: tf.Tensor, hidden: bool = False) -> tf.Tensor:
    """x @ kernel, as float32. Only between `hidden` layers may the factors be rounded."""
    dtype = tf.bfloat16 if hidden and _BFLOAT16.get() else tf.float32
    if dtype == tf.float32 and not _XLA_CPU.get():
        return x @ kernel

    def multiply(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        left, right = tf.cast(left, dtype), tf.cast(right, dtype)
        return tf.raw_ops.BatchMatMulV3(x=left, y=right, Tout=tf.float32)

    @tf.custom_gradient
    def forward(x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def backward(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            transpose = tf.linalg.matrix_transpose
            x_gradient = multiply(upstream, transpose(kernel))
            if x.shape.rank < kernel.shape.rank:  # All members read the same x.
                x_gradient = tf.add_n(tf.unstack(x_gradient))
            return x_gradient, multiply(transpose(x), upstream)

        return multiply(x, kernel), backward

    return forward(x, tf.convert_to_tensor(kernel))


def add_bias(x: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    """x [..., N, D] + bias [..., D]."""

    @tf.custom_gradient
    def forward(x: tf.Tensor, bias: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        return x + bias[..., None, :], lambda upstream: (upstream, _sum_rows(upstream))

    return forward(x, tf.convert_to_tensor(bias)) if _XLA_CPU.get() else x + bias[..., None, :]


def layer_norm(x: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
    """x [..., N, D] standardised over D, times scale [..., D]."""
    if _XLA_CPU.get():
        return _layer_norm_by_products(x, tf.convert_to_tensor(scale))
    mean, variance = tf.nn.moments(x, [-1], keepdims=True)
    return (x - mean) * tf.math.rsqrt(variance + NORM_EPSILON) * scale[..., None, :]


@tf.custom_gradient
def _layer_norm_by_products(x: tf.Tensor, scale: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    mean = _mean(x)
    inverse_std = tf.math.rsqrt(tf.maximum(_mean(x * x) - mean * mean, 0.0) + NORM_EPSILON)
    standard = (x - mean) * inverse_std

    def backward(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        scaled = upstream * scale[..., None, :]
        centered = scaled - _mean(scaled) - standard * _mean(scaled * standard)
        return centered * inverse_std, _sum_rows(upstream * standard)

    return standard * scale[..., None, :], backward


def _mean(x: tf.Tensor) -> tf.Tensor:
    return x @ tf.fill([x.shape[-1], 1], 1 / x.shape[-1])


def _sum_rows(x: tf.Tensor) -> tf.Tensor:
    return (tf.ones([*x.shape[:-2], 1, x.shape[-2]]) @ x)[..., 0, :]
