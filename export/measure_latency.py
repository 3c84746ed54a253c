"""Prints the median latency of a run's newest exports in ms, in each format that it has.

taskset -c 0 python export/measure_latency.py runs/scene/seed0/export
"""

import json
import statistics
import sys
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

CASES = [  # Model, signature, steps. Devices have the first three signatures.
    ("policy", "one_step", None),
    ("policy", "with_noise", None),  # A cloned policy has this in the place of one_step.
    *(("critic", "serving_default", steps) for steps in (1, 8)),
    ("critic", "distilled", None),
    ("policy", "flow", 8),
]


def newest(folder: Path) -> Path | None:
    return max(folder.glob("[0-9]*"), key=lambda path: int(path.name), default=None)


def on_device(folder: Path, model: str) -> dict[str, Callable[..., Any]]:
    calls: dict[str, Callable[..., Any]] = {}
    if step := newest(folder / "litert"):
        from ai_edge_litert.interpreter import Interpreter

        calls["LiteRT"] = Interpreter(str(step / f"{model}.tflite")).get_signature_runner()
    if step := newest(folder / "onnx"):
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(step / f"{model}.onnx", options)
        calls["ONNX"] = lambda **inputs: session.run(None, inputs)
    return calls


def median_ms(call: Callable[..., Any], inputs: dict[str, Any]) -> float:
    call(**inputs)  # The first call optimises the graph.
    repeats = int(np.clip(1 / timeit.timeit(lambda: call(**inputs), number=1), 3, 1001))
    return 1e3 * statistics.median(timeit.repeat(lambda: call(**inputs), number=1, repeat=repeats))


def gaussian(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def main(export: str) -> None:
    print("| signature | steps | batch | SavedModel | LiteRT | ONNX |\n|---|---|---|---|---|---|")
    for model, name, steps in CASES:
        folder = Path(str(newest(Path(export, model))))
        loaded = tf.saved_model.load(str(folder))
        if (signature := loaded.signatures.get(name)) is None:
            continue
        about = json.loads((folder / "assets.extra/floq.json").read_text())
        others = {} if name in ("distilled", "flow") else on_device(Path(export), model)
        for batch in (1, 256):
            inputs = {
                key: np.array(steps, np.int32)
                if key == "num_steps"
                else gaussian(batch, *(size or about["num_candidates"] for size in spec.shape[1:]))
                for key, spec in signature.structured_input_signature[1].items()
            }
            times = {"SavedModel": median_ms(signature, tf.nest.map_structure(tf.constant, inputs))}
            times |= {runtime: median_ms(call, inputs) for runtime, call in others.items()}
            cells = (
                f"{times[k]:.4g}" if k in times else "" for k in ("SavedModel", "LiteRT", "ONNX")
            )
            print(f"| {model} {name} | {steps or ''} | {batch} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
