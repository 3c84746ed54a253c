"""The equations of Algorithm 1 (Agrawalla et al., arXiv 2509.06863), in the paper's order.

critics/flow.py calls steps 1 to 3, policies/flow.py steps 4 and 5, and `Model.train_step` step 6.
Every function is given its noise, and every loss reads the weights from before the update.

Shapes: B transitions, E ensemble members, m noise samples, A action dimensions.
"""

from collections.abc import Sequence
from typing import Literal

import keras
import tensorflow as tf

from floq_tf._src.models.flows import Velocity

Aggregation = Literal["mean", "min", "pessimistic"]


def aggregate(members: tf.Tensor, how: Aggregation) -> tf.Tensor:
    """[E, ...] -> [...]."""
    if how == "pessimistic":  # DSRL's.
        return tf.reduce_mean(members, axis=0) - tf.math.reduce_std(members, axis=0) / 2
    return {"mean": tf.reduce_mean, "min": tf.reduce_min}[how](members, axis=0)


def td_target(
    rewards: tf.Tensor, discounts: tf.Tensor, next_q: tf.Tensor, floors: tf.Tensor
) -> tf.Tensor:
    """Step 1. y = r + discount * mask * the mean of m target flows at (s', a').

    Args:
      rewards: [B].
      discounts: [B], with the mask in them.
      next_q: [B, m], aggregated over members.
      floors: [B], the least that y may be. Without `Agent.return_floor` or `Agent.floor_steps`
        they are -inf.

    Returns:
      y [B], without a gradient.

    >>> extend.td_target(-1.0, 0.5, tf.constant([[-2.0, -6.0]]), floors=-np.inf).numpy().tolist()
    [-3.0]
    """
    y = rewards + discounts * tf.reduce_mean(next_q, axis=1)
    return tf.stop_gradient(tf.where(y < floors, floors, y))  # Unlike a maximum, it keeps a NaN.


def flow_matching_loss(
    velocity: Velocity, start: tf.Tensor, end: tf.Tensor, t: tf.Tensor, weights: tf.Tensor = 1.0
) -> tf.Tensor:
    """Steps 2 and 4. On the straight line from start to end, the velocity is end - start.

    The critic flows from uniform noise to y, and the flow policy from Gaussian noise to the
    data's action. start, end: [N, D]. t: [N, 1]. The errors are multiplied by `weights`,
    which are 0 where `end` is only padding.
    """
    interpolant = (1 - t) * start + t * end
    return mean_squared_error(weights * velocity(interpolant, t), weights * (end - start))


def distillation_loss(distilled_q: tf.Tensor, flow_q: tf.Tensor) -> tf.Tensor:
    """Step 3. A plain network [E, B] learns the mean of the online flows [E, B, m].

    The policy maximises that network, so nothing is differentiated through an integration.
    """
    return mean_squared_error(distilled_q, tf.reduce_mean(flow_q, axis=[0, 2]))


def one_step_losses(
    actions: tf.Tensor, flow_actions: tf.Tensor, q: tf.Tensor, normalize_q: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """Step 5. Stay near the flow policy (to be weighted by alpha), and maximise Q.

    actions (unclipped), flow_actions: [B, A], from the same noise. q, at the clipped actions: [B].
    """
    return mean_squared_error(actions, flow_actions), q_loss(q, normalize_q)


def polyak_update(
    pairs: Sequence[tuple[keras.Layer, keras.Layer]], rate: float | tf.Tensor
) -> None:
    """Step 6, just before Adam: each target network follows the weights that the losses read."""
    for target, online in pairs:
        for old, new in zip(target.weights, online.weights, strict=True):
            old.assign(rate * new.value + (1 - rate) * old.value)


def q_loss(q: tf.Tensor, normalize: bool) -> tf.Tensor:
    scale = tf.stop_gradient(tf.maximum(tf.reduce_mean(tf.abs(q)), 1e-12)) if normalize else 1.0
    return -tf.reduce_mean(q) / scale


def mean_squared_error(prediction: tf.Tensor, target: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.square(prediction - tf.stop_gradient(target)))
