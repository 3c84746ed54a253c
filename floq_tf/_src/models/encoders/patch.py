"""A light encoder. Its windows do not overlap, so it is all matrix products, which a CPU likes."""

import itertools
from collections.abc import Iterator

import keras

from floq_tf._src.models.encoder import Encoder
from floq_tf._src.utils.settings import Count

_LARGEST_GRID = 8


class PatchEncoder(Encoder):
    """A light encoder made of matrix products alone, which suits a CPU.

    It embeds patches of 4 x 4 pixels, merges them 2 x 2 until at most 8 x 8 are left, and then
    reads all of those with one dense layer.

    Args:
      channels: the features of a patch. Merged patches have twice as many.
      features: the numbers that it gives for each camera.

    >>> floq_tf.PatchEncoder(features=32).build((16, 16, 3), seed=0).output_shape
    (None, 32)
    """

    channels: Count = 16
    features: Count = 64

    def build(self, shape: tuple[int, int, int], seed: int) -> keras.Layer:
        starts: Iterator = map(keras.initializers.GlorotUniform, itertools.count(seed))

        def dense(x: keras.KerasTensor, width: int) -> keras.KerasTensor:
            return keras.layers.Dense(width, kernel_initializer=next(starts))(x)

        images = keras.Input(shape)
        x = keras.ops.relu(dense(_patches(images, 4), self.channels))
        while max(x.shape[1:3]) > _LARGEST_GRID:
            x = keras.ops.relu(dense(_patches(x, 2), 2 * self.channels))
        x = keras.layers.LayerNormalization()(dense(keras.layers.Flatten()(x), self.features))
        return keras.Model(images, keras.ops.tanh(x))


def _patches(x: keras.KerasTensor, size: int) -> keras.KerasTensor:
    """[B, H, W, C] -> [B, H / size, W / size, size * size * C], padded as need be."""
    x = keras.ops.pad(x, [(0, 0), *((0, -side % size) for side in x.shape[1:3]), (0, 0)])
    rows, columns, width = x.shape[1] // size, x.shape[2] // size, size * x.shape[3]
    x = keras.ops.transpose(keras.ops.reshape(x, [-1, rows, size, columns, width]), [0, 1, 3, 2, 4])
    return keras.ops.reshape(x, [-1, rows, columns, size * width])
