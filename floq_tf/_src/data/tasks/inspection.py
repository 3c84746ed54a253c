"""Checks that data fits its environment, and measures what an agent must know of it."""

import logging
from typing import Any

import numpy as np

from floq_tf._src.data.tables.load_report import listed
from floq_tf._src.data.tasks import actuators, outliers
from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.envs.make import Env
from floq_tf._src.utils import images, layouts
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.settings import Finite
from floq_tf._src.utils.spec import Spec

log = logging.getLogger(__name__)

Bounds = Finite | tuple[Finite, ...] | None
"""One number for all action dimensions, or one each."""

ACTION_SLACK = 0.1  # Of the bounds' width. Exploration noise is often logged before clipping.
_PIECE = 2**16
_FAR_WIDER = 20  # Than the data's actions. Scaled by such bounds, they would all look alike.
_CODES = 999, 9999, 99999, 999999, 32767, 32768, 65535  # That loggers write for a missing value.


def inspect(
    parts: list[Dataset], env: Env | None, env_name: str | None, low: Bounds, high: Bounds
) -> Spec:
    """`parts` is the training data, and then the validation data if there is some."""
    training = parts[0]
    layout = training.layout
    if (
        env
        and env.seen_as(layout, training.cameras, env.history).layout
        and (not layout or layouts.is_plain(layout))
    ):
        layout = env.layout
    action_low, action_high = _action_bounds(parts, env, low, high)
    for role, values in ("observations", training.vectors), ("rewards", training.rewards[:, None]):
        if place := _missing_value(training, values):
            training.report.warn(
                f"{role!r} is {place}, and is learned from as it is. If it stands for a missing "
                "value, empty those cells, and set Task.drop_incomplete = True."
            )
    # Outliers stay in the data. They only do not decide the scale of the networks' inputs.
    is_logged = not training.is_simulated
    found = (outliers.find if is_logged else outliers.Outliers.none)(training.vectors)
    mean, std = outliers.mean_and_std(training.vectors, found)
    spec = Spec(
        observation_mean=mean.tolist(),
        observation_std=std.tolist(),
        action_low=action_low.tolist(),
        action_high=action_high.tolist(),
        reward_min=float(training.rewards.min()),
        reward_max=float(training.rewards.max()),
        observation_layout=layout,
        env_name=env_name,
        observation_scale=_scale(training, mean, std).tolist(),
        action_layout=training.action_layout,
        camera_layout=training.cameras,
        observation_low=found.low.tolist(),
        observation_high=found.high.tolist(),
        action_levels=_action_levels(training, env, low, high),
        median_actions=np.quantile(training.actions[:_PIECE], 0.5, 0, method="lower").tolist(),
        largest_action_change=outliers.find(actuators.changes(training)).high.tolist(),
        change_scale=_change_scale(training).tolist(),
        reference_returns=training.reference_returns,
    )
    check_data(spec, parts)
    check_actions(spec, parts)
    return spec


def check_bounds(spec: Spec, low: Bounds, high: Bounds) -> None:
    for side, given, kept in (("low", low, spec.action_low), ("high", high, spec.action_high)):
        if given is not None and (
            np.size(given) not in (1, len(kept)) or not np.allclose(given, kept)
        ):
            raise InputError(f"action_{side} = {given}, but the agent was trained with {kept}.")


def check_data(spec: Spec, parts: list[Dataset]) -> None:
    for part in parts:
        if part.cameras != spec.camera_layout:
            has, takes = map(images.described, (part.cameras, spec.camera_layout))
            part.report.fail(f"the observations have {has}, but the agent takes {takes}.")
        sizes = spec.observation_size, spec.action_size
        _check_fit(part, *sizes, (spec.observation_layout, spec.action_layout), "the agent")


def check_actions(spec: Spec, parts: list[Dataset]) -> None:
    low, high = np.array(spec.action_low), np.array(spec.action_high)
    slack = ACTION_SLACK * (high - low) + 1e-6
    for part in parts:
        if (part.actions.min(0) < low - slack).any() or (part.actions.max(0) > high + slack).any():
            row, i = np.argwhere((part.actions < low - slack) | (part.actions > high + slack))[0]
            part.report.fail(
                f"'actions' is {part.actions[row, i]:g} in {part.place(row)}, column {i}, well "
                f"outside the bounds [{low[i]:g}, {high[i]:g}]. Actions must be in the "
                "environment's own units."
            )


