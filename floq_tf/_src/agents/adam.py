"""Adam, with epsilon where the Adam paper and Optax put it."""

import keras
import tensorflow as tf


class Adam(keras.optimizers.Adam):
    """Keras adds epsilon before the bias correction, which makes it 30 times larger at first."""

    @property
    def epsilon(self) -> tf.Tensor:
        step = tf.cast(self.iterations.value + 1, tf.float32)
        return self._epsilon * tf.sqrt(1 - self.beta_2**step)

    @epsilon.setter
    def epsilon(self, value: float) -> None:
        self._epsilon = value

    def moments(self) -> list[tuple[keras.Variable, keras.Variable]]:
        """The first and second moment of each weight."""
        return list(zip(self._momentums, self._velocities, strict=True))


def make_optimizer(learning_rate: float, decay_steps: int | None) -> Adam:
    """With `decay_steps`, the rate falls along a cosine to a twentieth, and stays there."""
    if decay_steps:
        learning_rate = keras.optimizers.schedules.CosineDecay(learning_rate, decay_steps, 0.05)
    return Adam(learning_rate, epsilon=1e-8)
