"""Observations and actions as callers pass them, checked and in one form."""

import functools
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from floq_tf._src.utils import images, layouts
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.observations import Observation
from floq_tf._src.utils.spec import Layout, Spec

log = logging.getLogger(__name__)


def read_observations(values: Any, spec: Spec, shapes: Observation) -> tuple[Observation, bool]:
    """As a batch of these shapes, and whether it was a single one."""
    if isinstance(values, Observation):
        return values, False
    if shapes.vector != (spec.observation_size,):
        return _read_history(values, spec, shapes.vector[0])
    if not spec.camera_layout:
        vector, single = read_batch("observations", values, shapes.vector, spec.observation_layout)
        return Observation(vector), single
    keys = [key for key, _ in spec.camera_layout]
    if isinstance(values, Mapping):
        found = layouts.leaves(values)
    else:
        found = {keys[0]: values} if len(keys) == 1 and not spec.observation_size else {}
    if not set(keys) <= set(found):
        wanted = [*keys, *dict(spec.observation_layout or ())]
        takes = f"a dict with the keys {wanted}" if keys[0] else "a plain array"
        raise InputError(f"observations has the keys {list(found)[:30]}, but must be {takes}.")
    cameras = zip(spec.camera_layout, shapes.images, strict=True)
    parts = [_read_images(key, found[key], frame, stack) for (key, frame), stack in cameras]
    vector = np.zeros((len(parts[0][0]), 0), np.float32)
    if spec.observation_size:
        vector = read_batch("observations", found, shapes.vector, spec.observation_layout)[0]
    stacks = tuple(batch for batch, _ in parts)
    if len(counts := {len(x) for x in (vector, *stacks)}) > 1:
        raise InputError(f"The keys of observations hold batches of {sorted(counts)}.")
    return Observation(vector, stacks), parts[0][1]


def as_observation(values: Any, spec: Spec, shapes: Observation) -> Observation:
    """`read_observations` for a batch of tensors inside a graph, where nothing can be checked."""
    if isinstance(values, Observation):
        return values
    named = layouts.leaves(values) if isinstance(values, Mapping) else {}
    images = tuple(named.get(key, values) for key, _ in spec.camera_layout or ())
    columns = [(named[key], width) for key, width in spec.observation_layout or () if named]
    if not (columns or images):
        columns = [(values, shapes.vector[0])]
    parts = [tf.reshape(tf.cast(column, tf.float32), [-1, width]) for column, width in columns]
    return Observation(
        tf.concat(parts, 1) if parts else tf.zeros([tf.shape(images[0])[0], 0]), images
    )


def read_batch(
    name: str, values: Any, shape: tuple[int, ...], layout: Layout | None
) -> tuple[np.ndarray, bool]:
    """`values` as a float32 batch, and whether it was a single item."""
    if (named := layouts.as_named(values, layout)) is not None:
        values = layouts.join(named, layout, name)
    array = np.asarray(values, np.float32)
    single = array.shape == shape or (shape == (1,) and array.ndim == 0)
    if not (single or array.shape[1:] == shape or (shape == (1,) and array.ndim == 1)):
        raise InputError(
            f"{name} must have shape {shape}, or be a batch of those: got {array.shape}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return array.reshape(-1, *shape), single


def _read_history(values: Any, spec: Spec, size: int) -> tuple[Observation, bool]:
    width = spec.observation_size + spec.action_size
    shape = () if isinstance(values, Mapping) else np.shape(values)
    if shape[-1:] != (size,) or len(shape) > 2:
        raise InputError(
            f"This agent sees its {size // width} newest steps, each an observation and the action "
            f"that led to it. Pass them joined and oldest first, as [{size}] or [B, {size}], or "
            "let agent.controller() keep them."
        )
    vector, single = read_batch("observations", values, (size,), None)
    return Observation(vector), single


def _read_images(key: str, values: Any, frame: list[int], stack: tuple) -> tuple[np.ndarray, bool]:
    array, name = np.asarray(values), repr(key or "observations")
    if stack[2] > frame[2] == 1 and array.shape == (stack[2], *stack[:2]) != stack:
        raise InputError(
            f"{name} has the shape {array.shape}, which may be a stack or a batch of grey frames. "
            f"Pass a stack as {stack}, and a batch with an axis for the channels."
        )
    if stack in (array.shape, array.shape[1:]):
        batch = images.as_bytes(array.reshape(-1, *stack), name)
        return batch, array.shape == stack
    for wanted in (list(stack), frame):
        for batch, single in ((array[None], True), (array, False)):
            if batch.ndim in (3, 4) and images.frame_shape(batch.shape[1:], name) == wanted:
                if (times := stack[2] // wanted[2]) > 1:
                    _warn_of_one_frame(name, times)
                return np.tile(images.cleaned(batch, name), times), single
    raise InputError(f"{name} must have shape {stack}, or be a batch of those: got {array.shape}.")


@functools.cache
def _warn_of_one_frame(name: str, frames: int) -> None:
    log.warning(
        "%s is one frame, so it is taken for an episode's first. After that, join the newest %d "
        "along the channels, with the oldest first.", name, frames,
    )  # fmt: skip
