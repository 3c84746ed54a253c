"""The interface that an image encoder fills in."""

import keras

from floq_tf._src.base.settings import Settings


class Encoder(Settings, abstract=True):
    """An encoder's settings. An agent builds several: see agents/encoders.py."""

    def build(self, shape: tuple[int, int, int], seed: int) -> keras.Layer:
        """A new layer from images [B, *shape], as floats in [0, 1], to features [B, F]."""
        raise NotImplementedError
