"""MuJoCo picks its renderer when it is imported, and a broken one can crash the process."""

import os
import sys

ADVICE = (
    "MuJoCo needs EGL (on Debian or Ubuntu: apt-get install libegl1 libgl1-mesa-dri), or another "
    "renderer in MUJOCO_GL."
)
WISH = "_FLOQ_MUJOCO_GL"  # In the environment, so that worker processes know it too.


def switch_off() -> None:
    """Until an environment needs it. Videos are made in a process of their own."""
    os.environ.setdefault(WISH, os.environ.get("MUJOCO_GL", ""))
    os.environ["MUJOCO_GL"] = "disable"


def prepare(env_name: str) -> None:
    """OGBench's visual tasks get a renderer, and a user's own the one that they asked for."""
    wish = os.environ.get(WISH, os.environ.get("MUJOCO_GL", ""))
    if env_name.startswith("visual-"):
        os.environ["MUJOCO_GL"] = wish or ("egl" if sys.platform == "linux" else "")
    elif ":" in env_name and wish and os.environ.get("MUJOCO_GL") == "disable":
        os.environ["MUJOCO_GL"] = wish
