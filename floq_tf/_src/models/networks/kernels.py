"""The operations that an update spends its time in, and their faster forms.

On a CPU, XLA runs a matrix product several times faster than a reduction. So there,
sums are written as products, and gradients by hand to keep them that way.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import scipy.special
import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla
from tensorflow.python.framework import ops

from floq_tf._src.utils.graphs import as_input

T = TypeVar("T")

NORM_EPSILON = 1e-6  # Flax's. Keras uses 1e-3.
_LINEAR = math.sqrt(2 / math.pi)  # GELU's coefficients.
_CUBIC = 0.044715 * _LINEAR
# A fit of log(erfc(x) / t) + x^2 in t = 1 / (1 + x / 2), so that the tails keep their precision.
_T = np.polynomial.chebyshev.chebpts1(64) * 0.475 + 0.525
_ERFC = np.polyfit(_T, np.log(scipy.special.erfcx(2 / _T - 2) / _T), 10).tolist()
_STRIP = 8  # Columns.

_BFLOAT16 = contextvars.ContextVar("bfloat16", default=False)
_XLA: contextvars.ContextVar[str | None] = contextvars.ContextVar("xla_device", default=None)
_EXPORT: contextvars.ContextVar[str | None] = contextvars.ContextVar("export", default=None)
_GRADIENTS: contextvars.ContextVar[list[str]] = contextvars.ContextVar("registered_gradients")


@contextlib.contextmanager
def exported(portable: bool) -> Iterator[None]:
    """Around tracing an export. A `portable` one keeps to what LiteRT and ONNX both have."""
    token = _EXPORT.set("portable" if portable else "TensorFlow")
    try:
        yield
    finally:
        _EXPORT.reset(token)


def is_exported() -> bool:
    return _EXPORT.get() is not None


@contextlib.contextmanager
def tuned(*, bfloat16: bool, xla_cpu: bool) -> Iterator[None]:
    """Selects the kernels of what is traced inside. Outside, all is plain float32."""
    device = "CPU" if xla_cpu else "GPU"
    tokens: Any = _BFLOAT16.set(bfloat16), _XLA.set(device), _GRADIENTS.set([])
    try:
        yield
    finally:
        # TensorFlow would keep each for ever, and with it the graph, its weights and its data.
        for name in _GRADIENTS.get():
            del ops._gradient_registry._registry[name]
        for token in tokens:
            token.var.reset(token)


def _custom_gradient(function: Callable) -> Callable:
    """`tf.custom_gradient`, for a gradient that is taken before `tuned` ends."""
    with_gradient = tf.custom_gradient(function)

    @functools.wraps(function)
    def call(*inputs: tf.Tensor) -> tf.Tensor:
        result = with_gradient(*inputs)
        if tf.is_symbolic_tensor(result):
            _GRADIENTS.get().append(result.op.get_attr("_gradient_op_type").decode())
        return result

    return call


def is_xla_gpu() -> bool:
    return _XLA.get() == "GPU"


def _is_xla_cpu() -> bool:
    return _XLA.get() == "CPU"


def as_inputs(*values: float | np.ndarray) -> list[Any]:
    """Numbers that differ between runs. A CPU's train step takes them as inputs, to be reused."""
    return [as_input(value) if _is_xla_cpu() else value for value in values]


