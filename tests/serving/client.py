"""Answers requests with TensorFlow alone, by the Python loader and by a graph-mode session.

python client.py REQUESTS.json    prints one JSON list of answers per loader
"""

import functools
import json
import sys

import numpy as np
import tensorflow as tf
from tensorflow.core.protobuf import config_pb2


@functools.cache
def python_loader(folder):
    model = tf.saved_model.load(folder)
    return lambda name, inputs: model.signatures[name](
        **{k: tf.constant(v) for k, v in inputs.items()}
    )


@functools.cache
def session_loader(folder):
    session = tf.compat.v1.Session(graph=tf.Graph())
    with session.graph.as_default():
        signatures = tf.compat.v1.saved_model.load(session, ["serve"], folder).signature_def

    def call(name, inputs):
        # A callable skips Python's own shape check, as TF Serving does.
        signature = signatures[name]
        options = config_pb2.CallableOptions(
            feed=[signature.inputs[key].name for key in inputs],
            fetch=[tensor.name for tensor in signature.outputs.values()],
        )
        values = session._make_callable_from_options(options)(*inputs.values())
        return dict(zip(signature.outputs, values, strict=True))

    return call


def answer(loader, folder, name, inputs):
    arrays = {
        key: np.array(values, dtype).reshape(shape)
        for key, (values, shape, dtype) in inputs.items()
    }
    try:
        return {
            k: [np.ravel(v).tolist(), list(np.shape(v))]
            for k, v in loader(folder)(name, arrays).items()
        }
    except (tf.errors.InvalidArgumentError, TypeError) as error:
        return getattr(error, "message", str(error))


if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        requests = json.load(file)
    for loader in (python_loader, session_loader):
        print(json.dumps([answer(loader, *request) for request in requests]))
    assert not [name for name in sys.modules if name.startswith("floq_tf")]
