"""What critics and policies have in common: their settings, their problem and their batches."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from floq_tf._src.models.networks.base import CustomNetwork, Network
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.utils.keras_objects import NetworkSetting
from floq_tf._src.utils.settings import CountOrZero, Settings, Widths

Metrics = dict[str, tf.Tensor]
Signature = Callable[..., dict[str, tf.Tensor]]
"""A function to export. The names of its arguments and outputs say what they are."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """What a part must know to build itself, in the agent's units.

    Args:
      observation_size: O, the numbers of an observation, with the features of any images.
      action_size: A, the numbers of an action, or of a whole chunk.
      chunk_length: the environment's steps in one action.
      reward_min: the lowest reward, after scaling and shifting. It is at most 0.
      reward_max: the highest reward. It is at least 0.
      discount: gamma, for one step of the environment.
      seed: for the first weights.
      critic: the critic's settings, for a policy with a critic of its own.
      needs_q_gradient: whether the policy may follow the gradient of `CriticModule.q`.
      risk: `Agent.risk`, the share of the worst returns whose mean `CriticModule.q` is.

    >>> extend.Problem(3, 2, 1, reward_min=-1, reward_max=0, discount=0.5, seed=0).value_range()
    (-2.0, 0.0)
    """

    observation_size: int
    action_size: int
    chunk_length: int
    reward_min: float
    reward_max: float
    discount: float
    seed: int
    critic: Any = None
    needs_q_gradient: bool = True
    risk: float = 1.0

    def value_range(self, reward_margin: float = 0.0) -> tuple[float, float]:
        """The lowest and the highest Q, if rewards lie within `reward_margin` of their range."""
        low, high = self.reward_min - reward_margin, self.reward_max + reward_margin
        return low / (1 - self.discount), high / (1 - self.discount)


class Batch(NamedTuple):
    """B transitions in the agent's units. With chunks, an action is h actions in a row.

    Args:
      observations: [B, O], normalised and with any images encoded.
      actions: [B, A], in [-1, 1].
      taken: [B, A], 0 where a chunk outlasts its episode, so that there is nothing to imitate.
      rewards: [B], the discounted sum over the n steps of the transition.
      discounts: [B], gamma to the power of n, or 0 where the task ended.
      next_observations: [B, O], n steps later.
      next_actions: [B, A], what the data did next.
      has_next_action: [B], 0 where the episode holds no next action.
      floors: [B], the least that a TD target may be.

    >>> rows, numbers = tf.zeros([4, 2]), tf.zeros([4])
    >>> batch = extend.Batch(rows, rows, rows, numbers, numbers, rows, rows, numbers, numbers)
    >>> batch.repeat(3).size
    12
    """

    observations: tf.Tensor
    actions: tf.Tensor
    taken: tf.Tensor
    rewards: tf.Tensor
    discounts: tf.Tensor
    next_observations: tf.Tensor
    next_actions: tf.Tensor
    has_next_action: tf.Tensor
    floors: tf.Tensor

    @property
    def size(self) -> int:
        """B."""
        return self.rewards.shape[0]

    def repeat(self, times: int) -> "Batch":
        """Each row `times` times in succession."""
        return Batch(*(repeat_rows(field, times) for field in self))


class Part(Settings, abstract=True):
    """The settings of a critic or a policy.

    Args:
      hidden: the widths of the hidden layers.
      residual_blocks: if set, one hidden layer is followed by this many blocks of the widths
        `hidden`, each of which is added to its input.
      network: a Keras model whose architecture replaces those layers, or a function that makes
        one from the widths of its input and output. Each member is a copy with new weights, and is
        called without dropout or batch statistics. See docs/keras.md#your-own-network.
    """

    hidden: Widths = (512, 512, 512, 512)
    residual_blocks: CountOrZero = 0
    network: NetworkSetting = None

    def make_network(
        self,
        name: str,
        inputs: int,
        outputs: int,
        layer_norm: bool = False,
        output_gain: float = 1.0,
        **options: Any,
    ) -> Network:
        """As these settings describe it. `options` are an MLP's `seed`, `members` and range."""
        if self.network:
            return CustomNetwork(self.network, name, inputs, outputs, **options)
        return MLP(
            name, inputs, self.hidden, outputs, residual_blocks=self.residual_blocks,
            layer_norm=layer_norm, output_gain=output_gain, **options,
        )  # fmt: skip


def repeat_rows(x: Any, times: int | tf.Tensor) -> Any:
    """[B, ...] -> [B * times, ...]. Unlike tf.repeat, it keeps the static shape."""
    if isinstance(x, dict):
        return {view: repeat_rows(features, times) for view, features in x.items()}
    tiled = tf.tile(x[:, None], [1, times] + [1] * (x.shape.rank - 1))
    return tf.reshape(tiled, [-1, *x.shape[1:]])
