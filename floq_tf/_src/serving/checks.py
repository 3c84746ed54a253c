"""Input checks that are part of the graph, so that every kind of loader runs them."""

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from floq_tf._src.utils.settings import MAX_CANDIDATES


def shaped(name: str, values: tf.Tensor, shape: tuple, rows: tf.Tensor | None) -> tf.Tensor:
    """`values`, once it is shaped [rows, *shape]. A None in `shape` counts candidates or levels."""
    # Without its static shape, or TensorFlow would take the check for granted.
    values = tf.compat.v1.placeholder_with_default(values, shape=None)
    wanted = [-1 if rows is None else rows, *(-1 if size is None else size for size in shape)]
    actual = tf.concat([tf.shape(values), [0] * len(wanted)], 0)[: len(wanted)]
    fits = tf.equal(tf.rank(values), len(wanted)) & tf.reduce_all(
        tf.equal(actual, wanted) | tf.equal(wanted, -1)
    )
    sizes = ", ".join("N" if size is None else str(size) for size in shape)
    values = after(
        fits, f"{name} must have shape [batch, {sizes}], the same batch for all inputs", values
    )
    if shape[0] is None:
        fits = (actual[1] >= 1) & (actual[1] <= MAX_CANDIDATES)
        what = "candidates" if shape[1:] else "for each row"
        values = after(fits, f"{name} must hold 1 to {MAX_CANDIDATES} {what}", values)
    return tf.ensure_shape(values, [None, *shape])


def per_row(name: str, values: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """[rows], from one value or one per row."""
    flat = tf.reshape(values, [-1])
    fits = tf.equal(tf.size(flat), 1) | tf.equal(tf.size(flat), rows)
    flat = after(fits, f"{name} must be a scalar or have one value per row", flat)
    return tf.broadcast_to(flat, [rows])


def good_rows(values: tf.Tensor, limit: int | None = None) -> tuple[tf.Tensor, str]:
    """Which rows are finite, or for counts within `limit`, and what is wrong with the others."""
    if limit:
        return (values >= 1) & (values <= limit), f"must be from 1 to {limit}"
    if not values.dtype.is_floating:
        return tf.ones([tf.shape(values)[0]], tf.bool), ""
    inner = list(range(1, values.shape.rank))
    return tf.reduce_all(tf.abs(values) <= values.dtype.max, inner), "holds NaN or infinity"


def where(good: tf.Tensor, values: tf.Tensor, other: ArrayLike) -> tf.Tensor:
    """`values`, with `other` in each row that is not good."""
    if values.dtype == tf.uint8:  # Any image is good.
        return values
    # tf2onnx writes `tf.where` as a sum of products, which would keep a NaN.
    filler = tf.zeros_like(values[:1]) + np.asarray(other, values.dtype.as_numpy_dtype)
    rows = (tf.range(tf.shape(values)[0]) + 1) * tf.cast(good, tf.int32)
    return tf.gather(tf.concat([filler, values], 0), rows)


def after(condition: tf.Tensor, message: str, values: tf.Tensor) -> tf.Tensor:
    with tf.control_dependencies([tf.raw_ops.Assert(condition=condition, data=[message])]):
        return tf.identity(values)
