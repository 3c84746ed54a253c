"""The interface that an image encoder fills in."""

import keras

from floq_tf._src.utils.settings import Settings


class Encoder(Settings, abstract=True):
    """An image encoder's settings. Subclass it to write your own: see docs/extending.md.

    The critic and the policy each build encoders of their own, one for each camera.

    >>> class MeanColor(extend.Encoder):
    ...     def build(self, shape, seed):
    ...         return keras.layers.GlobalAveragePooling2D()
    >>> MeanColor().build((8, 8, 3), seed=0)(tf.zeros([5, 8, 8, 3])).shape
    TensorShape([5, 3])
    """

    def build(self, shape: tuple[int, int, int], seed: int) -> keras.Layer:
        """A new layer from images [B, *shape], as floats in [0, 1], to features [B, F]."""
        raise NotImplementedError
