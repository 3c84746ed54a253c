"""IMPALA's residual network (Espeholt et al. 2018), by default as FQL's `impala_small`."""

import itertools
from collections.abc import Iterator

import keras

from floq_tf._src.models.encoder import Encoder
from floq_tf._src.utils.settings import Count, Widths


class ImpalaEncoder(Encoder):
    """IMPALA's residual network (Espeholt et al. 2018, arXiv 1802.01561), as FQL sizes it.

    Each stage is a convolution, a pooling to half the size, and residual blocks.

    Args:
      channels: the width of each stage.
      blocks: the residual blocks of each stage.
      features: the numbers that it gives for each camera.

    >>> visual = floq_tf.Agent(encoder=floq_tf.ImpalaEncoder(), frame_stack=3, image_shift=3)
    """

    channels: Widths = (16, 32, 32)
    blocks: Count = 1
    features: Count = 512

    def build(self, shape: tuple[int, int, int], seed: int) -> keras.Layer:
        starts: Iterator = map(keras.initializers.GlorotUniform, itertools.count(seed))

        def convolve(x: keras.KerasTensor, channels: int) -> keras.KerasTensor:
            return keras.layers.Conv2D(
                channels, 3, padding="same", kernel_initializer=next(starts)
            )(x)

        x = images = keras.Input(shape)
        for channels in self.channels:
            x = keras.layers.MaxPooling2D(3, strides=2, padding="same")(convolve(x, channels))
            for _ in range(self.blocks):
                inner = convolve(keras.ops.relu(x), channels)
                x += convolve(keras.ops.relu(inner), channels)
        x = keras.layers.Flatten()(keras.ops.relu(x))
        x = keras.layers.Dense(self.features, kernel_initializer=next(starts))(x)
        return keras.Model(images, keras.ops.gelu(x, approximate=True))
