"""Compiled functions that are known by their content, so that equal ones compile once.

XLA finds compiled code by a function's name, in memory and on disk, and TensorFlow puts a counter
into every name. Here a function is named after its operations instead.
"""

import hashlib
import os
from collections.abc import Callable
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import context

from floq_tf._src.utils.graphs import traced


class Program:
    """Calls `function` through XLA, and gives its outputs as a list.

    Its arguments are nests of tensors, or integers, of which each value is traced anew.
    """

    def __init__(self, function: Callable):
        self.traced = traced(function, xla=True)
        self._known: dict[tuple, tuple[bytes, Any]] = {}

    def __call__(self, *arguments: Any) -> list[tf.Tensor]:
        flat = tf.nest.flatten(arguments)
        key = tuple(x if isinstance(x, int) else (x.dtype, *x.shape) for x in flat)
        if key not in self._known:
            concrete = self.traced.get_concrete_function(*arguments)
            self._known[key] = _named_by_content(concrete.name).encode(), concrete
        name, concrete = self._known[key]
        inputs = [*(x for x in flat if not isinstance(x, int)), *concrete.captured_inputs]
        return context.context().call_function(name, inputs, len(concrete.outputs)) or []


def _named_by_content(name: str | bytes) -> str:
    """Registers a copy of that function, and of all that it calls, and gives the copy's name."""
    function = type(original := context.get_function_def(name))()
    function.CopyFrom(original)
    signature = function.signature
    inputs = {x.name: f"input__{i}" for i, x in enumerate(signature.input_arg)}
    outputs = {x.name: f"output__{i}" for i, x in enumerate(signature.output_arg)}
    for arguments, names in ((signature.input_arg, inputs), (signature.output_arg, outputs)):
        for argument in arguments:
            argument.name = names[argument.name]
    returned = {outputs[key]: inputs.get(x, x) for key, x in function.ret.items()}
    function.ret.clear()
    function.ret.update(returned)
    for attributes in function.arg_attr.values():
        attributes.attr.pop("_user_specified_name", None)
    inputs |= {f"^{old}": f"^{new}" for old, new in inputs.items()}
    for node in function.node_def:
        node.input[:] = [inputs.get(x, x) for x in node.input]
        node.attr.pop("_gradient_op_type", None)
        for value in node.attr.values():
            for called in [value.func] if value.HasField("func") else value.list.func:
                called.name = _named_by_content(called.name)

    # These two decide what XLA makes of the same operations.
    uses_tf32 = tf.config.experimental.tensor_float_32_execution_enabled()
    signature.name = f"{uses_tf32} {os.environ.get('XLA_FLAGS')}"
    digest = hashlib.sha256(function.SerializeToString(deterministic=True)).hexdigest()
    signature.name = f"floq_{digest[:32]}"
    if not context.context().has_function(signature.name):
        context.context().add_function_def(function)
    return signature.name
