"""The default network: an MLP, optionally an ensemble, optionally residual."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from floq_tf._src.models.networks import kernels
from floq_tf._src.models.networks.base import Network
from floq_tf._src.utils import seeds


class Dense(keras.layers.Layer):
    """A linear layer. `members` is () for one network, or (E,) for E side by side."""

    def __init__(
        self, name: str, members: tuple, inputs: int, outputs: int, seed: int, gain: float
    ):
        super().__init__(name=name, dtype="float32")
        # Keras' Glorot initialiser would count the members into the fan.
        limit = math.sqrt(gain * 6 / (inputs + outputs))
        shape = (*members, inputs, outputs)
        values = np.random.default_rng(seed).uniform(-limit, limit, shape).astype(np.float32)
        self.kernel = self.add_weight(shape, lambda shape, dtype: values, name="kernel")
        self.bias = self.add_weight((*members, outputs), "zeros", name="bias")
        self.built = True

    def call(self, x: tf.Tensor, hidden: bool = False) -> tf.Tensor:
        return kernels.add_bias(kernels.matmul(x, self.kernel.value, hidden), self.bias.value)


class LayerNorm(keras.layers.Layer):
    """Layer normalisation with a scale and a bias per member."""

    def __init__(self, name: str, members: tuple, width: int):
        super().__init__(name=name, dtype="float32")
        self.scale = self.add_weight((*members, width), "ones", name="scale")
        self.bias = self.add_weight((*members, width), "zeros", name="bias")
        self.built = True

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return kernels.add_bias(kernels.layer_norm(x, self.scale.value), self.bias.value)


@keras.saving.register_keras_serializable("floq_tf")
class MLP(Network):
    """Hidden layers of dense, GELU and optionally layer normalisation, and then a linear layer.

    It maps [N, inputs] to [N, outputs], or with `members` to [E, N, outputs]. It saves like any
    Keras model, and `keras.saving.load_model` opens it once `floq_tf.extend` is imported.

    Args:
      name: checkpoints store its weights under it, so no other network of the agent may have it.
      inputs: the width of its input.
      hidden: the widths of the hidden layers.
      outputs: the width of its output. With None it ends with the last hidden layer.
      seed: with `name`, decides the first weights.
      members: if set, it is an ensemble of E networks side by side.
      layer_norm: normalises each hidden layer.
      residual_blocks: if set, one hidden layer is followed by this many blocks of the widths
        `hidden`, each of which is added to its input.
      output_gain: scales the variance of the last layer's first weights.
      output_range: if set, the output starts in the middle of this range, and the last layer's -4
        to 4 spans it.

    >>> extend.MLP("q", inputs=3, hidden=(8, 8), outputs=1, seed=0, members=2).save("q.keras")
    >>> keras.saving.load_model("q.keras")(tf.zeros([5, 3])).shape
    TensorShape([2, 5, 1])
    """

    def __init__(
        self,
        name: str,
        inputs: int,
        hidden: Sequence[int],
        outputs: int | None,
        *,
        seed: int,
        members: int | None = None,
        layer_norm: bool = False,
        residual_blocks: int = 0,
        output_gain: float = 1.0,
        output_range: tuple[float, float] | None = None,
    ):
        super().__init__(name, output_range)
        self._arguments = json.dumps({  # As text, which Keras does not search for weights.
            "name": name, "inputs": inputs, "hidden": hidden, "outputs": outputs, "seed": seed,
            "members": members, "layer_norm": layer_norm, "residual_blocks": residual_blocks,
            "output_gain": output_gain, "output_range": output_range,
        }, default=lambda x: np.asarray(x).tolist())  # fmt: skip
        ensemble = () if members is None else (members,)
        widths = [hidden[-1], *list(hidden) * residual_blocks] if residual_blocks else list(hidden)
        sizes, gains, self.depth = [inputs, *widths], [1.0] * len(widths), len(widths)
        if outputs is not None:
            sizes, gains = [*sizes, outputs], [*gains, 0.01 if output_range else output_gain]
        self.block_depth = len(hidden) if residual_blocks else None
        self.dense = [
            Dense(f"dense_{i}", ensemble, sizes[i], sizes[i + 1], seeds.derive(seed, name, i), gain)
            for i, gain in enumerate(gains)
        ]
        self.norms = [
            LayerNorm(f"norm_{i}", ensemble, width) for i, width in enumerate(widths) if layer_norm
        ]
        self.built = True

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self._after_first_layer(self.dense[0](x))

    def get_config(self) -> dict[str, Any]:
        return json.loads(self._arguments)

    def given(self, context: tf.Tensor) -> Callable[..., tf.Tensor]:
        """This network as a function of its remaining inputs, which may be single rows.

        The first layer is a sum over inputs, so a whole integration computes `context`'s term once.
        """
        if type(self).call is not MLP.call:  # The short cut would pass a subclass's by.
            return super().given(context)
        kernel, bias = self.dense[0].kernel.value, self.dense[0].bias.value
        fixed = kernels.add_bias(kernels.matmul(context, kernel[..., : context.shape[-1], :]), bias)
        is_plain_ensemble = kernel.shape.rank == 3 and self.norms and not self.block_depth
        finish = (
            self._folded()
            if kernels.is_exported() and is_plain_ensemble and self._has_output_layer
            else self._after_first_layer
        )

        def apply(*parts: tf.Tensor) -> tf.Tensor:
            x, offset = fixed, context.shape[-1]
            for part in parts:
                x += kernels.matmul(part, kernel[..., offset : offset + part.shape[-1], :])
                offset += part.shape[-1]
            return finish(x)

        return apply

    def named_weights(self) -> dict[str, keras.Variable]:
        layers: list[keras.layers.Layer] = [*self.dense, *self.norms]
        return {
            f"{self.name}/{layer.name}/{weight.name}": weight
            for layer in layers
            for weight in layer.weights
        }

    def hidden_kernels(self) -> list[str]:
        """The names of the kernels that feed a hidden layer."""
        return [f"{self.name}/{layer.name}/kernel" for layer in self.dense[: self.depth]]

    def _after_first_layer(self, x: tf.Tensor) -> tf.Tensor:
        x = block_input = self._activate(x, 0)
        for i, dense in enumerate(self.dense[1 : self.depth], start=1):
            x = self._activate(dense(x, hidden=True), i)
            if self.block_depth and i % self.block_depth == 0:
                x = block_input = x + block_input
        return self._in_range(self.dense[-1](x)) if self._has_output_layer else x

    @property
    def _has_output_layer(self) -> bool:
        return len(self.dense) > self.depth

    def _folded(self) -> Callable[[tf.Tensor], tf.Tensor]:
        """`_after_first_layer` without XLA, where each pass over the activations counts.

        A normalisation's centring, scale and bias move into the next layer's weights.
        """
        layers = []
        for norm, dense in zip(self.norms, self.dense[1:], strict=True):
            kernel = norm.scale.value[..., None] * dense.kernel.value
            kernel -= tf.reduce_mean(kernel, axis=1, keepdims=True)
            bias = dense.bias.value + (norm.bias.value[:, None] @ dense.kernel.value)[:, 0]
            layers.append((tf.unstack(kernel), tf.unstack(bias)))

        def finish(x: tf.Tensor, member: int) -> tf.Tensor:
            for kernel, bias in layers:
                x = kernels.lean_gelu(x)
                variance = tf.nn.moments(x, [-1], keepdims=True)[1]
                x *= tf.math.rsqrt(variance + kernels.NORM_EPSILON)
                x = tf.nn.bias_add(x @ kernel[member], bias[member])
            return x

        members = range(len(layers[0][0]))
        return lambda x: self._in_range(tf.stack([finish(x[i], i) for i in members]))

    def _activate(self, x: tf.Tensor, layer: int) -> tf.Tensor:
        x = kernels.gelu(x)
        return self.norms[layer](x) if self.norms else x
