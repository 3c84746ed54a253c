"""The shapes of the data that flows between datasets, environments and agents."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from floq_tf._src.utils.images import Cameras

Layout = list[tuple[str, int]]
"""The keys of a dict, or the columns of a table, with their widths, in the order of joining."""


class Transition(NamedTuple):
    """Float32 arrays or tensors in the environment's units, with any leading dimensions."""

    observations: Any  # [..., O]
    actions: Any  # [..., A]
    rewards: Any
    masks: Any  # 0 where the task ended. A time limit keeps 1.
    next_observations: Any  # [..., O]
    ends: Any  # 1 on the last transition of an episode, whatever ended it.

    @classmethod
    def shapes(cls, observation_size: int, action_size: int) -> "Transition":
        return cls((observation_size,), (action_size,), (), (), (observation_size,), ())


@dataclasses.dataclass(frozen=True)
class Spec:
    """What an agent must know of its task and data. Saved with the run."""

    observation_mean: list[float]
    observation_std: list[float]
    action_low: list[float]
    action_high: list[float]
    reward_min: float
    reward_max: float
    observation_layout: Layout | None = None
    env_name: str | None = None
    observation_scale: list[float] | None = None  # To normalise by. With None, the deviation.
    action_layout: Layout | None = None
    camera_layout: Cameras | None = None  # The fields above describe the rest of an observation.
    sparse_rewards: bool = False  # It learned from -1 until the task ends, not the task's rewards.
    observation_low: list[float] | None = None  # The data's range, without outliers.
    observation_high: list[float] | None = None
    action_levels: list[list[float] | None] | None = None  # Of each action that has only a few.
    median_actions: list[float] | None = None
    largest_action_change: list[float] | None = None  # In one step.
    change_scale: list[float] | None = None  # Of one step's changes in observations, then actions.
    reference_returns: list[float] | None = None  # Those that score 0 and 100.

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Spec":
        """From its fields, in which JSON has made lists of the pairs."""
        layouts = [name for name in fields if name.endswith("_layout") and fields[name]]
        pairs: dict[str, Any] = {name: list(map(tuple, fields[name])) for name in layouts}
        return cls(**fields | pairs)

    def holding_rewards(self, low: float, high: float) -> "Spec":
        """With a range of rewards that is wide enough for these too."""
        low, high = min(self.reward_min, float(low)), max(self.reward_max, float(high))
        return dataclasses.replace(self, reward_min=low, reward_max=high)

    def observation_limits(self) -> np.ndarray | None:
        """[2, O]. What lies beyond is far from the data: by over half the width of its range."""
        if not (self.observation_low and self.observation_high):
            return None
        bounds = np.array([self.observation_low, self.observation_high])
        margin = np.maximum(np.ptp(bounds, axis=0) / 2, 0.01 * np.abs(bounds).max(axis=0) + 1e-6)
        return np.array([bounds[0] - margin, bounds[1] + margin], np.float32)

    @property
    def observation_size(self) -> int:
        return len(self.observation_mean)

    @property
    def observation_shapes(self) -> list[Sequence[int]]:
        """Of one step's vector, and then of each camera's frame."""
        return [(self.observation_size,), *(shape for _, shape in self.camera_layout or ())]

    @property
    def action_size(self) -> int:
        return len(self.action_low)
