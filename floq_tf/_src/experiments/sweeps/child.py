"""A process that runs `floq_tf.train`, on its share of the machine and tied to its worker.

Each line of stdin names a run. After each that is done, it writes a line to stdout and waits for
another, which spares that one the imports and the compiling. Any other outcome ends it.
"""

import gc
import io
import json
import os
import queue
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


def main(share: Share) -> None:
    jobs: queue.Queue = queue.Queue()
    threading.Thread(target=_listen, args=[jobs], daemon=True).start()
    replies = os.dup(1)
    for name, *flags in iter(jobs.get, None):
        with Path(name, run.LOG).open("a") as log:
            for stream in (1, 2):
                os.dup2(log.fileno(), stream)
        _HELD_UNTIL_EXIT[:] = _HELD_UNTIL_EXIT or share.take()
        # This waits for an earlier attempt that is still saving.
        lock = locks.acquire(Path(name, run.LOCK), wait=True)
        _train(Path(name), flags)
        sys.stdout.flush()
        lock.release()
        jobs.task_done()
        os.write(replies, b"done\n")
        gc.collect()  # Its data leaves before the next run's arrives.


def _train(folder: Path, flags: list[str]) -> None:
    gin_files = [folder / run.CONFIG, *folder.glob(run.CALLBACKS)]
    sys.argv[1:] = [*(f"--gin_file={path}" for path in gin_files), f"--root_dir={folder}", *flags]
    sys.argv.append("--trust_code")  # The sweep wrote these files, of those that it had checked.
    try:
        runpy.run_module("floq_tf.train", run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise


def _listen(jobs: queue.Queue) -> None:
    """The worker holds the other end of stdin, which closes however the worker ends."""
    for line in io.FileIO(0, closefd=False):  # A buffer's lock would outlive this thread.
        jobs.put(json.loads(line))
    if jobs.unfinished_tasks:
        signal.raise_signal(signal.SIGTERM)
    jobs.put(None)
    time.sleep(GRACE_SECONDS)
    os._exit(128 + signal.SIGTERM)


if __name__ == "__main__":
    main(Share(**json.loads(sys.argv[1])))