def check_chunks(data: Dataset, length: int) -> None:
    last = np.flatnonzero(data.ends)
    lengths = np.diff(last, prepend=-1)
    if lengths.max() < length:
        raise InputError(
            f"Agent.chunk_length = {length}, but the longest episode of {data.name} has "
            f"{lengths.max()} steps. Chunks need rows in time order."
        )
    cut_short = np.minimum(lengths[data.masks[last] == 1], length - 1).sum() / len(data)
    if cut_short > 0.5:  # Replay avoids them with eight tries.
        log.warning(
            "Time limits cut %.0f%% of the chunks short, so some targets look fewer steps ahead. "
            "Lower Agent.chunk_length.", 100 * cut_short,
        )  # fmt: skip


def warn_of_faster_actions(data: Dataset, max_change: np.ndarray) -> None:
    too_fast = (actuators.changes(data) > 1.001 * max_change).mean(axis=0)
    if too_fast.max() > 0.01:
        log.warning(
            "In %.0f%% of its steps, the data moves action %d by more than "
            "Agent.max_action_change. The agent will be slower than the data there.",
            100 * too_fast.max(), too_fast.argmax(),
        )  # fmt: skip


def warn_about_scale(
    spec: Spec, normalized: bool, reward_scale: float, reward_shift: float
) -> None:
    mean, std = np.abs(spec.observation_mean), np.array(spec.observation_std)
    if len(std) and not normalized and ((mean + std).max() > 100 or 0 < std.max() < 0.01):
        log.warning(
            "Observations are far from unit scale (means up to %.3g, deviations up to %.3g). "
            "Consider Agent.normalize_observations = True.", mean.max(), std.max(),
        )  # fmt: skip
    size = max(abs(reward_scale * r + reward_shift) for r in (spec.reward_min, spec.reward_max))
    if size > 100 or 0 < size < 0.05:
        log.warning(
            "Rewards reach %.3g in size, and floq's defaults suit 1 to 20. Consider "
            "Agent.reward_scale = %.1g.", size, reward_scale / size,
        )  # fmt: skip
    if spec.reward_min == spec.reward_max != 0:
        log.warning(
            "Every reward is %g: only the ends of tasks tell actions apart.", spec.reward_min
        )


def _check_fit(part: Dataset, seen: int, actions: int, wanted: tuple, owner: str) -> None:
    own = {"observations": part.layout, "actions": part.action_layout}
    for (key, layout), other in zip(own.items(), wanted, strict=True):
        if not layouts.agree(layout, other):
            ours, theirs = (
                listed(f"{k}: {width}" for k, width in x or ()) for x in (layout, other)
            )
            part.report.fail(f"{key!r} has the keys and widths {ours}, but {owner} has {theirs}.")
    for key, array, expected in (
        ("observations", part.vectors, seen),
        ("actions", part.actions, actions),
    ):
        if (width := array.shape[1]) != expected:
            raise InputError(
                f"In {part.name}: {key!r} has width {width} from row 0, {owner} {expected}."
            )


def _action_bounds(
    parts: list[Dataset], env: Env | None, low: Bounds, high: Bounds
) -> tuple[np.ndarray, np.ndarray]:
    """Each bound from the first source that has it: the settings, the environment, the data."""
    if env:
        for part in parts:
            _check_fit(
                part, env.observation_size, env.action_size, (env.layout, None), "the environment"
            )
            own, wanted = part.action_layout or [], env.action_layout or []
            if own != wanted and sorted(own) == sorted(wanted):
                part.report.fail(
                    f"list the actions in the environment's order: {list(dict(wanted))}."
                )
        _warn_of_another_environment(parts[0], env)
    elif (low is None or high is None) and actuators.are_one_hot(parts[0].actions):
        parts[0].report.fail(
            "'actions' looks discrete from row 0 on, with one column for each choice. Log the "
            "number of the choice in one column, as actions.argmax(axis=1) gives it. If values in "
            "between make sense, set Task.action_low and Task.action_high."
        )
    size = parts[0].actions.shape[1]
    offered = np.tile([[-np.inf], [np.inf]], size)
    if env:
        box: Any = env.action_space
        offered = np.array([box.low, box.high], np.float64)
        used, width = np.ptp(parts[0].actions, axis=0), np.ptp(offered, axis=0)
        is_far_wider = (width > _FAR_WIDER * used) & (used > 0) & ~env.is_whole & np.isfinite(width)
        offered = np.where(is_far_wider, [[-np.inf], [np.inf]], offered)
    bounds, sources = [], set()
    for i, (side, given) in enumerate([("low", low), ("high", high)]):
        if given is not None:
            if np.size(given) not in (1, size):
                raise InputError(
                    f"Task.action_{side} has {np.size(given)} values for {size} actions."
                )
            bound, source = np.broadcast_to(given, size), "the settings"
        elif np.isfinite(offered[i]).all():
            bound, source = offered[i], "the environment"
        else:
            logged = _logged_range(parts)[i]
            bound, source = np.where(np.isfinite(offered[i]), offered[i], logged), "the data"
        bounds.append(np.asarray(bound, np.float32))
        sources.add(source)
    if (bounds[0] > bounds[1]).any():
        raise InputError(f"Task.action_low {bounds[0]} is above Task.action_high {bounds[1]}.")
    log.info("Action bounds, from %s: %s to %s", " and ".join(sorted(sources)), *bounds)
    return bounds[0], bounds[1]


