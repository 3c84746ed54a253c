"""Which Gymnasium spaces an agent can work with, and their flat form."""

import math

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete

from floq_tf._src.utils import images, layouts
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.images import Cameras
from floq_tf._src.utils.spec import Layout


def check_actions(action_space: gymnasium.Space, name: str) -> None:
    is_continuous = isinstance(action_space, Box) and action_space.dtype.kind == "f"
    if not (is_continuous or levels(action_space)):
        raise InputError(
            f"{name} has the actions {action_space}. floq takes a Box of floats, or a Discrete, "
            "MultiDiscrete or MultiBinary space."
        )


def check(observation_space: gymnasium.Space, action_space: gymnasium.Space, name: str) -> None:
    check_actions(action_space, name)
    for key, space in _leaves(observation_space).items():
        where = f"{name} has the observations {space}" + (f" under {key!r}" if key else "")
        if space.shape is None:
            raise InputError(f"{where}. floq needs arrays, or a Dict of arrays.")


def levels(space: gymnasium.Space) -> list[list[float] | None] | None:
    """The values of each action, if they are discrete."""
    if isinstance(space, MultiBinary):
        return [[0.0, 1.0] for _ in range(math.prod(space.shape))]
    if not isinstance(space, Discrete | MultiDiscrete):
        return None
    counts = np.ravel(space.n if isinstance(space, Discrete) else space.nvec)
    pairs = zip(np.ravel(space.start), counts, strict=True)
    return [np.arange(start, start + count, dtype=float).tolist() for start, count in pairs]


def action_box(space: gymnasium.Space) -> Box:
    if not (discrete := levels(space)):
        return flat_box(space)
    return Box(
        *np.asarray([(values[0], values[-1]) for values in discrete if values], np.float32).T
    )


def layout(space: gymnasium.Space) -> Layout | None:
    if not isinstance(space, Dict):
        return None
    return [(key, size) for key, leaf in _leaves(space).items() if (size := width(leaf))] or None


def cameras(space: gymnasium.Space) -> Cameras:
    return [
        (key, images.frame_shape(leaf.shape or (), f"The observation {key}".strip()))
        for key, leaf in _leaves(space).items()
        if _is_image(leaf)
    ]


def shapes(space: gymnasium.Space) -> dict[str, tuple[int, ...]]:
    """Of each key: [H, W, ...] as it is for an image, and else its width."""
    return {
        key: _with_channels(leaf.shape or ()) if _is_image(leaf) else (width(leaf),)
        for key, leaf in _leaves(space).items()
    }


def width(space: gymnasium.Space) -> int:
    """Without its images."""
    return sum(math.prod(x.shape or ()) for x in _leaves(space).values() if not _is_image(x))


def flat_box(space: gymnasium.Space) -> Box:
    if isinstance(space, Box) and not _is_image(space):
        return Box(space.low.ravel().astype(np.float32), space.high.ravel().astype(np.float32))
    return Box(-np.inf, np.inf, (width(space),), np.float32)


def _with_channels(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape if len(shape) > 2 else (*shape, 1)


def _is_image(leaf: gymnasium.Space) -> bool:
    return images.is_image(leaf.shape or (), leaf.dtype)


def _leaves(space: gymnasium.Space) -> dict[str, gymnasium.Space]:
    return layouts.leaves(space) if isinstance(space, Dict) else {"": space}
