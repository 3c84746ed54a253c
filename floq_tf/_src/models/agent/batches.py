"""From windows of stored steps to n-step transitions, whose actions may be chunks."""

import math
from collections.abc import Mapping
from typing import Any

import tensorflow as tf

from floq_tf._src.models.agent import inputs
from floq_tf._src.models.agent.encoders import shifted
from floq_tf._src.models.agent.normalizer import Normalizer
from floq_tf._src.models.agent.settings import AgentSettings
from floq_tf._src.models.parts import Batch
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.observations import Observation
from floq_tf._src.utils.spec import Sample, Transition

_KEYS = "observations", "actions", "rewards", "terminals", "next_observations"


def of_sample(
    sample: Sample, agent: AgentSettings, normalizer: Normalizer, noise: Noise
) -> list[Batch]:
    """A batch for each horizon that the sample holds. Images are not encoded yet."""
    rewards = agent.reward_scale * sample.window.rewards + agent.reward_shift
    whole, (now, *later), found = sample.window._replace(rewards=rewards), sample.observations, []
    for horizon, then in zip(agent.horizons(), later, strict=False):
        steps = slice(horizon + agent.chunk_length)
        window = whole._replace(
            **{k: getattr(whole, k)[:, steps] for k in ("actions", "rewards", "masks")}
        )
        batch = make_batch(
            window, sample.valid[:, steps], (now, then), normalizer, agent.discount, noise
        )
        if agent.image_shift:
            batch = shifted(batch, agent.image_shift, noise)
        if agent.return_floor and sample.floors is not None:
            batch = batch._replace(floors=sample.floors)
        found.append(batch)
    return found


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


def as_sample(batch: Mapping[str, Any], model: Any) -> Sample:
    """The caller's batch as replay would give it: as windows of n steps and one more chunk."""
    check_keys(batch)
    length, steps = model.settings.chunk_length, model.settings.horizons()[0]
    actions, next_actions = (
        tf.reshape(tf.cast(values, tf.float32), [-1, length, model.spec.action_size])
        for values in (batch["actions"], batch.get("next_actions", batch["actions"]))
    )
    rewards, terminals = (
        tf.pad(tf.reshape(tf.cast(batch[key], tf.float32), [-1, steps]), [(0, 0), (0, length)])
        for key in ("rewards", "terminals")
    )
    is_known = (tf.range(steps + length) < steps) | ("next_actions" in batch)
    valid = is_known & (tf.cumsum(terminals, axis=1, exclusive=True) == 0)
    actions = tf.concat([tf.pad(actions, [(0, 0), (0, steps - length), (0, 0)]), next_actions], 1)
    observations = tuple(
        inputs.as_observation(batch[key], model.spec, model.encoders.shapes)
        for key in ("observations", "next_observations")
    )
    return Sample(Transition((), actions, rewards, 1 - terminals, (), ()), valid, observations)


def check_keys(batch: Any) -> None:
    if not isinstance(batch, Mapping) or set(batch) - {"next_actions"} != set(_KEYS):
        found = list(batch) if isinstance(batch, Mapping) else type(batch).__name__
        raise InputError(
            f"A batch is a dict of {', '.join(_KEYS)}, and perhaps next_actions. Got {found}."
        )
