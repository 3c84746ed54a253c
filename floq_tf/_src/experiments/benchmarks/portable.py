"""Writes the train step as a folder that runs wherever JAX does: see run_step.py."""

import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from floq_tf._src.experiments.benchmarks import check, lowering, measures, run_step
from floq_tf._src.training.config import Config
from floq_tf._src.training.learner import Learner
from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError, RunError

MOST_BYTES = 50 * 10**6


def write(config: Config, folder: Path) -> None:
    """One update and a block of them as a GPU would get them, their inputs, and a CPU's result."""
    if folder.is_file() or any(folder.glob("*")):
        raise InputError(f"{folder} is not empty. Name a new folder.")
    config.replay.storage, config.schedule.online_steps = "device", 0
    with lowering.as_on_an_h100(), files.atomically(folder) as draft:
        draft.mkdir()
        learner, model = measures.prepare(config)[1], config.agent.model
        variables: dict[Any, Any] = {}  # Or constants, by the tensor that a graph captures.
        about: dict[str, Any] = {
            name: _write_program(learner, updates, draft / f"{name}.mlir", variables)
            for name, updates in (("one", 1), ("block", learner.block))
        }
        numbers = {key: number for number, key in enumerate(variables)}
        state = {
            name: numbers[key]
            for name, x in model.state().items()
            if (key := (x if isinstance(x, tf.Variable) else x.value).handle.ref()) in numbers
        }
        values = list(variables.values())
        # An optimiser's slots are all 0, and so compress.
        kernels = [i for i in state.values() if values[i].shape.rank > 1 and np.ptp(values[i])]
        about["drawn"] = {i: values[i].shape.as_list() for i in kernels}
        for number, shape in about["drawn"].items():
            values[number].assign(run_step.drawn(number, shape))
        stored: dict = {str(i): x.numpy() for i, x in enumerate(values) if i not in about["drawn"]}
        np.savez_compressed(draft / "inputs.npz", **stored)

        learner.train(1)
        expected: dict = {  # After one update, the first moments are multiples of the gradients.
            str(number): run_step.sampled(values[number])
            for name, number in state.items()
            if name.startswith(("adam/first/", "muon/", "optimizer/"))
        }
        np.savez_compressed(draft / "expected.npz", **expected)
        is_rounded = learner.bfloat16 or learner.tf32
        about["limit"] = check.LIMITS["rounded_update" if is_rounded else "update"]
        files.write_json(draft / "step.json", about)
        shutil.copy(run_step.__file__, draft)
        if (size := sum(path.stat().st_size for path in draft.iterdir())) > MOST_BYTES:
            raise InputError(f"The step and its data take {size / 1e6:.0f} MB. Use less data.")


def _write_program(learner: Learner, updates: int, path: Path, variables: dict) -> dict[str, Any]:
    """Adds what it reads to `variables`, by whose places it names its inputs and outputs."""
    path.write_text(text := lowering.stablehlo(learner.step.traced, updates, []))
    concrete = learner.step.traced.get_concrete_function(updates, [])
    by_handle = {variable.handle.ref(): variable for variable in concrete.variables}
    keys = [tensor.ref() for tensor in concrete.captured_inputs]
    variables |= {key: by_handle.get(key, key.deref()) for key in keys}
    places = {key: number for number, key in enumerate(variables)}
    inputs = [places[key] for key in keys]
    if (count := re.findall(r"@main\((.*?)\) -> ", text)[0].count("%arg")) != len(inputs):
        raise RunError(f"The step reads {len(inputs)} arrays, and its StableHLO {count}.")
    # Each output is the new value of the input whose memory it takes.
    outputs = [inputs[int(i)] for i in re.findall(r"parameter_number = (\d+)", text)]
    return {"updates": updates, "inputs": inputs, "outputs": outputs}
