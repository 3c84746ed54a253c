"""Prints the median latency of a run's newest exports, in ms. Needs only TensorFlow.

python export/measure_latency.py runs/scene/seed0/export
"""

import statistics
import sys
import timeit
from pathlib import Path
from typing import Any

import tensorflow as tf


def median_ms(signature: Any, batch: int, num_steps: int | None) -> float:
    inputs = {
        name: tf.constant(num_steps)
        if name == "num_steps"
        else tf.random.normal([batch, *spec.shape[1:]])
        for name, spec in signature.structured_input_signature[1].items()
    }
    timeit.timeit(lambda: signature(**inputs), number=2)  # The first call optimises the graph.
    return 1e3 * statistics.median(
        timeit.repeat(lambda: signature(**inputs), number=1, repeat=101 if batch == 1 else 7)
    )


def main(folder: str) -> None:
    print("| signature | num_steps | batch 1 | batch 256 |\n|---|---|---|---|")
    for name in ("policy", "critic"):
        newest = max(Path(folder, name).glob("[0-9]*"), key=lambda path: int(path.name))
        model = tf.saved_model.load(str(newest))
        for key, signature in model.signatures.items():
            if key == "trajectory":
                continue
            takes_steps = "num_steps" in signature.structured_input_signature[1]
            for num_steps in (1, 2, 4, 8, 16) if takes_steps else (None,):
                times = (f"{median_ms(signature, batch, num_steps):.2f}" for batch in (1, 256))
                print(f"| {name} {key} | {num_steps or ''} | {' | '.join(times)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
