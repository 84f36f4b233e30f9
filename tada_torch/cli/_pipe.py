"""The lines of standard input or a named pipe, without waiting for them longer than the caller wants."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from io import FileIO
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from tada_torch.cli._splitting import READ_BYTES, LineSplitter

# How often to look for a new writer, or at an input that does not block.
_RETRY_SECONDS = 0.05


class Pipe:
    """A thread does the reading, since Windows cannot poll a pipe and opening one waits for its writer.

    It reads only when asked, so that what a stopped watcher has not scored stays in the pipe.
    """

    def __init__(self, path: str | None, encoding: str | None, follow: bool) -> None:
        self._path, self._follow, self._splitter = path, follow, LineSplitter(encoding)
        self.is_finished = False
        self._requests: SimpleQueue[bool] = SimpleQueue()
        self._answers: SimpleQueue[bytes | Exception] = SimpleQueue()
        self._piece: bytes | None = None
        self._has_asked = self._is_closed = False
        threading.Thread(target=self._serve, daemon=True).start()

    @property
    def encoding(self) -> str | None:
        return self._splitter.encoding

    @property
    def is_in_line(self) -> bool:
        """Whether part of a line has left the pipe."""
        return self._splitter.is_in_line

    def place(self) -> None:
        """A pipe cannot be read again."""

    def wait(self, seconds: float) -> None:
        if not self._has_asked:
            self._has_asked = True
            self._requests.put(True)
        with suppress(Empty):
            answer = self._answers.get(timeout=seconds)
            if isinstance(answer, Exception):
                raise answer
            self._piece, self._has_asked = answer, False

    def lines(self) -> Iterator[bytes]:
        """The whole lines that came during the last `wait`."""
        piece, self._piece = self._piece, None
        if piece is None:
            return
        for line, _ in self._splitter.feed(piece) if piece else self._splitter.finish():
            yield line
        self.is_finished = not (piece or self._follow)

    def close(self) -> None:
        self._is_closed = True
        self._requests.put(False)

    def _serve(self) -> None:
        pieces = self._pieces()
        try:
            while self._requests.get():
                self._answers.put(next(pieces, b""))
        except Exception as error:
            self._answers.put(error)

    def _pieces(self) -> Iterator[bytes]:
        """What is written, with an empty piece whenever the writer has gone."""
        if self._path is None:
            # Not through the buffer: Python aborts at exit if a thread holds its lock.
            yield from _until_end(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer))
        elif self._follow:
            yield from self._pieces_of_each_writer(self._path)
        else:
            # Closed before the end is told, so that the next writer waits for the next reader.
            with FileIO(self._path) as file:
                yield from _until_end(file)

    def _pieces_of_each_writer(self, path: str) -> Iterator[bytes]:
        while not self._is_closed:
            # It stays open between writers, or one that came meanwhile would lose its reader.
            with _open_at_once(path) as file:
                while not (self._is_closed or _is_replaced(path, file)):
                    yield from _until_end(file)
                    yield b""
                    time.sleep(_RETRY_SECONDS)


def _open_at_once(path: str) -> FileIO:
    """While waiting for a first writer, a pipe that is made anew would go unnoticed."""
    if not hasattr(os, "O_NONBLOCK"):
        return FileIO(path)
    file = FileIO(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
    os.set_blocking(file.fileno(), True)
    return file


def _is_replaced(path: str, file: FileIO) -> bool:
    """Whether a writer that restarted has made the pipe anew."""
    try:
        return not os.path.samestat(Path(path).stat(), os.fstat(file.fileno()))
    except FileNotFoundError:
        return False


def _until_end(file: Any) -> Iterator[bytes]:
    while (piece := file.read(READ_BYTES)) != b"":
        if piece is None:
            time.sleep(_RETRY_SECONDS)
        else:
            yield piece
