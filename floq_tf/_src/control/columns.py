"""A log's columns by their names, with what the user has said of them."""

from collections.abc import Sequence

import numpy as np

from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tasks.plant import Plant
from floq_tf._src.utils import layouts, typos
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.spec import Spec, Transition

_STILL = 0.8  # A set point keeps its value in at least this share of the steps.
_FOLLOWS = 0.3  # The least slope of a column against its set point.


class Columns:
    """`Plant`, as arrays.

    Attributes:
      is_set_point: [O] of bool.
      signs: [A, O], with 0 where none is stated.
      limits: [2, O], infinite where there is none.
      travel: [A], the same.
    """

    def __init__(self, spec: Spec, plant: Plant, data: Transition):
        self.observations = layouts.column_names(
            "observations", spec.observation_layout, spec.observation_size
        )
        self.actions = layouts.column_names("actions", spec.action_layout, spec.action_size)

        named = (plant.set_points,) if isinstance(plant.set_points, str) else plant.set_points
        self.is_set_point = _followed(data) & (named is None)
        self.is_set_point[[_index(x, self.observations, "set_points") for x in named or ()]] = True

        self.signs = np.zeros((len(self.actions), len(self.observations)))
        for action, effects in (plant.signs or {}).items():
            for name, sign in effects.items():
                row = self.signs[_index(action, self.actions, "signs")]
                row[_index(name, self.observations, "signs")] = sign

        self.limits = np.tile([[-np.inf], [np.inf]], len(self.observations))
        for name, (low, high) in (plant.limits or {}).items():
            low, high = -np.inf if low is None else low, np.inf if high is None else high
            if low >= high:
                raise InputError(f"Plant.limits must give the lowest {name} and then the highest.")
            self.limits[:, _index(name, self.observations, "limits")] = low, high

        self.travel = np.full(len(self.actions), np.inf)
        for name, budget in (plant.travel or {}).items():
            self.travel[_index(name, self.actions, "travel")] = budget

    @property
    def set_points(self) -> list[str]:
        return [self.observations[i] for i in np.flatnonzero(self.is_set_point)]

    def contradiction(self, responses: np.ndarray) -> str | None:
        """Says so if a model's step `responses` [steps, A, O] do not have the stated signs."""
        for action, column in np.argwhere((self.signs != 0) & (self.signs * responses[-1] <= 0)):
            verb = "raise" if self.signs[action, column] > 0 else "lower"
            return (
                f"in the learned model, {self.actions[action]} does not {verb} "
                f"{self.observations[column]}, as Plant.signs says that it does"
            )
        return None

    def breaches(self, observations: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        """For each limited column, the weighted share of `observations` [..., O] beyond a limit."""
        beyond = (observations < self.limits[0]) | (observations > self.limits[1])
        return {
            self.observations[i]: float(np.average(beyond[..., i], weights=weights))
            for i in np.flatnonzero(np.isfinite(self.limits).any(axis=0))
        }


def _followed(data: Transition) -> np.ndarray:
    """[O]: the columns that seldom change, and near which a column that often does then lies."""
    values = data.observations[:: len(data.ends) // 20_000 + 1].astype(float)
    is_still = (data.next_observations == data.observations).mean(axis=0) >= _STILL
    found = np.zeros_like(is_still)
    for i in np.flatnonzero(is_still & (values.std(axis=0) > 0)):
        own, others = values[:, [i]], values[:, ~is_still]
        slopes = ((own - own.mean()) * others).mean(axis=0) / own.var()
        is_near = np.abs(others.mean(axis=0) - own.mean()) < own.std()
        found[i] = (is_near & (slopes > _FOLLOWS) & (slopes < 2 - _FOLLOWS)).any()
    return found


def _index(name: str, names: Sequence[str], setting: str) -> int:
    if name not in names:
        raise InputError(
            f"Plant.{setting} names {name!r}, where it takes one of {listed(names, 30)}."
            + typos.suggestion(name, names)
        )
    return names.index(name)
