"""Which MuJoCo simulates OGBench as it was when the benchmark's data was recorded."""

import importlib.metadata

from floq_tf._src.utils.errors import InputError

# From this version on, contacts differ: joint velocities by 8 to 35% after 20 steps.
FIRST_CHANGED = 3, 5


def version() -> tuple[int, int]:
    """The installed MuJoCo's major and minor number."""
    major, minor, *_ = importlib.metadata.version("mujoco").split(".")
    return int(major), int(minor)


def check() -> None:
    """Before a new OGBench run or dataset. pip's pin misses a MuJoCo that is installed later."""
    if version() >= FIRST_CHANGED:
        raise InputError(
            f"MuJoCo {importlib.metadata.version('mujoco')} simulates contacts otherwise than the "
            "one that OGBench's data and the paper's scores come from. With Python 3.13 or "
            "earlier, run: pip install 'mujoco<3.5' && pip install --no-deps dm_control==1.0.36"
        )
