"""From windows of stored steps to n-step transitions, whose actions may be chunks."""

import math

import tensorflow as tf

from floq_tf._src.agents.normalizer import Normalizer
from floq_tf._src.base.noise import Noise
from floq_tf._src.base.observations import Observation
from floq_tf._src.base.spec import Transition
from floq_tf._src.learning.parts import Batch


def make_batch(
    window: Transition,
    valid: tf.Tensor,
    observations: tuple[Observation, Observation],
    normalizer: Normalizer,
    discount: float,
    noise: Noise,
) -> Batch:
    """One transition per window. Its action is the first h steps, and its next the last h.

    window: [B, n + h, ...], for an n-step return. valid: [B, n + h], false once the
    episode or the stored data has ended. From there on a window repeats its last transition.
    observations: those before the first step, and after the nth.
    """
    length = normalizer.chunk_length
    horizon = valid.shape[1] - length
    present = tf.cast(valid, tf.float32)
    rewards, discounts = 0.0, 1.0
    for i in range(horizon):
        rewards += present[:, i] * discounts * window.rewards[:, i]
        discounts *= tf.where(valid[:, i], discount * window.masks[:, i], 1.0)
    actions = normalizer.actions(window.actions[:, :length], observations[0].vector)
    taken = normalizer.flat(present[:, :length, None] + tf.zeros_like(window.actions[:, :length]))
    if length > 1:  # After the end any action does the same, which random ones teach the critic.
        actions = tf.where(taken > 0, actions, 2 * noise.uniform("padding", actions.shape) - 1)
    return Batch(
        observations=normalizer.observations(observations[0]),
        actions=actions,
        taken=taken,
        rewards=rewards,
        discounts=discounts,
        next_observations=normalizer.observations(observations[1]),
        next_actions=normalizer.actions(window.actions[:, horizon:], observations[1].vector),
        has_next_action=present[:, -1],
        floors=tf.fill(tf.shape(rewards), -math.inf),
    )
