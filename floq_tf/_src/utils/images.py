"""Images as the rest of the package takes them: uint8 [..., H, W, C]."""

from typing import Any

import numpy as np

from floq_tf._src.utils.errors import InputError

Cameras = list[tuple[str, list[int]]]
"""Each image's key, and a frame's [H, W, C]. An observation that is one image has the key ''."""


def is_image(shape: tuple[int, ...], dtype: Any) -> bool:
    """Of one observation. A small matrix of floats is just a state."""
    return len(shape) > 2 or (len(shape) == 2 and (dtype == np.uint8 or min(shape) >= 16))


def frame_shape(shape: tuple[int, ...], name: str) -> list[int]:
    """[H, W, C] of an image that may be grey without that axis, or have its channels first."""
    if len(shape) > 3:
        raise InputError(
            f"{name} has the shape {shape}, but an image has at most three axes. Pass single "
            "frames, with a key for each camera: Agent.frame_stack stacks them."
        )
    if len(shape) == 2:
        return [*shape, 1]
    return [*shape[1:], shape[0]] if shape[0] < min(shape[1:]) and shape[2] > 4 else list(shape)


def cleaned(frames: np.ndarray, name: str) -> np.ndarray:
    """A batch as uint8 [N, H, W, C]. One that is so already is not copied."""
    if frames.ndim == 3:
        frames = frames[..., None]
    elif frame_shape(frames.shape[1:], name) != list(frames.shape[1:]):
        frames = np.moveaxis(frames, 1, -1)
    return as_bytes(frames, name)


def as_bytes(frames: np.ndarray, name: str) -> np.ndarray:
    if frames.dtype == np.uint8 or not frames.size:
        return frames.astype(np.uint8, copy=False)
    top, low, high = 255 if frames.dtype.kind in "iu" else 1, frames.min(), frames.max()
    if not -1e-3 < low <= high < top + 1e-3:
        raise InputError(
            f"{name} is an image of {frames.dtype}, with values from {low:g} to {high:g}. Images "
            "must be integers from 0 to 255, or floats from 0 to 1."
        )
    return np.rint(frames * np.float32(255 / top)).astype(np.uint8)


def matched(wanted: Cameras, offered: Cameras) -> list[str] | None:
    """The offered key for each wanted one. A lone image fits a lone image of any name."""
    if len(wanted) == len(offered) == 1 and wanted[0][1] == offered[0][1]:
        return [offered[0][0]]
    return [key for key, _ in wanted] if all(camera in offered for camera in wanted) else None


def described(cameras: Cameras | None) -> str:
    images = [f"{key} {'x'.join(map(str, shape))}".strip() for key, shape in cameras or ()]
    return f"the images {', '.join(images)}" if images else "no images"
