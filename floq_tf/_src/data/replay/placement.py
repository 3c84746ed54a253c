"""Whether a dataset's observations go to the device."""

import logging
import math
from collections.abc import Sequence

from floq_tf._src.data.tasks.dataset import Dataset
from floq_tf._src.utils import hardware, memory
from floq_tf._src.utils.errors import InputError

_SURELY_FREE = 2**31  # On a GPU that does not say.
log = logging.getLogger(__name__)


def on_device(parts: Sequence[Dataset], choice: str, goes_online: bool) -> bool:
    """`choice` is `Replay.storage`."""
    streams = [stream for part in parts for stream in part.streams()[0]]
    size = sum(math.prod(stream.shape) * stream.array.itemsize for stream in streams)
    free = hardware.free_gpu_memory() if hardware.gpus() else memory.available()
    if goes_online and parts[0].cameras:
        reason = "images that are collected online stay on the host"
    elif choice == "host":
        reason = "Replay.storage says so"
    elif choice == "auto" and size > (free or _SURELY_FREE) / 2:  # The step needs room too.
        reason = f"their {size / 1e9:.3g} GB would take over half of the device's free memory"
    elif free and size > free:
        reason = f"their {size / 1e9:.3g} GB exceed the {free / 1e9:.3g} GB that are free"
    else:
        return True
    if choice == "device":
        raise InputError(f"The observations cannot go to the device: {reason}. See Replay.storage.")
    place = "on disk" if any(memory.is_mapped(x.array) for x in streams) else "in host memory"
    log.info("The observations stay %s, and are fetched for each batch: %s.", place, reason)
    return False
