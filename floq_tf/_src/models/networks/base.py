"""What critics and policies ask of a network, and any Keras model made into one."""

import functools
from collections.abc import Callable, Sequence

import keras
import tensorflow as tf

from floq_tf._src.models.networks import kernels
from floq_tf._src.utils import keras_objects, seeds
from floq_tf._src.utils.errors import InputError, one_line


class Network(keras.Model):
    """Maps [N, inputs] to [N, outputs]. An ensemble gives [E, N, outputs], and may take E inputs.

    With an `output_range`, the last layer's -4 to 4 spans that range.
    """

    def __init__(self, name: str, output_range: Sequence[float] | None):
        super().__init__(name=name, dtype="float32")
        if keras.backend.backend() != "tensorflow":
            raise InputError("floq_tf needs Keras on TensorFlow: set KERAS_BACKEND=tensorflow.")
        self.output_range = output_range

    def given(self, context: tf.Tensor) -> Callable[..., tf.Tensor]:
        """This network as a function of the inputs after `context`, which may be single rows."""

        def apply(*rest: tf.Tensor) -> tf.Tensor:
            parts = context, *rest
            rows = functools.reduce(tf.add, (tf.zeros_like(part[..., :1]) for part in parts))
            return self(tf.concat([rows + part for part in parts], axis=-1))

        return apply

    def named_weights(self) -> dict[str, keras.Variable]:
        """By `<network>/<layer>/<weight>`: the names that checkpoints store."""
        raise NotImplementedError

    def hidden_kernels(self) -> list[str]:
        """The names of the kernels that Muon may train."""
        return []

    def _in_range(self, x: tf.Tensor) -> tf.Tensor:
        if not self.output_range:
            return x
        low, high = self.output_range
        middle, scale = kernels.as_inputs((low + high) / 2, (high - low) / 8)
        return middle + scale * x


class CustomNetwork(Network):
    """The user's model, as the setting `network` describes it. Each member is a copy of its own."""

    def __init__(
        self,
        description: keras_objects.Description,
        name: str,
        inputs: int,
        outputs: int,
        *,
        seed: int,
        members: int | None = None,
        output_range: Sequence[float] | None = None,
    ):
        super().__init__(name, output_range)
        self.is_ensemble = members is not None
        self.members = [
            _built(description, name, inputs, outputs, seeds.derive(seed, name, member))
            for member in range(members or 1)
        ]
        self.built = True

    def call(self, x: tf.Tensor) -> tf.Tensor:
        inputs = tf.unstack(x) if x.shape.rank == 3 else [x] * len(self.members)
        pairs = zip(self.members, inputs, strict=True)
        outputs = [tf.cast(member(own, training=False), tf.float32) for member, own in pairs]
        return self._in_range(tf.stack(outputs) if self.is_ensemble else outputs[0])

    def named_weights(self) -> dict[str, keras.Variable]:
        return {
            f"{self.name}/member_{number}/{i}": weight
            for number, member in enumerate(self.members)
            for i, weight in enumerate(member.weights)
        }


def _built(
    description: keras_objects.Description, name: str, inputs: int, outputs: int, seed: int
) -> keras.Model:
    needs = f"The network {name!r} must map [batch, {inputs}] to [batch, {outputs}]"
    with keras_objects.seeded(seed):
        model = keras_objects.make_network(description, inputs, outputs)
        try:
            if isinstance(model, keras.Sequential) and not model.built:
                model.build((None, inputs))  # A call would hold its `Input` to this batch size.
            shape = tuple(model(tf.zeros([2, inputs])).shape)
        except (ValueError, TypeError, AttributeError, tf.errors.InvalidArgumentError) as error:
            raise InputError(f"{needs}, and fails on that: {one_line(str(error))[:300]}") from None
    if shape != (2, outputs):
        raise InputError(f"{needs}, and gives {['batch', *shape[1:]]}.")
    return model
