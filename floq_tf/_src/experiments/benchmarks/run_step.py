"""Runs the train step in this folder on JAX's first device, compares it with a CPU's, and times it.

    python run_step.py

`python -m floq_tf.benchmark --stablehlo=FOLDER` writes the folder, with a copy of this script. It
needs only JAX and NumPy. It prints one line of JSON, and its status is 1 if the results differ.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

SAMPLE, SECONDS, REPEATS = 1024, 2.0, 5


def drawn(number: int, shape: list[int]) -> np.ndarray:
    """Glorot's weights for the input with this number, which would be too large to store."""
    limit = np.sqrt(6 / sum(shape[-2:]))
    return np.random.RandomState(number).uniform(-limit, limit, shape).astype(np.float32)


def sampled(array: Any) -> np.ndarray:
    """Numbers from all over an array, to stand for it."""
    flat = np.asarray(array).ravel()
    return flat[np.random.RandomState(0).randint(len(flat), size=min(len(flat), SAMPLE))]


def main(folder: Path) -> int:
    import jax
    from jax._src import compiler
    from jax._src.lib import xla_client

    jax.config.update("jax_enable_x64", True)
    about, device = json.loads((folder / "step.json").read_text()), jax.devices()[0]
    stored, expected = (np.load(folder / f"{name}.npz") for name in ("inputs", "expected"))
    state = {int(number): array for number, array in stored.items()}
    state |= {int(number): drawn(int(number), shape) for number, shape in about["drawn"].items()}
    state = jax.device_put(state, device)

    def compiled(name: str) -> Any:
        text, options = (folder / f"{name}.mlir").read_text(), compiler.get_compile_options(1, 1)
        program = device.client.compile_and_load(text, xla_client.DeviceList((device,)), options)

        def call() -> None:
            outputs = program.execute([state[number] for number in about[name]["inputs"]])
            state.update(zip(about[name]["outputs"], outputs, strict=True))

        return call

    def seconds(calls: int) -> float:
        started = time.perf_counter()
        for _ in range(calls):
            block()
        jax.block_until_ready(state)
        return time.perf_counter() - started

    compiled("one")()
    errors = [
        np.linalg.norm(sampled(state[int(number)]) - array) / (np.linalg.norm(array) or 1)
        for number, array in expected.items()
    ]
    block = compiled("block")
    seconds(1)
    calls = max(int(SECONDS / seconds(1)), 1)
    times = [1e3 * seconds(calls) / calls / about["block"]["updates"] for _ in range(REPEATS)]
    error, limit = float(np.max(errors)), about["limit"]
    result = {"device": device.device_kind, "jax": jax.__version__, "error": error, "limit": limit}
    print(json.dumps(result | {"ms": np.median(times), "ms_range": [min(times), max(times)]}))
    return int(not error <= limit)


if __name__ == "__main__":
    sys.exit(main(Path(__file__).parent))
