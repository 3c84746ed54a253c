"""Gymnasium's spaces as flat vectors. The leaves of a dict or a tuple go in their keys' order."""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

from floq_tf._src.utils import images, layouts
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.images import Cameras
from floq_tf._src.utils.spec import Layout

_MOST_LEVELS = 1024  # An action with more whole values is only rounded as it is sent.
_UNBOUNDED = 1e18  # Beyond this, a bound only stands for none.


def check_actions(action_space: gymnasium.Space, name: str) -> None:
    for space in leaves(action_space).values():
        if not isinstance(space, Box | Discrete | MultiDiscrete | MultiBinary):
            raise InputError(
                f"{name} has the actions {space}. floq takes Box, Discrete, MultiDiscrete and "
                "MultiBinary spaces, also in a Dict or a Tuple."
            )


def check(observation_space: gymnasium.Space, action_space: gymnasium.Space, name: str) -> None:
    check_actions(action_space, name)
    for key, space in leaves(observation_space).items():
        if not space.is_np_flattenable:
            where = f" under {key!r}" if key else ""
            raise InputError(f"{name} has the observations {space}{where}, of no fixed size.")


def leaves(nested: Any) -> dict[str, Any]:
    """Of a space or of its values. A tuple's go by their positions, and a lone one has no key."""
    inner = nested.spaces if isinstance(nested, Dict | Tuple) else nested
    if not isinstance(inner, dict | tuple):
        return {"": nested}
    items = inner.items() if isinstance(inner, dict) else enumerate(inner)
    return layouts.leaves(
        {f"{i}/{k}".rstrip("/"): x for i, item in items for k, x in leaves(item).items()}
    )


def arrays(space: gymnasium.Space, value: Any) -> Any:
    """An observation as an array, or as a dict of them."""
    if isinstance(space, Dict | Tuple):
        items = space.items() if isinstance(space, Dict) else enumerate(space)
        return {str(key): arrays(inner, value[key]) for key, inner in items}
    return gymnasium.spaces.flatten(space, value) if space.shape is None else value


def action(space: gymnasium.Space, vector: np.ndarray) -> Any:
    """The element of the space that is nearest to a flat action."""
    own = leaves(space)
    parts = np.split(np.ravel(vector), np.cumsum([_size(leaf) for leaf in own.values()])[:-1])
    by_key = dict(zip(own, parts, strict=True))

    def element(space: Any, key: str) -> Any:
        if isinstance(space, Dict):
            return {k: element(x, f"{key}/{k}") for k, x in space.items()}
        if isinstance(space, Tuple):
            return tuple(element(x, f"{key}/{i}") for i, x in enumerate(space))
        values = by_key[key[1:]].astype(np.float64)
        values = np.clip(values if space.dtype.kind == "f" else values.round(), *_bounds(space))
        return values.astype(space.dtype).reshape(space.shape)[()]  # A Discrete takes a number.

    return element(space, "")


def is_whole(space: gymnasium.Space) -> np.ndarray:
    """[A]: which actions are integers."""
    return np.hstack([[leaf.dtype.kind != "f"] * _size(leaf) for leaf in leaves(space).values()])


def levels(space: gymnasium.Space) -> list[list[float] | None] | None:
    """The values of each action that has only some."""
    box = action_box(space)
    found = [
        np.arange(low, high + 1, dtype=float).tolist()
        if whole and high - low < _MOST_LEVELS
        else None
        for low, high, whole in zip(box.low, box.high, is_whole(space), strict=True)
    ]
    return found if any(found) else None


def action_box(space: gymnasium.Space) -> Box:
    bounds = np.hstack([_bounds(leaf) for leaf in leaves(space).values()])
    bounds = np.where(np.abs(bounds) < _UNBOUNDED, bounds, [[-np.inf], [np.inf]])
    return Box(*bounds.astype(np.float32))


def layout(space: gymnasium.Space) -> Layout | None:
    return [
        (key, size) for key, leaf in leaves(space).items() if key and (size := width(leaf))
    ] or None


def cameras(space: gymnasium.Space) -> Cameras:
    return [
        (key, images.frame_shape(leaf.shape or (), f"The observation {key}".strip()))
        for key, leaf in leaves(space).items()
        if _is_image(leaf)
    ]


def shape(leaf: gymnasium.Space) -> tuple[int, ...]:
    """[H, W, C] for an image, and else its width."""
    return (*(leaf.shape or ()), 1)[:3] if _is_image(leaf) else (_size(leaf),)


def width(space: gymnasium.Space) -> int:
    """Without its images."""
    return sum(_size(leaf) for leaf in leaves(space).values() if not _is_image(leaf))


def _size(leaf: gymnasium.Space) -> int:
    return gymnasium.spaces.flatdim(leaf) if leaf.shape is None else math.prod(leaf.shape)


def _bounds(leaf: Any) -> np.ndarray:
    """[2, size], as float64."""
    if isinstance(leaf, Box):
        low, high = leaf.low, leaf.high
    elif isinstance(leaf, MultiBinary):
        low, high = np.zeros(leaf.shape), np.ones(leaf.shape)
    else:
        low, high = (
            leaf.start,
            leaf.start + (leaf.n if isinstance(leaf, Discrete) else leaf.nvec) - 1,
        )
    return np.array([np.ravel(low), np.ravel(high)], np.float64)


def _is_image(leaf: gymnasium.Space) -> bool:
    return images.is_image(leaf.shape or (), leaf.dtype)
