"""What is logged of a batch beside the losses: see docs/metrics.md."""

import tensorflow as tf

from floq_tf._src.models.critic import CriticModule
from floq_tf._src.models.parts import Batch, Metrics
from floq_tf._src.models.policy import PolicyModule
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.noise import Noise


def of_policy(policy: PolicyModule, batch: Batch, noise: Noise) -> Metrics:
    actions = policy.act(batch.observations, noise.normal("policy", batch.actions.shape))
    errors = batch.taken * (actions - batch.actions)
    return {"policy/action_error": tf.reduce_mean(tf.square(errors))}


def of_critic(critic: CriticModule, batch: Batch) -> Metrics:
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(batch.actions)
        members = tf.unstack(critic.q(batch.observations, batch.actions))
    if members[0].shape != [batch.size]:
        shape = [len(members), *members[0].shape]
        raise InputError(f"{type(critic).__name__}.q must give [members, batch], not {shape}.")
    action_gradients = [tape.gradient(member, batch.actions) for member in members]  # [E, B, A]
    if action_gradients[0] is None:
        raise InputError(f"{type(critic).__name__}.q has no gradient for the policy to follow.")
    values = critic.values(batch.observations, batch.actions, critic.num_steps or 1)
    q = tf.reduce_mean(values, axis=[0, 2])
    mean = tf.reduce_mean(action_gradients, axis=0)
    return {
        "critic/q": tf.reduce_mean(q),
        "critic/q_min": tf.reduce_min(q),
        "critic/q_max": tf.reduce_max(q),
        "critic/q_spread": tf.reduce_mean(tf.math.reduce_std(tf.reduce_mean(values, 0), 1)),
        "critic/slope": tf.reduce_mean(tf.norm(mean, axis=-1)),
        "critic/slope_noise": tf.reduce_mean(tf.norm(tf.stack(action_gradients) - mean, axis=-1)),
    }
