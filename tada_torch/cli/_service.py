"""What a command needs to run for months: files that are written on time, and an orderly stop."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_WRITE_SECONDS = 1.0
# The pause after a slow write is this many times as long, which leaves most of the time for scoring.
_PAUSE_RATIO = 10


class PeriodicWrite:
    """Calls `write` about once a second. If that fails, it warns once and goes on trying."""

    def __init__(self, path: str, write: Callable[[], None], consequence: str) -> None:
        self._path, self._write, self._consequence = path, write, consequence
        self._due, self._is_failing = time.monotonic() + _WRITE_SECONDS, False

    def if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.now()

    def now(self) -> None:
        began = time.monotonic()
        try:
            self._write()
            self._is_failing = False
        except OSError as error:
            # A monitor that stopped for a full disk would miss the next fault.
            if not self._is_failing:
                problem = f"Cannot write {self._path}: {error.strerror}." if error.strerror else error
                warnings.warn(f"{problem} Still watching; {self._consequence}.", stacklevel=1)
            self._is_failing = True
        self._due = time.monotonic() + max(_WRITE_SECONDS, _PAUSE_RATIO * (time.monotonic() - began))


@contextmanager
def postponed_signals() -> Iterator[list[int]]:
    """Note SIGTERM or Ctrl-C in the list, and let it act after the block. A second one acts at once."""
    noted: list[int] = []
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers = {number: old for number, old in handlers.items() if old not in (signal.SIG_IGN, None)}
    if threading.current_thread() is not threading.main_thread():  # Only that one may handle signals.
        handlers = {}

    def restore() -> None:
        for number, old in handlers.items():
            signal.signal(number, old)

    def note(number: int, _: Any) -> None:
        noted.append(number)
        restore()

    for number in handlers:
        signal.signal(number, note)
    try:
        yield noted
    finally:
        restore()
    if noted:
        signal.raise_signal(noted[0])
