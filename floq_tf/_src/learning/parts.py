"""What critics and policies have in common: settings that describe, and the module they build."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import keras
import tensorflow as tf

from floq_tf._src.base.settings import CountOrZero, Settings, Widths
from floq_tf._src.base.summaries import Report

Metrics = dict[str, tf.Tensor]
Signature = Callable[..., dict[str, tf.Tensor]]
"""A function to export. The names of its arguments and outputs say what they are."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """What a part must know to build itself, in the agent's units."""

    observation_size: int
    action_size: int  # Of a whole chunk.
    chunk_length: int
    reward_min: float
    reward_max: float
    discount: float  # Per environment step.
    seed: int  # For the first weights.
    critic: Any = None  # The critic's settings, for a policy with a critic of its own.
    q_is_climbed: bool = True  # Whether a policy may follow the gradient of `CriticModule.q`.

    def value_range(self, reward_margin: float = 0.0) -> tuple[float, float]:
        low, high = self.reward_min - reward_margin, self.reward_max + reward_margin
        return low / (1 - self.discount), high / (1 - self.discount)


class Batch(NamedTuple):
    """Transitions in the agent's units. With chunks, an action is h actions in a row."""

    observations: tf.Tensor  # [B, O]
    actions: tf.Tensor  # [B, A], in [-1, 1]
    taken: tf.Tensor  # [B, A], 0 where a chunk outlasts its episode: nothing to imitate there
    rewards: tf.Tensor  # [B]
    discounts: tf.Tensor  # [B], 0 where the task ended
    next_observations: tf.Tensor  # [B, O]
    next_actions: tf.Tensor  # [B, A], what the data did next
    has_next_action: tf.Tensor  # [B], 0 where the episode holds no next action
    floors: tf.Tensor  # [B], the least that a TD target may be

    @property
    def size(self) -> int:
        return self.rewards.shape[0]

    def repeat(self, times: int) -> "Batch":
        """Each row `times` times in succession."""
        return Batch(*(repeat_rows(field, times) for field in self))


class Part(Settings, abstract=True):
    hidden: Widths = (512, 512, 512, 512)
    residual_blocks: CountOrZero = 0  # If set, `hidden` describes one block.


P = TypeVar("P", bound=Part)


class Module(Generic[P]):
    """A part with its networks, complete once it is constructed.

    Each Keras layer or variable among its attributes is saved, and trained unless it is a target.
    """

    def __init__(self, settings: P, problem: Problem):
        self.settings, self.problem = settings, problem

    @property
    def num_steps(self) -> int | None:
        """The steps that it iterates in training, which callers may vary. None if it does not."""
        return getattr(self.settings, "num_steps", None)

    def targets(self) -> Sequence[tuple[keras.Layer, keras.Layer]]:
        """(slow copy, the network that it follows)."""
        return []

    def signatures(self) -> Sequence[Signature]:
        """To export, beside those that every critic or policy has."""
        return []

    def diagnostics(self, batch: Batch) -> Report:
        """To log at each evaluation. The batch is the same every time."""
        return Report()


def repeat_rows(x: Any, times: int | tf.Tensor) -> Any:
    """[B, ...] -> [B * times, ...]. Unlike tf.repeat, it keeps the static shape."""
    if isinstance(x, dict):
        return {view: repeat_rows(features, times) for view, features in x.items()}
    tiled = tf.tile(x[:, None], [1, times] + [1] * (x.shape.rank - 1))
    return tf.reshape(tiled, [-1, *x.shape[1:]])
