"""Traces a signature. A name decides an input's type and check, and any change of units."""

import functools
import inspect
import keyword
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from floq_tf._src.models.agent.inference import Inference
from floq_tf._src.models.networks import kernels
from floq_tf._src.serving import checks
from floq_tf._src.serving.signatures import Outputs, SignatureSpec
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.observations import Observation
from floq_tf._src.utils.settings import MAX_CANDIDATES, MAX_STEPS
from floq_tf._src.utils.spec import Spec

LIMITS = {"num_steps": MAX_STEPS, "num_candidates": MAX_CANDIDATES}
MAX_CANDIDATES_PER_CALL = 2**18  # Rows times candidates, which decide the memory of a call.
_PER_ROW = dict.fromkeys(LIMITS, tf.int32) | {"risk": tf.float32}  # Or one number for all rows.
_INPUTS = "observations", "actions", "noise", "candidate_noise", "levels", *_PER_ROW
Inputs = dict[str, Any]


def image_names(spec: Spec) -> list[str]:
    """The input of each camera. A lone image without a key is `observations`."""
    names: list[str] = []
    for key, _ in spec.camera_layout or ():
        name = re.sub(r"^(?=[^a-z])", "image_", re.sub(r"[^a-z0-9]", "_", key.lower()))
        while name in (*names, *_INPUTS) or keyword.iskeyword(name):
            name += "_image"
        names.append(name or "observations")
    return names


def input_specs(agent: Inference, signature: SignatureSpec) -> dict[str, tf.TensorSpec]:
    """In the order in which they are checked."""
    names = list(inspect.signature(signature.function).parameters)
    if names[:1] != ["observations"] or set(names) - set(_INPUTS):
        raise InputError(
            f"The signature {signature.function.__name__} takes {names}. It must take observations "
            f"first, and then only some of {list(_INPUTS[1:])}."
        )
    action, size = agent.normalizer.action_shape, agent.encoders.shapes.vector[0]
    shapes: dict[str, tuple] = {"observations": (size,), "actions": action, "noise": action}
    shapes |= {"candidate_noise": (None, *action), "levels": (None,)}
    images = zip(image_names(agent.spec), agent.encoders.shapes.images, strict=True)
    return {name: tf.TensorSpec([None, *shape], tf.uint8, name) for name, shape in images} | {
        name: tf.TensorSpec(None, _PER_ROW[name], name)
        if name in _PER_ROW
        else tf.TensorSpec([None, *shapes[name]], tf.float32, name)
        for name in names[not size :]
    }


def call(agent: Inference, signature: SignatureSpec, inputs: Inputs) -> Outputs:
    """In the environment's units, and unchecked. Counts have a value for each row."""
    normalizer, rest = agent.normalizer, dict(inputs)
    frames = tuple(map(rest.pop, image_names(agent.spec)))
    if agent.spec.observation_size:
        vector = rest.pop("observations")
    else:
        vector = tf.zeros([tf.shape(frames[0])[0], 0])
    inward = {"actions": lambda x: normalizer.actions(x, vector), "noise": normalizer.flat}
    outputs = signature.function(
        signature.observe(Observation(vector, frames)),
        **{name: inward.get(name, tf.identity)(x) for name, x in rest.items()},
    )
    outward: dict[str, Callable] = {"actions": lambda x: normalizer.env_actions(x, vector)}
    outward |= dict.fromkeys(("q", "q_std", "z", "quantiles"), lambda x: x / agent.reward_scale)
    return {name: outward.get(name, tf.identity)(x) for name, x in outputs.items()}


def checked(agent: Inference, signature: SignatureSpec) -> Any:
    """A SavedModel's signature."""
    specs = input_specs(agent, signature)

    def function(**inputs: tf.Tensor) -> Outputs:
        ready, rows = {}, None
        for name, spec in specs.items():  # The first sets the batch size.
            if name in _PER_ROW:
                values = checks.per_row(name, inputs[name], rows)
            else:
                values = checks.shaped(name, inputs[name], tuple(spec.shape[1:]), rows)
            rows, (good, fault) = tf.shape(values)[0], _good_rows(agent, name, values)
            if not signature.by_row:
                values = checks.after(tf.reduce_all(good), f"{name} {fault}", values)
            ready[name] = values
        ready = _within_limit(ready, rows, signature.candidates)
        with kernels.exported(portable=False):
            return (by_row if signature.by_row else call)(agent, signature, ready)

    return tf.function(function, autograph=False).get_concrete_function(**specs)


