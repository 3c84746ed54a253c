"""The formats for devices without TensorFlow: how each is made, and how it is run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from floq_tf._src.utils import extras

Arrays = dict[str, np.ndarray]
OPSETS = range(13, 19)


class Runtime(NamedTuple):
    suffix: str
    convert: Callable[..., bytes]  # From a function and its inputs' specs.
    load: Callable[[bytes], Callable[[Arrays], Arrays]]


def _to_litert(function: Callable, specs: list[tf.TensorSpec]) -> bytes:
    traced, holder = (
        tf.function(function, autograph=False).get_concrete_function(*specs),
        tf.Module(),
    )
    holder.weights = list(traced.variables)  # With a holder, inputs and outputs keep their names.
    return tf.lite.TFLiteConverter.from_concrete_functions([traced], holder).convert()


def _load_litert(model: bytes) -> Callable[[Arrays], Arrays]:
    litert = extras.require("ai_edge_litert.interpreter", "litert", "--format=litert")
    runner = litert.Interpreter(model_content=model).get_signature_runner()
    return lambda inputs: runner(**inputs)


def _to_onnx(function: Callable, specs: list[tf.TensorSpec], opset: int = OPSETS[-1]) -> bytes:
    convert: Any = extras.require("tf2onnx.convert", "onnx", "--format=onnx")
    model, _ = convert.from_function(tf.function(function, autograph=False), specs, opset=opset)
    return model.SerializeToString()


def _load_onnx(model: bytes) -> Callable[[Arrays], Arrays]:
    session = extras.require("onnxruntime", "onnx", "--format=onnx").InferenceSession(model)
    names = [output.name for output in session.get_outputs()]
    return lambda inputs: dict(zip(names, session.run(names, inputs), strict=True))


RUNTIMES = {
    "litert": Runtime(".tflite", _to_litert, _load_litert),
    "onnx": Runtime(".onnx", _to_onnx, _load_onnx),
}
