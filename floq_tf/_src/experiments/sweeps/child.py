"""The process of one run: `floq_tf.train`, on its share of the machine and tied to its worker."""

import json
import os
import runpy
import signal
import sys
import threading
import time
from pathlib import Path

from floq_tf._src.experiments.sweeps import run
from floq_tf._src.experiments.sweeps.devices import Locks, Share
from floq_tf._src.utils import locks

GRACE_SECONDS = 60  # To save a checkpoint.
_HELD_UNTIL_EXIT: Locks = []


def main(folder: Path, share: Share, flags: list[str]) -> None:
    threading.Thread(target=_stop_with_worker, daemon=True).start()
    _HELD_UNTIL_EXIT.extend(share.take())
    # This waits for an earlier attempt that is still saving.
    _HELD_UNTIL_EXIT.append(locks.acquire(folder / run.LOCK, wait=True))
    gin_files = [folder / run.CONFIG, *folder.glob(run.CALLBACKS)]
    sys.argv[1:] = [*(f"--gin_file={path}" for path in gin_files), f"--root_dir={folder}", *flags]
    sys.argv.append("--trust_code")  # The sweep wrote these files, of those that it had checked.
    runpy.run_module("floq_tf.train", run_name="__main__")


def _stop_with_worker() -> None:
    """The worker holds the other end of stdin, which closes however the worker ends."""
    os.read(0, 1)
    signal.raise_signal(signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os._exit(128 + signal.SIGTERM)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Share(**json.loads(sys.argv[2])), sys.argv[3:])
