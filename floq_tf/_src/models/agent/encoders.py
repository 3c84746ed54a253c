"""The agent's image encoders, so that critics and policies only ever take vectors."""

from typing import Any

import keras
import tensorflow as tf

from floq_tf._src.models.agent.settings import AgentSettings
from floq_tf._src.models.encoders.patch import PatchEncoder
from floq_tf._src.models.parts import Batch
from floq_tf._src.utils import seeds
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.observations import Observation

SHIFTED_SHARE = 0.5  # Of the transitions, as in FQL.
FREQUENCIES = 2.0, 4.0, 8.0, 16.0  # Of Fourier features, in radians per standard deviation.


class Encoders:
    """An encoder for each camera and view: the critic's, its target's, and the policy's.

    Without cameras there are none, and an observation's features are its vector and any waves.
    """

    def __init__(self, agent: AgentSettings, shapes: Observation):
        critic = {"critic": None, "target_critic": "critic"} if agent.critic else {}
        self._views = {"critic": critic, "policy": agent.policy.views}
        self.shapes, encoder = shapes, agent.encoder or PatchEncoder()
        if not shapes.images and (agent.encoder or agent.frame_stack > 1 or agent.image_shift):
            raise InputError(
                "Agent.encoder, frame_stack and image_shift are for images, and the data has none."
            )
        self._encoders = {
            view: [
                encoder.build(shape, seeds.derive(agent.seed, f"{view} encoder", camera))
                for camera, shape in enumerate(shapes.images)
            ]
            for view in critic | agent.policy.views
        }
        for layers in self._encoders.values():  # A call builds their weights.
            pairs = zip(layers, shapes.images, strict=True)
            outputs = [layer(tf.zeros([1, *shape])) for layer, shape in pairs]
        if odd := [tuple(x.shape[1:]) for x in outputs if x.shape.rank != 2]:
            raise InputError(f"{type(encoder).__name__} must give a vector, and gives {odd[0]}.")
        self._fourier_columns = agent.fourier_columns
        self.size = shapes.vector[0] + sum(x.shape[1] for x in outputs)
        self.size += 2 * len(FREQUENCIES) * len(agent.fourier_columns)

    def layers(self, role: str) -> dict[str, list[keras.Layer]]:
        return {view: self._encoders[view] for view in self._views[role]}

    def targets(self, role: str) -> list[tuple[keras.Layer, keras.Layer]]:
        return [
            pair
            for view, online in self._views[role].items()
            if online
            for pair in zip(self._encoders[view], self._encoders[online], strict=True)
        ]

    def encode(self, view: str, observations: Observation) -> tf.Tensor:
        pairs = zip(self._encoders[view], observations.images, strict=True)
        encoded = [layer(tf.cast(image, tf.float32) / 255) for layer, image in pairs]
        for column in self._fourier_columns:
            angles = observations.vector[:, column : column + 1] * FREQUENCIES
            encoded += [tf.sin(angles), tf.cos(angles)]
        return tf.concat([observations.vector, *encoded], axis=-1)

    def for_policy(self, observations: Observation) -> Any:
        """As `PolicyModule.view` takes it. A view that goes unused is never computed."""
        views = {view: self.encode(view, observations) for view in self._views["policy"]}
        return views if observations.images and len(views) > 1 else next(iter(views.values()))


def shifted(batch: Batch, most: int, noise: Noise) -> Batch:
    """Moves a transition's images alike, by up to `most` pixels. Edges fill the gap."""
    offsets = noise.integers("shift", [batch.size, 2], 2 * most + 1) - most
    offsets *= tf.cast(noise.uniform("shifted", [batch.size, 1]) < SHIFTED_SHARE, tf.int64)

    def shift(images: tf.Tensor) -> tf.Tensor:
        if tf.executing_eagerly():  # Outside XLA, a GPU cannot gather bytes.
            images = tf.cast(images, tf.float16)
        for axis in (1, 2):
            size = images.shape[axis]
            lines = tf.clip_by_value(
                tf.range(size, dtype=tf.int64) + offsets[:, axis - 1, None], 0, size - 1
            )
            images = tf.gather(images, lines, axis=axis, batch_dims=1)
        return tf.cast(images, tf.uint8)

    now, then = (
        Observation(vector, tuple(map(shift, images)))
        for vector, images in (batch.observations, batch.next_observations)
    )
    return batch._replace(observations=now, next_observations=then)
