"""Features of the scalars that a critic takes: the interpolant z and the time t.

All map [..., 1] to [..., features].
"""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from floq_tf._src.models.networks import kernels

NUM_BINS = 50


def hl_gauss(
    z: tf.Tensor, low: float, high: float, sigma: float, bins: int = NUM_BINS
) -> tf.Tensor:
    """The share of Normal(z, sigma bin widths) in each bin between low and high."""
    position = (z - low) * (bins / (high - low))  # In bin widths.
    # Beyond 8 sigma the masses near float32's underflow, so the features stop changing there.
    position = tf.clip_by_value(position, -8 * sigma, bins + 8 * sigma)
    # Measure the tail that faces away from z: the other CDF rounds to 1, and the masses to 0.
    side = tf.where(position < bins / 2, 1.0, -1.0)
    tails = kernels.erfc(side * (tf.range(bins + 1.0) - position) / (sigma * math.sqrt(2)))
    return (tails[..., :-1] - tails[..., 1:]) / (tails[..., :1] - tails[..., -1:])


def fourier(t: tf.Tensor) -> tf.Tensor:
    angles = t * np.geomspace(2 * np.pi, 0.01, 32, dtype=np.float32)
    return tf.concat([tf.cos(angles), tf.sin(angles)], axis=-1)


def harmonic(t: tf.Tensor) -> tf.Tensor:
    return tf.cos(t * (np.pi * np.arange(1, 65, dtype=np.float32)))


TIME_EMBEDDINGS: dict[str, Callable[[tf.Tensor], tf.Tensor]] = {
    "fourier": fourier,
    "cosine": tf.cos,
    "harmonic": harmonic,
    "scalar": tf.identity,
}

INTERPOLANT_EMBEDDINGS: dict[str, Callable[[tf.Tensor, float, float, float], tf.Tensor]] = {
    "hl_gauss": hl_gauss,
    "centered_hl_gauss": lambda z, low, high, sigma: NUM_BINS * hl_gauss(z, low, high, sigma) - 1,
    "normalized": lambda z, low, high, sigma: (z - low) / (high - low),
    "raw": lambda z, low, high, sigma: z,
}
