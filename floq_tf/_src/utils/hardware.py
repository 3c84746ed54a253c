"""What this machine offers."""

import contextlib
import ctypes
import functools
import os
import platform
import shutil
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path

from floq_tf._src.utils.errors import InputError


def usable_cores() -> int:
    """Within the CPU quota of a container."""
    import joblib  # It takes a tenth of a second, which simulator processes can spare.

    return joblib.cpu_count()


def keep_freed_memory() -> None:
    """Stops glibc from handing a compiled call's scratch memory back, to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3  # As in malloc.h.
        for option, megabytes in ((trim_threshold, 1024), (top_pad, 64), (mmap_threshold, 32)):
            ctypes.CDLL(None).mallopt(option, megabytes * 2**20)


@functools.cache
def gpus() -> list:
    """The visible GPUs. They take memory as needed, unless the user has said otherwise."""
    import tensorflow as tf  # Simulator processes use this module too.

    found = tf.config.get_visible_devices("GPU")
    is_set = any(tf.config.get_logical_device_configuration(gpu) for gpu in found)
    is_set |= any(tf.config.experimental.get_memory_growth(gpu) is not None for gpu in found)
    for gpu in () if is_set or "TF_FORCE_GPU_ALLOW_GROWTH" in os.environ else found:
        with contextlib.suppress(RuntimeError):  # The caller has started TensorFlow already.
            tf.config.experimental.set_memory_growth(gpu, True)
    return found


def check_one_device() -> None:
    """Before training, under whatever `tf.distribute` strategy the caller is in."""
    import tensorflow as tf

    strategy = tf.distribute.get_strategy()
    if tf.distribute.has_strategy() and not isinstance(strategy, tf.distribute.OneDeviceStrategy):
        raise InputError(
            f"A run takes one device, so leave the scope of {type(strategy).__name__}. To use "
            "several, train a seed or a task on each: see `python -m floq_tf.sweep --help`."
        )


def has_unused_gpu() -> bool:
    """Whether there is a driver and nobody hid the GPUs, yet TensorFlow sees none."""
    import tensorflow as tf

    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    has_driver = bool(shutil.which("nvidia-smi"))
    return has_driver and not is_hidden and not tf.config.list_physical_devices("GPU")


def free_gpu_memory() -> int | None:
    """The bytes that TensorFlow can still allocate on the GPU that trains."""
    import tensorflow as tf

    limit, use = memory_limit("GPU"), tf.config.experimental.get_memory_info("GPU:0")
    grows = tf.config.experimental.get_memory_growth(gpus()[0])
    if not {"true": True, "false": False}.get(os.getenv("TF_FORCE_GPU_ALLOW_GROWTH", ""), grows):
        return limit - use["current"]  # It has taken its whole share, so the driver shows none.
    unclaimed = _free_by_the_driver()  # Other processes may have taken some since the start.
    return None if unclaimed is None else min(limit, unclaimed + use["peak"]) - use["current"]


def memory_limit(kind: str) -> int:
    """Of TensorFlow's allocator for its first device of this kind. Only a session tells it."""
    import tensorflow as tf

    with tf.compat.v1.Session(graph=tf.Graph()) as session:
        return next(x.memory_limit_bytes for x in session.list_devices() if x.device_type == kind)


def _free_by_the_driver() -> int | None:
    first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    query = [
        "nvidia-smi",
        f"--id={first}",
        "--query-gpu=memory.free",
        "--format=csv,noheader,nounits",
    ]
    try:
        return int(subprocess.run(query, capture_output=True, text=True, timeout=30).stdout) * 2**20
    except (OSError, ValueError, subprocess.TimeoutExpired):
        return None


def device_name() -> str:
    if gpus():
        return f"GPU ({_gpu_details().get('device_name', 'unknown model')})"
    return f"CPU ({_cpu_info('model name') or platform.machine()}, {usable_cores()} cores)"


def cpu_kind() -> str:
    """The same wherever the same compiled code is right."""
    features = _cpu_info("flags") or _cpu_info("Features") or platform.node()
    return f"{platform.system()} {_cpu_info('model name')} {features} {_visible_cores()}"


def has_fast_bfloat16() -> bool:
    """Whether bfloat16 products run in hardware. Emulated, they are slower than float32."""
    return _is_ampere_or_later() if gpus() else "avx512_bf16" in _cpu_info("flags").split()


def uses_tf32() -> bool:
    """Whether float32 products round to TF32, as things stand."""
    import tensorflow as tf

    return tf.config.experimental.tensor_float_32_execution_enabled() and _is_ampere_or_later()


@contextlib.contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    """Turns TF32 off meanwhile, unless it is allowed. A user's own "off" holds."""
    import tensorflow as tf

    before = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(allowed and before)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(before)


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _is_ampere_or_later() -> bool:
    return bool(gpus()) and _gpu_details().get("compute_capability", (0, 0)) >= (8, 0)


def _gpu_details() -> dict:
    import tensorflow as tf

    return tf.config.experimental.get_device_details(gpus()[0])


def _cpu_info(key: str) -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith(key):
                return line.partition(":")[2].strip()
    return ""


@contextlib.contextmanager
def explaining_memory(changed: Iterable = ()) -> Iterator[None]:
    """Around an update. Before a step's first call, name the variables that it changes.

    XLA takes over their memory, and frees it if the call fails. It copies any that is also held.
    """
    import tensorflow as tf

    _held = [tf.convert_to_tensor(variable) for variable in changed]
    try:
        yield
    except tf.errors.ResourceExhaustedError:
        raise InputError(
            "An update does not fit in memory. Lower Agent.batch_size, or the networks' sizes."
        ) from None
