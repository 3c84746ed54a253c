"""Turns images into features once, so that critics and policies only ever take vectors."""

from typing import Any

import keras
import tensorflow as tf

from floq_tf._src.agents.settings import AgentSettings
from floq_tf._src.base import seeds
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.images import Seen
from floq_tf._src.base.noise import Noise
from floq_tf._src.base.spec import Spec
from floq_tf._src.encoders.patch import PatchEncoder
from floq_tf._src.learning.parts import Batch, repeat_rows

SHIFTED_SHARE = 0.5  # Of the transitions, as in FQL.


class Encoders:
    """An encoder for each camera and view: the critic's, its target's, and the policy's.

    Without cameras there are none, and every view of an observation is the observation.
    """

    def __init__(self, agent: AgentSettings, spec: Spec):
        critic = {"critic": None, "target_critic": "critic"} if agent.critic else {}
        self._views = {"critic": critic, "policy": agent.policy.views}
        encoder, self.size = agent.encoder or PatchEncoder(), spec.observation_size
        self.shapes = [(h, w, c * agent.frame_stack) for _, (h, w, c) in spec.camera_layout or ()]
        if not self.shapes and (agent.encoder or agent.frame_stack > 1 or agent.image_shift):
            raise InputError(
                "Agent.encoder, frame_stack and image_shift are for images, and the data has none."
            )
        self._encoders = {
            view: [
                encoder.build(shape, seeds.derive(agent.seed, f"{view} encoder", camera))
                for camera, shape in enumerate(self.shapes)
            ]
            for view in critic | agent.policy.views
        }
        for layers in self._encoders.values():  # A call builds their weights.
            outputs = [
                layer(tf.zeros([1, *x])) for layer, x in zip(layers, self.shapes, strict=True)
            ]
        if odd := [tuple(x.shape[1:]) for x in outputs if x.shape.rank != 2]:
            raise InputError(f"{type(encoder).__name__} must give a vector, and gives {odd[0]}.")
        self.size += sum(x.shape[1] for x in outputs)

    def layers(self, role: str, trained: bool = False) -> dict[str, list[keras.Layer]]:
        views = self._views[role].items()
        return {view: self._encoders[view] for view, online in views if not (trained and online)}

    def targets(self) -> list[tuple[keras.Layer, keras.Layer]]:
        return [
            pair
            for view, online in (self._views["critic"] | self._views["policy"]).items()
            if online
            for pair in zip(self._encoders[view], self._encoders[online], strict=True)
        ]

    def features(self, view: str, seen: Any) -> tf.Tensor:
        if not self.shapes:
            return seen
        pairs = zip(self._encoders[view], seen.images, strict=True)
        encoded = [layer(tf.cast(image, tf.float32) / 255) for layer, image in pairs]
        return tf.concat([seen.vector, *encoded], axis=-1)

    def for_policy(self, seen: Any) -> Any:
        """As `PolicyModule.view` takes it. A view that goes unused is never computed."""
        views = {view: self.features(view, seen) for view in self._views["policy"]}
        return views if self.shapes and len(views) > 1 else next(iter(views.values()))

    def encode(self, batch: Batch) -> dict[str, Batch]:
        """The batch as the policy and any critic see it."""
        now, then = batch.observations, batch.next_observations
        seen = {"policy": (self.for_policy(now), self.for_policy(then))}
        if self._views["critic"]:
            seen["critic"] = self.features("critic", now), self.features("target_critic", then)
        return {
            k: batch._replace(observations=a, next_observations=b) for k, (a, b) in seen.items()
        }

    def swapped(self, given: Any, own: Any) -> Any:
        """One part's features for the other's: the same rows as often, and any condition after."""
        if not self.shapes:
            return given
        given = tf.nest.flatten(given)[0]

        def swap(features: tf.Tensor) -> tf.Tensor:
            times, rest = divmod(given.shape[0], features.shape[0])
            if rest:
                raise InputError("With images, a part must pass on all of a batch's observations.")
            rows, condition = repeat_rows(features, times), given[:, self.size :]
            return tf.concat([rows, condition], axis=-1) if condition.shape[1] else rows

        return tf.nest.map_structure(swap, own)


def shifted(batch: Batch, most: int, noise: Noise) -> Batch:
    """Moves a transition's images alike, by up to `most` pixels. Edges fill the gap."""
    offsets = noise.integers("shift", [batch.size, 2], 2 * most + 1) - most
    offsets *= tf.cast(noise.uniform("shifted", [batch.size, 1]) < SHIFTED_SHARE, tf.int64)

    def shift(images: tf.Tensor) -> tf.Tensor:
        for axis in (1, 2):
            size = images.shape[axis]
            lines = tf.clip_by_value(
                tf.range(size, dtype=tf.int64) + offsets[:, axis - 1, None], 0, size - 1
            )
            images = tf.gather(images, lines, axis=axis, batch_dims=1)
        return images

    now, then = (
        Seen(seen.vector, tuple(map(shift, seen.images)))
        for seen in (batch.observations, batch.next_observations)
    )
    return batch._replace(observations=now, next_observations=then)
