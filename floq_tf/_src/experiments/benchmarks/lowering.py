"""The train step as a GPU would get it, compiled for an H100 on a machine without one."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from floq_tf._src.utils import hardware
from floq_tf._src.utils.errors import InputError, RunError

PYTHON = "FLOQ_JAX_PYTHON"
PACKAGES = "jax==0.10.2 jax-cuda12-pjrt==0.10.2 nvidia-cuda-nvcc-cu12==12.9.86"
_COPY = re.compile(r"mhlo\.copy (%[\w#]+) .*: (tensor<[^>]*>)")


@contextlib.contextmanager
def as_on_an_h100() -> Iterator[None]:
    """What is built and traced inside takes a GPU's path. It still runs on the CPU."""
    answers = {
        "gpus": ["an H100"],
        "_gpu_details": {"compute_capability": (9, 0)},
        "free_gpu_memory": 80 * 10**9,
    }
    with mock.patch.multiple(
        hardware, **{k: mock.Mock(return_value=v) for k, v in answers.items()}
    ):
        yield


def stablehlo(function: Any, *arguments: Any) -> str:
    """One call of a `tf.function` that uses XLA, as JAX can read it."""
    text = function.experimental_get_compiler_ir(*arguments)(stage="stablehlo")
    return _COPY.sub(r"stablehlo.reshape \1 : (\2) -> \2", text)  # JAX lacks that op.


def compile_for_h100(function: Any, *arguments: Any) -> dict[str, int]:
    """What h100.py finds of such a call."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "step.mlir")
        path.write_text(stablehlo(function, *arguments))
        script = Path(__file__).with_name("h100.py")
        command = [os.environ.get(PYTHON, sys.executable), "-I", str(script), str(path)]
        try:
            done = subprocess.run(command, capture_output=True, text=True)
        except OSError as error:
            raise InputError(f"{PYTHON} must name a Python interpreter: {error}") from None
    if "ModuleNotFoundError" in done.stderr:
        raise InputError(
            f"Compiling for a GPU needs an environment with `pip install {PACKAGES}`. Set "
            f"{PYTHON} to its interpreter."
        )
    if done.returncode:
        raise RunError(f"The step does not compile for an H100:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout)
