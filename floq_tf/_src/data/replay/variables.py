"""Variables that hold rows of data, and writing to them in place on any device.

Outside XLA, a GPU's scatter takes an integer variable to the host and back, all of it, and aborts
the process on a variable of over 2**31 elements. A sliced assign does neither.
"""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from floq_tf._src.utils import hardware

_FEWEST_ROWS, _MOST_SPARE_BYTES = 2**20, 2**29


def empty_table(shape: tuple[int, ...], dtype: Any) -> tf.Variable:
    """For `shape[0]` rows. A CPU's has more, so that cached code serves data of other sizes.

    Those are never touched, and so take address space but no memory.
    """
    if hardware.gpus():
        return tf.Variable(tf.zeros(shape, dtype), trainable=False)
    rows, *row = shape
    padded = max(1 << (rows - 1).bit_length(), _FEWEST_ROWS)
    if (padded - rows) * math.prod(row) * np.dtype(dtype).itemsize <= _MOST_SPARE_BYTES:
        rows = padded
    return tf.Variable(tf.raw_ops.Empty(shape=[rows, *row], dtype=dtype), trainable=False)


def assign_rows(
    table: tf.Variable, first: int, rows: np.ndarray, ring: range | None = None
) -> None:
    """From row `first` on, wrapping around within `ring`. By default that is the whole table."""
    ring = ring or range(table.shape[0])
    fitting = ring.stop - first
    for top, part in (first, rows[:fitting]), (ring.start, rows[fitting:]):
        if part.size:  # `table[a:b].assign` would read the table first, which may copy it.
            begin, end, strides = (tf.constant([x], tf.int64) for x in (top, top + len(part), 1))
            tf.raw_ops.ResourceStridedSliceAssign(
                ref=table.handle, begin=begin, end=end, strides=strides,
                value=tf.convert_to_tensor(part.astype(table.dtype.as_numpy_dtype, copy=False)),
            )  # fmt: skip
