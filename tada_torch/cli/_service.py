"""What a command needs to run for months: files with one owner that are written on time, and signals."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_WRITE_SECONDS = 1.0
# The pause after a slow write is this many times as long, which leaves most of the time for scoring.
_PAUSE_RATIO = 10
# An orderly stop may take this long. A stalled reader of the output would hold it up for ever.
_STOP_SECONDS = 4.0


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
def owning(state: str) -> Iterator[None]:
    """The lock is on a file beside the state, since each save replaces that. The system ends it at a kill."""
    from filelock import FileLock, Timeout  # It loads asyncio, for which `tada --help` need not wait.

    target = Path(state).resolve()
    lock = FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise OSError(
            f"{state} is in use by another tada watch. Stop that one, or give each its own --state."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def noted_hangups() -> Iterator[list[int]]:
    """Note each SIGHUP in the list."""
    noted: list[int] = []
    if not hasattr(signal, "SIGHUP") or threading.current_thread() is not threading.main_thread():
        yield noted
        return
    old = signal.signal(signal.SIGHUP, lambda number, _: noted.append(number))
    try:
        yield noted
    finally:
        signal.signal(signal.SIGHUP, old)


@contextmanager
def postponed_signals() -> Iterator[list[int]]:
    """Note SIGTERM or Ctrl-C in the list, and let it act after the block, or after a few seconds.

    A second one acts at once.
    """
    noted: list[int] = []
    deadline = threading.Timer(_STOP_SECONDS, _end_now, [noted])
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers = {number: old for number, old in handlers.items() if old not in (signal.SIG_IGN, None)}
    if threading.current_thread() is not threading.main_thread():  # Only that one may handle signals.
        handlers = {}

    def restore() -> None:
        for number, old in handlers.items():
            signal.signal(number, old)

    def note(number: int, _: Any) -> None:
        restore()
        noted.append(number)
        if len(noted) == 1:
            deadline.start()

    for number in handlers:
        signal.signal(number, note)
    try:
        yield noted
    finally:
        restore()
        deadline.cancel()
    if noted:
        signal.raise_signal(noted[0])


def _end_now(noted: list[int]) -> None:
    """As a kill does. The last state is older than any record that is still unwritten, so none is lost."""
    if signal.getsignal(noted[0]) == signal.SIG_DFL:
        signal.raise_signal(noted[0])
    os._exit(128 + noted[0])
