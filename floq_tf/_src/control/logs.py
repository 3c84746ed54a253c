"""The logs that policies are judged on, and the incumbent's segments of them."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from floq_tf._src.control import behavior
from floq_tf._src.control.columns import Columns
from floq_tf._src.control.evidence import Evidence
from floq_tf._src.data.tasks import actuators, column_order, inspection
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.data.tasks.histories import Histories
from floq_tf._src.data.tasks.plant import Plant
from floq_tf._src.models.model import Model
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.spec import Transition

FEWEST_SEGMENTS = 5
_ENOUGH_SEGMENTS = 20  # With fewer episodes, long ones are cut.
_HORIZONS = 3  # The length of a segment, in units of 1 / (1 - discount).


class Logs:
    """A segment is an episode, or a piece of one that is long or not all the incumbent's.

    `behavior` is the incumbent's, and `segments` numbers the segment of every row. `evidence` is
    None where all the actions' variation counts.
    """

    def __init__(self, parts: Sequence[Dataset], model: Model, plant: Plant | None = None):
        refuse_images(model)
        parts = [copy.copy(part) for part in parts]  # Arranging must leave the caller's as it is.
        for part in parts:
            column_order.arrange(part, model.spec)
            part.unscale_actions(model.spec.action_low, model.spec.action_high)
        inspection.check_data(model.spec, parts)
        inspection.check_actions(model.spec, parts)
        inspection.check_chunks(parts[0], model.settings.chunk_length)
        columns = zip(*(part.transitions() for part in parts), strict=True)
        self.data = data = Transition(*map(np.concatenate, columns))
        self.discount, self.incumbent = model.settings.discount, parts[0].incumbent
        self.columns = Columns(model.spec, plant := plant or Plant(), data)
        is_trusted = is_unconfounded(plant, parts[0], model.spec.env_name)
        self.evidence = None if is_trusted else Evidence(parts, data, self.columns)
        self.exploration = float(actuators.exploration(parts[0]).min())
        first_actions = model.spec.median_actions or np.median(data.actions, axis=0)
        self.histories = Histories(
            data, np.asarray(first_actions, np.float32), model.actuators.max_change
        )

        self._horizon = math.ceil(round(1 / (1 - self.discount), 6))
        is_incumbent = self._undisturbed(
            np.concatenate([x.incumbent_rows() & ~x.test_rows() for x in parts])
        )
        ends = self._cut((data.ends == 1) | np.diff(is_incumbent, append=False))
        self.segments = np.cumsum(ends) - ends
        rows = np.flatnonzero(is_incumbent)
        if not len(rows):
            raise InputError(
                f"No transition of {parts[0].name} is the incumbent's: see Task.incumbent and "
                "Task.test_moves. If all actions were random, set Plant.unconfounded instead."
            )
        own = Transition((), (), data.rewards[rows], data.masks[rows], (), ends[rows])
        found = behavior.of(own, self.discount, model.settings.chunk_length)
        self.behavior = found._replace(first_rows=rows[found.first_rows])
        within = ~ends[rows] & (rows + 1 < len(ends))
        moves = np.abs(data.actions[rows[within] + 1] - data.actions[rows[within]])
        self.action_travel = moves.sum(axis=0, dtype=float) / max(len(moves), 1)

    @property
    def loss(self) -> float:
        """How far the incumbent's return lies below the highest logged reward at every step."""
        weight = (1 - self.discount ** (self.behavior.horizon or math.inf)) / (1 - self.discount)
        return float(weight * self.data.rewards.max() - self.behavior.values.mean())

    def seen(self, model: Model, histories: np.ndarray) -> np.ndarray:
        """What the agent takes, of histories [..., length, O + A] that are long enough."""
        if not model.stacking.first_actions:
            return histories[..., -1, : model.spec.observation_size]
        return histories[..., -model.stacking.vector :, :].reshape(*histories.shape[:-2], -1)

    def _undisturbed(self, is_incumbent: np.ndarray) -> np.ndarray:
        """Without the rows in which it recovers from someone else's control, if enough are left.

        A policy that only recovers sooner would otherwise pass for a better one.
        """
        rows = np.arange(len(is_incumbent))
        others = np.maximum.accumulate(np.where(is_incumbent, -1, rows))
        kept = is_incumbent & (
            (others < self.histories.first_rows) | (rows - others > self._horizon)
        )
        kept = kept if kept.sum() >= is_incumbent.sum() / 4 else is_incumbent
        if self.evidence:  # A slow loop takes longer. Its first row is kept, so that one is left.
            kept = kept & (~self.evidence.is_upset() | (rows == kept.argmax()))
        return kept

    def _cut(self, ends: np.ndarray) -> np.ndarray:
        """With more ends where the log hardly ever stops."""
        if np.count_nonzero(self.data.ends) >= _ENOUGH_SEGMENTS and not self.incumbent:
            return ends
        length = np.clip(len(ends) // _ENOUGH_SEGMENTS, self._horizon, _HORIZONS * self._horizon)
        rows = np.arange(len(ends))
        ages = rows - np.maximum.accumulate(rows * np.roll(ends, 1))
        return ends | (ages % length == length - 1)


def is_unconfounded(plant: Plant, data: Dataset, env_name: str | None) -> bool:
    """As declared, or else where a simulator made the data, since its policy saw no more."""
    if plant.unconfounded is None:
        return bool(data.env_name or (env_name and data.is_simulated))
    return plant.unconfounded


def refuse_images(model: Model) -> None:
    if model.spec.camera_layout:
        raise InputError("Estimates take vectors only: pixels do not show which states are alike.")
