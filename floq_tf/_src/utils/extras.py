"""Optional dependencies."""

import importlib
from typing import Any

from floq_tf._src.utils.errors import InputError


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module} ({error}). In a checkout of floq_tf, run: "
            f"pip install '.[{extra}]'"
        ) from None


def ogbench(module: str = "ogbench") -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"OGBench's tasks need {error.name}, which pip leaves out from Python 3.13 on. In a "
            "checkout of floq_tf, run: pip install '.[ogbench]' && "
            "pip install --no-deps 'ogbench~=1.2.2' dm_control==1.0.36\n"
            "Python 3.14 has no MuJoCo with the benchmark's physics, so take an earlier one."
        ) from None