def matmul(x: tf.Tensor, kernel: tf.Tensor, hidden: bool = False) -> tf.Tensor:
    """x @ kernel, as float32. Only between `hidden` layers may the factors be rounded."""
    dtype = tf.bfloat16 if hidden and _BFLOAT16.get() else tf.float32
    if dtype == tf.float32 and not _is_xla_cpu():
        return x @ kernel

    if x.shape.rank < kernel.shape.rank:  # Or XLA would lay the members out last, and copy.
        x = tf.stack([x] * kernel.shape[0])

    @_custom_gradient
    def forward(x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        x, kernel = tf.cast(x, dtype), tf.cast(kernel, dtype)

        def backward(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            upstream = tf.cast(upstream, dtype)
            if upstream.shape[-1] < x.shape[-1]:  # Transposing is slow, so do it to the smaller.
                kernel_gradient = transpose(_batch_matmul(transpose(upstream), x))
            else:
                kernel_gradient = _batch_matmul(transpose(x), upstream)
            return _batch_matmul(upstream, transpose(kernel)), kernel_gradient

        return _batch_matmul(x, kernel), backward

    return forward(x, tf.convert_to_tensor(kernel))


def rounded_matmul(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """A product that needs no gradient, and whose factors may be rounded."""
    dtype = tf.bfloat16 if _BFLOAT16.get() else tf.float32
    return _batch_matmul(tf.cast(left, dtype), tf.cast(right, dtype))


def transpose(x: tf.Tensor) -> tf.Tensor:
    """Of the last two axes. Folded into a product, it would cost that product its fast kernel."""
    if not _is_xla_cpu():
        return tf.linalg.matrix_transpose(x)
    *stack, rows, columns = x.shape
    if columns % _STRIP == 0 and min(rows, columns) >= 128:
        # A wide matrix's column lies in few cache sets. In narrow strips it is twice as fast.
        x = _laid_out(
            tf.transpose(tf.reshape(x, [-1, rows, columns // _STRIP, _STRIP]), [0, 2, 1, 3])
        )
    return tf.reshape(_laid_out(tf.linalg.matrix_transpose(x)), [*stack, columns, rows])


def _laid_out(x: tf.Tensor) -> tf.Tensor:
    """Makes XLA write x to memory in the order of its axes."""
    return tf.reshape(barrier(tf.reshape(x, [-1])), x.shape)


def barrier(nested: T) -> T:
    """The same tensors. XLA compiles what comes before them apart from what comes after."""
    return tf.nest.map_structure(
        lambda x: x if x is None else xla.optimization_barrier(x)[0], nested
    )


def gelu(x: tf.Tensor) -> tf.Tensor:
    """The tanh approximation, as in JAX. tf.nn.gelu's goes through a slow power."""
    return _gelu_with_gradient(x) if _is_xla_cpu() else x * _gate(x)


def lean_gelu(x: tf.Tensor) -> tf.Tensor:
    """The same in six passes over x rather than eight, for where nothing fuses them."""
    return x * tf.sigmoid(x * (2 * _LINEAR + 2 * _CUBIC * tf.square(x)))


def erfc(x: tf.Tensor) -> tf.Tensor:
    if _EXPORT.get() != "portable":
        return tf.math.erfc(x)
    t = 1 / (1 + tf.abs(x) / 2)
    tail = t * tf.exp(tf.math.polyval(_ERFC, t) - x * x)
    return tf.where(x < 0, 2 - tail, tail)


def log1p(x: tf.Tensor) -> tf.Tensor:
    return tf.math.log(1 + x) if _EXPORT.get() == "portable" else tf.math.log1p(x)


def add_bias(x: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    """x [..., N, D] + bias [..., D]."""

    @_custom_gradient
    def forward(x: tf.Tensor, bias: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        return x + bias[..., None, :], lambda upstream: (upstream, _sum_rows(upstream))

    if _is_xla_cpu():
        return forward(x, tf.convert_to_tensor(bias))
    return x + tf.expand_dims(bias, -2)  # tf2onnx misreads [..., None, :] inside a loop.


def layer_norm(x: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
    """x [..., N, D] standardised over D, times scale [..., D]."""
    if _is_xla_cpu():
        return _layer_norm_by_products(x, tf.convert_to_tensor(scale))
    if is_xla_gpu():  # Both sums in one pass, and so in one kernel.
        mean, square = (tf.reduce_mean(y, -1, keepdims=True) for y in (x, x * x))
        variance = tf.maximum(square - mean * mean, 0.0)
    else:
        mean, variance = tf.nn.moments(x, [-1], keepdims=True)
    return (x - mean) * tf.math.rsqrt(variance + NORM_EPSILON) * tf.expand_dims(scale, -2)


@_custom_gradient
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


@_custom_gradient
def _gelu_with_gradient(x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    gate = _gate(x)

    def backward(upstream: tf.Tensor) -> tf.Tensor:
        return upstream * gate * (1 + x * (1 - gate) * (2 * _LINEAR + 6 * _CUBIC * x * x))

    return x * gate, backward


def _gate(x: tf.Tensor) -> tf.Tensor:
    return 0.5 + 0.5 * tf.tanh(x * (_LINEAR + _CUBIC * x * x))


def _batch_matmul(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    return tf.raw_ops.BatchMatMulV3(x=left, y=right, Tout=tf.float32)
