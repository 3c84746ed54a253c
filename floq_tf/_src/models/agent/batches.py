"""From a batch in the environment's units to n-step transitions in the agent's.

A batch is the dict that `Agent.update` takes, wherever it comes from. Replay adds these keys:

- valid: [B, n + h], for n steps and one more chunk. It is false once the episode or the stored data
  has ended, and from there on the other arrays repeat their last step.
- floors: [B], the least that the data went on to get.
- longer: batches from the same starts with more steps, whose TD targets are floors too.
"""

import math
from collections.abc import Mapping
from typing import Any

import tensorflow as tf

from floq_tf._src.models.agent import inputs
from floq_tf._src.models.agent.encoders import shifted
from floq_tf._src.models.agent.normalizer import Normalizer
from floq_tf._src.models.agent.settings import AgentSettings
from floq_tf._src.models.networks import kernels
from floq_tf._src.models.parts import Batch
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.noise import Noise

_KEYS = "observations", "actions", "rewards", "terminals", "next_observations"


def for_agent(
    data: Mapping[str, Any], agent: AgentSettings, normalizer: Normalizer, noise: Noise
) -> Batch:
    """With the agent's rewards, augmentation and floors. Images are not encoded yet."""
    scale, shift, discount = kernels.as_inputs(
        agent.reward_scale, agent.reward_shift, agent.discount
    )
    rewards = scale * data["rewards"] + shift
    batch = make_batch({**data, "rewards": rewards}, normalizer, discount, noise)
    if agent.image_shift:
        batch = shifted(batch, agent.image_shift, noise)
    if agent.return_floor and "floors" in data:
        batch = batch._replace(floors=data["floors"])
    return batch


def make_batch(
    data: Mapping[str, Any], normalizer: Normalizer, discount: float, noise: Noise
) -> Batch:
    """Adds up the n rewards of each row, and normalises the rest."""
    now, then, valid = data["observations"], data["next_observations"], data["valid"]
    present, length = tf.cast(valid, tf.float32), normalizer.chunk_length
    rewards, discounts = 0.0, 1.0
    for i in range(data["rewards"].shape[1]):
        rewards += present[:, i] * discounts * data["rewards"][:, i]
        discounts *= tf.where(valid[:, i], discount * (1 - data["terminals"][:, i]), 1.0)
    actions = normalizer.actions(data["actions"], now.vector)
    taken = normalizer.flat(present[:, :length, None] + tf.zeros_like(data["actions"]))
    if length > 1:  # After the end any action does the same, which random ones teach the critic.
        actions = tf.where(taken > 0, actions, 2 * noise.uniform("padding", actions.shape) - 1)
    return Batch(
        observations=normalizer.observations(now),
        actions=actions,
        taken=taken,
        rewards=rewards,
        discounts=discounts,
        next_observations=normalizer.observations(then),
        next_actions=normalizer.actions(data["next_actions"], then.vector),
        has_next_action=present[:, -1],
        floors=tf.fill(tf.shape(rewards), -math.inf),
    )


def completed(data: Mapping[str, Any], model: Any) -> Mapping[str, Any]:
    """The caller's batch with the shapes and keys of one from replay."""
    if isinstance(data, Mapping) and "valid" in data:
        return data
    check_keys(data)
    length, steps = model.settings.chunk_length, model.settings.horizons()[0]
    batch = {}
    for key, values in {"next_actions": data["actions"], **data}.items():
        if key.endswith("observations"):
            batch[key] = inputs.as_observation(values, model.spec, model.encoders.shapes)
        else:
            shape = [length, model.spec.action_size] if key.endswith("actions") else [steps]
            batch[key] = tf.reshape(tf.cast(values, tf.float32), [-1, *shape])
    ended = tf.cumsum(tf.pad(batch["terminals"], [(0, 0), (0, length)]), axis=1, exclusive=True)
    is_known = (tf.range(steps + length) < steps) | ("next_actions" in data)
    return batch | {"valid": is_known & (ended == 0)}


def check_keys(batch: Any) -> None:
    if not isinstance(batch, Mapping) or set(batch) - {"next_actions"} != set(_KEYS):
        found = list(batch) if isinstance(batch, Mapping) else type(batch).__name__
        raise InputError(
            f"A batch is a dict of {', '.join(_KEYS)}, and perhaps next_actions. Got {found}."
        )
