"""Worker processes that end with their parent, and leave signals to it."""

import contextlib
import multiprocessing
import signal
import traceback
from collections.abc import Callable, Iterable, Iterator
from multiprocessing import connection
from typing import Any

from floq_tf._src.utils.errors import InputError, RunError

Ask = Callable[..., Any]
"""Lets a job put a question to the parent, and wait for the answer."""


class Workers:
    """Runs `job(task, ask)` in parallel, where each process builds its `job = setup(*args)` once.

    Unlike in a multiprocessing pool, a job can call back: simulators ask the parent, which holds
    the networks, for each action. Gymnasium's `AsyncVectorEnv` waits for all of them at each step,
    which halved the speed of cube-single's episodes on two cores.
    """

    def __init__(self, count: int, setup: Callable[..., Callable[[Any, Ask], Any]], *args: Any):
        context = multiprocessing.get_context("spawn")  # TensorFlow does not survive a fork.
        self._pipes, self._processes = [], []
        for _ in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(theirs, setup, args))
            process.start()
            theirs.close()
            self._pipes.append(ours)
            self._processes.append(process)

    def run(self, tasks: Iterable[Any], answer: Ask | None = None) -> Iterator[tuple[Any, Any]]:
        """(task, result) as each finishes."""
        waiting = list(tasks)[::-1]
        running: dict[Any, Any] = {}
        while waiting or running:
            for pipe in self._pipes:
                if waiting and pipe not in running:
                    running[pipe] = waiting.pop()
                    _send(pipe, running[pipe])
            for ready in connection.wait(list(running)):
                kind, content = _receive(ready)
                if kind == "bad input":
                    raise InputError(content)
                if kind == "error":
                    raise RunError(f"A worker process failed:\n{content}")
                if kind == "result":
                    yield running.pop(ready), content
                elif answer:
                    _send(ready, answer(*content))

    def close(self) -> None:
        for pipe in self._pipes:
            pipe.close()
        for process in self._processes:
            process.join(timeout=3)  # A busy worker has not seen the closed pipe yet.
            process.kill()
            process.join()


def _send(pipe: Any, message: Any) -> None:
    with contextlib.suppress(ConnectionError):  # The next receive reports the cause.
        pipe.send(message)


def _receive(pipe: Any) -> tuple[str, Any]:
    try:
        return pipe.recv()
    except (EOFError, ConnectionError):
        return "error", "It died without a message: it may have run out of memory."


def _work(pipe: connection.Connection, setup: Callable, args: tuple) -> None:
    # Terminals and schedulers signal the whole group, and the parent must save first.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)

    def ask(*question: Any) -> Any:
        pipe.send(("question", question))
        return pipe.recv()

    try:
        job = setup(*args)
        while True:
            pipe.send(("result", job(pipe.recv(), ask)))
    except InputError as error:
        _send(pipe, ("bad input", error.message))
    except Exception:  # Also the closed pipe of a parent that is gone.
        _send(pipe, ("error", traceback.format_exc()))
