"""One update: the critic learns, and so does the policy if it is its turn."""

import tensorflow as tf

from floq_tf._src.agents import losses
from floq_tf._src.agents.features import Features
from floq_tf._src.agents.model import Model
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.noise import Noise
from floq_tf._src.learning.parts import Batch, Metrics
from floq_tf._src.learning.update import polyak_update

Gradients = dict[str, tf.Tensor]


def update(model: Model, batch: Batch, noise: Noise) -> Metrics:
    """Every loss reads the weights from before it. Between its turns the policy's metrics are 0."""
    features, policy = Features(model.encoders, batch), model.settings.policy
    is_turn = (model.updates + 1) % policy.update_interval == 0
    metrics: Metrics = {}
    if model.critic:
        critic_gradients, metrics = gradients(model, "critic", features, noise)
    if "policy" in model.optimizers:
        metrics |= _update_policy(model, features, noise, is_turn)
    if model.critic:
        _apply(model, "critic", critic_gradients, is_turn if policy.delays_as_rebrac else True)
    model.updates.assign_add(1)
    return metrics


def gradients(
    model: Model, role: str, features: Features, noise: Noise
) -> tuple[Gradients, Metrics]:
    """Of one part's loss, with respect to that part's weights alone."""
    features.encode_again(role)
    with tf.GradientTape() as tape:
        loss, metrics = losses.of(model, role, features, noise)
    weights = model.optimizers[role].weights
    found = tape.gradient(loss, {name: weight.value for name, weight in weights.items()})
    if unreached := [name for name, gradient in found.items() if gradient is None]:
        raise InputError(
            f"No loss reaches the weight {unreached[0]}. If its network is a target, list it "
            "in `targets`. If it is meant to stay as it is, set its `trainable` to False."
        )
    return found, metrics


def _update_policy(model: Model, features: Features, noise: Noise, is_turn: tf.Tensor) -> Metrics:
    logged: Metrics = {}

    def learn() -> Metrics:
        policy_gradients, metrics = gradients(model, "policy", features, noise)
        _apply(model, "policy", policy_gradients)
        logged.update(metrics)
        return {name: tf.cast(value, tf.float32) for name, value in metrics.items()}

    def wait() -> Metrics:
        model.optimizers["policy"].wait()
        return {name: tf.zeros([], tf.float32) for name in logged}

    if model.settings.policy.update_interval == 1:
        return learn()
    return tf.cond(is_turn, learn, wait)  # Only the branch that is taken runs.


def _apply(
    model: Model, role: str, gradients: Gradients, moves_targets: tf.Tensor | bool = True
) -> None:
    if limit := model.settings.max_gradient_norm:
        clipped, _ = tf.clip_by_global_norm(list(gradients.values()), limit)
        gradients = dict(zip(gradients, clipped, strict=True))
    rate = model.settings.target_rate * tf.cast(moves_targets, tf.float32)
    for target, online in model.targets[role]:
        polyak_update(target.weights, online.weights, rate)
    model.optimizers[role].apply(gradients)
