"""Log densities, number by number, from TensorFlow Probability."""

import functools
from typing import Any

import tensorflow as tf


def normal(x: tf.Tensor, mean: tf.Tensor, std: tf.Tensor) -> tf.Tensor:
    """Of a Gaussian at x."""
    return _tfp()[0](mean, std).log_prob(x)


def squashed_normal(noise: tf.Tensor, mean: tf.Tensor, log_std: tf.Tensor) -> tf.Tensor:
    """Of the sample tanh(mean + std * noise). It takes the noise, which rounding may hide."""
    slope = _tfp()[1]().forward_log_det_jacobian(mean + tf.exp(log_std) * noise, 0)
    return normal(noise, 0.0, 1.0) - log_std - slope


@functools.cache
def _tfp() -> tuple[Any, Any]:
    with tf.init_scope():  # It takes seconds to import, and few losses need it.
        from tensorflow_probability import bijectors, distributions

        return distributions.Normal, bijectors.Tanh
