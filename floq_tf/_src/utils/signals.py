"""Turns Ctrl-C and SIGTERM into a request to stop at the next safe point."""

import signal
import threading
from typing import Any


class Stopped(KeyboardInterrupt):
    def __init__(self, signal_number: int):
        super().__init__()
        self.signal_number = signal_number


class StopRequests:
    """While active, a signal is only noted. A second Ctrl-C stops at once."""

    def __enter__(self) -> "StopRequests":
        self._received: int | None = None
        self._previous = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, error: type | None, *_: Any) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if error is None:  # One that came after the last safe point still ends the program.
            self.check()

    def check(self) -> None:
        if self._received is not None:
            raise Stopped(self._received)

    def _note(self, number: int, _: Any) -> None:
        if self._received == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._received = number
