"""Connects the parts' losses: the critic gets its backup, and the policy its Q."""

import functools
from typing import Any

import tensorflow as tf

from floq_tf._src.agents.features import Features
from floq_tf._src.agents.model import Model
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.noise import Noise
from floq_tf._src.learning.critic import CriticModule, InSample, NextActions
from floq_tf._src.learning.parts import Batch, Metrics
from floq_tf._src.learning.update import td_target


def of(model: Model, role: str, features: Features, noise: Noise) -> tuple[tf.Tensor, Metrics]:
    """The loss of the 'critic' or the 'policy', and its metrics as they are logged."""
    batch = batch_for(model, role, features, noise)
    if critic := model.critic if role == "critic" else None:
        loss, metrics = critic.loss(batch, _backup(model, critic, features, noise), noise)
    else:
        q = functools.partial(_q, model, features, noise)
        loss, metrics = model.policy.loss(batch, q, noise)
    if not any(name.endswith("loss") for name in metrics):  # Those are watched for divergence.
        metrics = metrics | {"loss": loss}
    if critic and model.value:
        value_loss, of_value = model.value.loss(batch, critic)
        loss, metrics = loss + value_loss, metrics | of_value
    return loss, {f"{role}/{name}": value for name, value in metrics.items()}


def batch_for(model: Model, role: str, features: Features, noise: Noise | None = None) -> Batch:
    """The batch that this part takes."""
    if role == "policy":
        return features.policy
    return features.critic._replace(
        observations=model.policy.conditioned(features.critic.observations, noise),
        next_observations=model.policy.conditioned(features.critic.next_observations, noise),
    )


def target_of(model: Model, batch: Batch, noise: Noise) -> tf.Tensor:
    """A TD target [B] from the critic's target networks, outside its loss."""
    critic, features = model.critic, Features(model.encoders, batch)
    assert critic is not None
    rows, backup = (
        batch_for(model, "critic", features, noise),
        _backup(model, critic, features, noise),
    )
    next_q = critic.next_values(rows, backup, noise, critic.target_q)
    return td_target(rows.rewards, rows.discounts, next_q, rows.floors)


def _q(
    model: Model, features: Features, noise: Noise, observations: Any, actions: tf.Tensor
) -> tf.Tensor:
    if model.critic is None:
        raise InputError("This policy reads Q, so it needs a critic: set Agent.critic.")
    observations = features.for_critic(observations)
    actions = model.normalizer.allowed(actions, observations)
    return model.critic.sampled_q(observations, actions, noise)


def _backup(model: Model, critic: CriticModule, features: Features, noise: Noise) -> NextActions:
    """What the critic's TD target bootstraps from."""

    def policy(rows: Batch, start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        actions, penalty = model.policy.next_actions(features.for_policy(rows), start)
        return model.normalizer.allowed(actions, rows.next_observations), penalty

    def best_of_n(rows: Batch, start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Q-chunking's (Li et al. 2025): the online critic picks, and the target one scores."""
        choice, proposing = model.settings.best_of_n, features.for_policy(rows).next_observations
        starts = noise.normal("next_candidates", [rows.size, *model.inference.noise_shape])
        candidates = model.inference.candidates(proposing, rows.next_observations, starts)
        steps = choice.steps_used(critic) or 1
        actions, _ = choice.choose(critic, rows.next_observations, candidates, steps)
        return tf.ensure_shape(actions, start.shape), tf.zeros_like(rows.rewards)

    if model.value:
        return InSample(model.value)
    return best_of_n if model.settings.backup == "best_of_n" else policy