def _logged_range(parts: list[Dataset]) -> np.ndarray:
    """[2, A]. A rare large action counts like any other."""
    for part in parts:
        if place := _missing_value(part, part.actions):
            part.report.fail(
                f"'actions' is {place}, which may stand for a missing value. Then empty those "
                "cells, and set Task.drop_incomplete = True. If it is real, set Task.action_low "
                "and Task.action_high."
            )
    extremes = np.vstack([[part.actions.min(axis=0), part.actions.max(axis=0)] for part in parts])
    return np.array([extremes.min(axis=0), extremes.max(axis=0)], np.float64)


def _missing_value(data: Dataset, values: np.ndarray) -> str | None:
    """Where a usual code for one lies far from all else in its column."""
    if data.is_simulated:
        return None
    found = outliers.find(values)
    odd = values[found.rows]
    is_code = np.isin(np.abs(odd), _CODES) & ((odd < found.low) | (odd > found.high))
    for row, i in np.argwhere(is_code)[:1]:
        return f"{odd[row, i]:g} in {data.place(found.rows[row])}, column {i}"
    return None


def _warn_of_another_environment(data: Dataset, env: Env) -> None:
    if data.env_name and (spec := env.unwrapped.spec) and spec.id != data.env_name:
        data.report.warn(f"the data came from {data.env_name}, but the environment is {spec.id}.")
    box: Any = env.action_space
    if (
        0.9 < np.abs(data.actions[:_PIECE]).max() <= 1
        and box.is_bounded()
        and box.high.max() >= 1.5
    ):
        data.report.warn(
            f"the actions fill [-1, 1], but the environment's reach {box.high.max():g}. If they "
            "were scaled, as stable-baselines3 and RLlib do, set Task.scaled_actions = True."
        )


def _action_levels(
    data: Dataset, env: Env | None, low: Bounds, high: Bounds
) -> actuators.Levels | None:
    """An environment says which actions it takes. Without one, the data shows them."""
    if env:
        return env.action_levels
    is_discrete = actuators.are_labels(data.actions) or actuators.are_one_hot(data.actions)
    if is_discrete and low is not None and high is not None:
        return None  # There, giving bounds says that the values in between make sense.
    found = actuators.levels(data.actions)
    lows, highs = (
        np.broadcast_to(np.asarray(default if bound is None else bound, np.float32), len(found))
        for bound, default in ((low, -np.inf), (high, np.inf))
    )
    for i, levels in enumerate(found):
        found[i] = [x for x in levels or () if lows[i] <= x <= highs[i]] or None
    return found if any(found) else None


def _change_scale(data: Dataset) -> np.ndarray:
    """The root mean square of one step's changes: in each observed column, then in each action."""
    moves = data.next_vectors()[:_PIECE] - data.vectors[:_PIECE], actuators.changes(data)
    moments = [outliers.mean_and_std(x, outliers.find(x)) for x in moves]
    scale = np.hstack([np.hypot(mean, std) for mean, std in moments])
    return np.where(scale > 0, scale, 1.0)


def _scale(data: Dataset, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The deviation, but not so small beside the other columns or the mean that it is jitter."""
    usual = min(float(np.median(std[std > 0])), 1.0) if std.any() else 1.0
    # In a log, a column that moves at most steps and smoothly is a signal in small units.
    moves = np.median(np.abs(data.next_vectors()[:_PIECE] - data.vectors[:_PIECE]), axis=0)
    is_signal = (moves > std / 1000) & (moves < std / 2) & (not data.is_simulated)
    return np.maximum(std, np.maximum(np.where(is_signal, 0, 1e-3 * usual), 1e-4 * np.abs(mean)))
