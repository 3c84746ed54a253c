"""floq, offline RL with a flow-matching critic, in TensorFlow and Keras 3.

`__all__`, `floq_tf.extend` and the commands (`python -m floq_tf.train`, ...) are public.
All else is private. To read the method, start with `train_step` in _src/models/model.py.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.4.0"

__all__ = [
    "Agent",
    "BestOfN",
    "Callback",
    "ClassificationCritic",
    "ClonedFlowPolicy",
    "DSRLPolicy",
    "Dataset",
    "FlowCritic",
    "FlowPolicy",
    "GaussianPolicy",
    "ImpalaEncoder",
    "InputError",
    "MonolithicCritic",
    "PatchEncoder",
    "Plant",
    "Pretraining",
    "QuantileCritic",
    "ReBRACPolicy",
    "Replay",
    "ReplayBuffer",
    "RunError",
    "SORLPolicy",
    "estimate",
    "export_models",
    "fit",
    "load",
    "save",
]

if _typing.TYPE_CHECKING:
    from floq_tf._src.public import *
else:

    def __getattr__(name):
        # On first use, so that commands can quieten TensorFlow and simulators can do without it.
        if name in __all__:
            return getattr(_importlib.import_module("floq_tf._src.public"), name)
        if name == "extend":
            return _importlib.import_module("floq_tf.extend")
        raise AttributeError(f"module 'floq_tf' has no attribute {name!r}")

    def __dir__():
        return __all__