def by_row(agent: Inference, signature: SignatureSpec, inputs: Inputs) -> Outputs:
    """`call`, with `valid`. A row that is not valid gets finite outputs that mean nothing.

    Strict JSON has no NaN, and one that a client fed back as its last action would never leave.
    """
    good = {name: _good_rows(agent, name, values)[0] for name, values in inputs.items()}
    outputs = call(agent, signature, {k: checks.where(good[k], x, 1) for k, x in inputs.items()})
    finite = [checks.good_rows(values)[0] for values in outputs.values()]  # They may overflow.
    flags = {"valid": (valid := functools.reduce(tf.logical_and, [*good.values(), *finite]))}
    if signature.checks_range and agent.spec.observation_limits() is not None:
        flags["in_range"] = valid
        if agent.spec.observation_size:
            flags["in_range"] &= agent.normalizer.in_range(inputs["observations"])
    idle = {"actions": agent.spec.median_actions or agent.normalizer.actuators.center}
    return {k: checks.where(valid, x, idle.get(k, 0)) for k, x in outputs.items()} | flags


def _good_rows(agent: Inference, name: str, values: tf.Tensor) -> tuple[tf.Tensor, str]:
    if name == "risk":
        return (values > 0) & (values <= 1), "must be above 0 and at most 1"
    if name == "levels":
        return tf.reduce_all((values > 0) & (values < 1), axis=1), "must lie between 0 and 1"
    good, fault = checks.good_rows(values, LIMITS.get(name))
    if name == "observations" and agent.normalizer.history.first_actions:
        good &= agent.normalizer.has_possible_actions(values)
        fault += ", or an action far beyond its bounds"
    return good, fault


def _within_limit(inputs: Inputs, rows: tf.Tensor, count: Any) -> Inputs:
    if "candidate_noise" in inputs:
        count = tf.shape(inputs["candidate_noise"])[1]
    elif "levels" in inputs:
        count = tf.shape(inputs["levels"])[1]
    elif "num_candidates" in inputs:
        counts = inputs["num_candidates"]
        allowed = checks.where(checks.good_rows(counts, MAX_CANDIDATES)[0], counts, 1)
        count = tf.maximum(tf.reduce_max(allowed), 1)
    elif count == 1:
        return inputs
    fits = tf.equal(count, 1) | (rows <= MAX_CANDIDATES_PER_CALL // count)
    what = "levels" if "levels" in inputs else "candidates"
    message = f"the batch times its {what} may be {MAX_CANDIDATES_PER_CALL} at most"
    return {name: checks.after(fits, message, values) for name, values in inputs.items()}


def example(
    agent: Inference, signature: SignatureSpec, rows: int, num_steps: int | None = None
) -> Inputs:
    """Inputs like the data's, with the run's own counts."""
    random, spec = np.random.default_rng(rows), agent.spec
    count, trained = agent.best_of_n.num_candidates, agent.critic and agent.critic.num_steps
    ranges: dict[str, tuple] = {
        "observations": (spec.observation_mean, spec.observation_std),
        "actions": (
            np.add(spec.action_low, spec.action_high) / 2,
            np.subtract(spec.action_high, spec.action_low) / 4,
        ),
    }
    if (history := agent.normalizer.history).first_actions:
        pairs = zip(ranges["observations"], ranges["actions"], strict=True)
        ranges["observations"] = tuple(np.tile(np.hstack(pair), history.vector) for pair in pairs)
    per_row = {"num_steps": num_steps or trained or 1, "num_candidates": count, "risk": 0.25}
    inputs: Inputs = {}
    for name, wanted in input_specs(agent, signature).items():
        if name in per_row:
            inputs[name] = np.full(rows, per_row[name], wanted.dtype.as_numpy_dtype)
            continue
        shape = rows, *(size or max(count, 2) for size in wanted.shape[1:])
        if wanted.dtype == tf.uint8:
            inputs[name] = random.integers(256, size=shape, dtype=np.uint8)
        elif name == "levels":
            inputs[name] = np.float32(random.uniform(0.05, 0.95, shape))
        else:
            mean, deviation = ranges.get(name, (0, 1))
            inputs[name] = np.float32(random.normal(size=shape).clip(-4, 4) * deviation + mean)
    return inputs
