"""Writes <format>/<step>/<model>.<suffix>, each checked against the agent first."""

import functools
import inspect
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tensorflow as tf

from floq_tf._src.models.agent.inference import Inference
from floq_tf._src.models.model import Model
from floq_tf._src.models.networks import kernels
from floq_tf._src.serving import description, signatures, tracing
from floq_tf._src.serving.runtimes import RUNTIMES, Arrays, Runtime
from floq_tf._src.serving.signatures import Outputs, SignatureSpec
from floq_tf._src.utils import files, hardware
from floq_tf._src.utils.errors import InputError, RunError, one_line

TOLERANCE = 1e-4  # Of the actions' half range, and of the largest Q.
_FILES = {  # Each holds one signature of a model, if the agent has that.
    ("critic", "serving_default"): "critic",
    ("critic", "quantiles"): "quantiles",
    ("policy", "one_step"): "policy",
    ("policy", "with_noise"): "policy",  # A cloned one's.
    ("best_of_n", "with_noise"): "best_of_n",
    ("best_of_n", "at_risk"): "best_of_n_at_risk",
}
_TRIALS = (1, 1), (8, None), (3, 5)  # Rows, and steps. None: as in training.
log = logging.getLogger(__name__)


def export_files(
    agent: Model, export_dir: Path, kind: str, opset: int | None = None
) -> dict[str, Path]:
    runtime, folder = RUNTIMES[kind], export_dir / kind / str(agent.step)
    if opset:
        runtime = runtime._replace(convert=functools.partial(runtime.convert, opset=opset))
    if folder.exists() and not (folder / description.NAME).exists():
        raise InputError(f"{folder} was not exported by floq_tf. Move it out of the way.")
    converted, offered = {}, signatures.models(agent.inference)
    for (owner, name), model in _FILES.items():
        if not (signature := offered.get(owner, {}).get(name)):
            continue
        signature = signature._replace(by_row=True, checks_range=owner != "critic")
        try:
            converted[model] = _convert(agent.inference, signature, runtime)
            _check(agent.inference, signature, runtime.load(converted[model]))
        except InputError:
            raise
        except Exception as error:  # The converters and runtimes have no common class of errors.
            reason = one_line(str(error))[:400]
            raise RunError(
                f"The {model} does not work as {kind}, so nothing is written: {reason}"
            ) from error
    with files.atomically(folder) as draft:
        draft.mkdir()
        for model, content in converted.items():
            (draft / f"{model}{runtime.suffix}").write_bytes(content)
        (draft / description.NAME).write_text(description.text(agent, list(converted)))
    log.info("Exported %s of step %d to %s", ", ".join(converted), agent.step, folder)
    return {model: folder / f"{model}{runtime.suffix}" for model in converted}


def _convert(agent: Inference, signature: SignatureSpec, runtime: Runtime) -> bytes:
    specs = _specs(agent, signature)

    def function(*values: tf.Tensor) -> Outputs:
        inputs = dict(zip(specs, values, strict=True))
        if "num_steps" in inspect.signature(signature.function).parameters:
            steps = tf.clip_by_value(inputs.get("num_steps", 1), 1, tracing.LIMITS["num_steps"])
            inputs["num_steps"] = tf.fill([tf.shape(values[0])[0]], steps)
        if "risk" in inputs:
            inputs["risk"] = tf.fill([tf.shape(values[0])[0]], inputs["risk"])
        with kernels.exported(portable=True):
            return tracing.by_row(agent, signature, inputs)

    return runtime.convert(function, list(specs.values()))


def _specs(agent: Inference, signature: SignatureSpec) -> dict[str, tf.TensorSpec]:
    """With one step count and risk for all rows, and no count where it would change nothing."""
    specs, critic, ranking = tracing.input_specs(agent, signature), agent.critic, agent.best_of_n
    if critic is None or specs.pop("num_steps", None) is None:
        return specs
    if "levels" in specs or "risk" in specs:
        iterates = bool(critic.num_steps)
    elif "candidate_noise" in specs:
        iterates = ranking.integrates(critic)
    else:
        iterates = critic.integrates_q
    steps = {"num_steps": tf.TensorSpec([], tf.int32, "num_steps")} if iterates else {}
    risk = {"risk": tf.TensorSpec([], tf.float32, "risk")} if "risk" in specs else {}
    return specs | steps | risk


def _check(agent: Inference, signature: SignatureSpec, run: Callable[[Arrays], Arrays]) -> None:
    radius = np.subtract(agent.spec.action_high, agent.spec.action_low).max() / 2
    for rows, steps in _TRIALS:
        inputs = tracing.example(agent, signature, rows, steps)
        with hardware.tf32(False):  # Its rounding alone would exceed the tolerance.
            expected = tracing.call(agent, signature, tf.nest.map_structure(tf.constant, inputs))
        found = run(
            {
                k: np.asarray(inputs[k] if spec.shape.rank else inputs[k][0])
                for k, spec in _specs(agent, signature).items()
            }
        )
        if not found["valid"].all():
            raise RunError("it takes valid inputs for invalid ones.")
        for name, values in expected.items():
            errors = np.abs(found[name] - values).reshape(rows, -1).max(axis=1)
            if name == "actions" and "candidate_noise" in inputs:
                # Rounding may break a tie the other way, which leaves Q, but seldom in most rows.
                errors = np.sort(errors)[: (rows + 1) // 2] * (rows > 1)
            largest = np.abs(expected.get("q", values)).max()
            scale = radius if name == "actions" else max(largest, 1)
            if not errors.max() <= TOLERANCE * scale:
                raise RunError(f"its {name} differ from the agent's by {errors.max():.3g}.")
