"""The random numbers of one update."""

from collections.abc import Sequence

import tensorflow as tf

from floq_tf._src.utils import seeds
from floq_tf._src.utils.graphs import as_input


class Noise:
    """Named draws that are a pure function of (seed, step, name).

    There is no state to checkpoint, and one more draw leaves all the others as they were. A
    loss is given its update's noise.

    Args:
      seed: the agent's.
      step: the number of updates so far.

    >>> noise = extend.Noise(seed=0, step=7)
    >>> bool(noise.normal("start", []) == noise.normal("start", []) != noise.normal("other", []))
    True
    """

    def __init__(self, seed: int, step: tf.Tensor | int):
        self._seed = seed
        self._step = tf.cast(step, tf.int32)

    def normal(self, name: str, shape: Sequence[int]) -> tf.Tensor:
        """Standard Gaussian numbers. One name gives one draw."""
        return tf.random.stateless_normal(shape, self._key(name), alg="philox")

    def uniform(self, name: str, shape: Sequence[int]) -> tf.Tensor:
        """Uniform numbers on [0, 1). One name gives one draw."""
        return tf.random.stateless_uniform(shape, self._key(name), alg="philox")

    def stratified(self, name: str, shape: Sequence[int]) -> tf.Tensor:
        """[B, m], each value uniform on [0, 1), and each row evenly spread over it."""
        rows, count = shape
        return (self.uniform(name, [rows, 1]) + tf.range(float(count)) / count) % 1.0

    def integers(self, name: str, shape: Sequence[int], below: tf.Tensor) -> tf.Tensor:
        return tf.random.stateless_uniform(shape, self._key(name), 0, below, tf.int64, alg="philox")

    def _key(self, name: str) -> tf.Tensor:
        stream = as_input(seeds.derive(self._seed, name), tf.int64)
        return tf.stack([tf.cast(stream, tf.int32), self._step])
