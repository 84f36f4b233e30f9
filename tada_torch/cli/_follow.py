"""The lines of a file that grows, is rotated or is truncated, from a place that can be saved."""

import hashlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from tada_torch.cli._output import say
from tada_torch.cli._rotated import rotated_since
from tada_torch.cli._splitting import READ_BYTES, LineSplitter

# A file is known again by this many bytes before the place that was reached.
_REMEMBERED_BYTES = 256

NEW_FILE = b""


class Follower:
    """`may_grow` says that a line without its end may be half written, and must wait."""

    def __init__(
        self, path: str, place: dict[str, Any] | None, encoding: str | None, follow: bool, may_grow: bool
    ) -> None:
        self._given_encoding, self._follow, self._may_grow = encoding, follow, may_grow
        self.encoding: str | None = None  # of the present file
        self.is_finished = False
        self._path, self._offset, self._tail = Path(path), 0, b""
        self._file: BinaryIO | None = None
        self._modified: int | None = None  # when the file was last written to, as far as it has been read
        self._is_new = place is not None
        if place is not None:
            self._find(place)
        elif not self._open(self._path):
            self._path.open("rb")  # For the error.

    def place(self) -> dict[str, Any]:
        inode = None if self._file is None else os.fstat(self._file.fileno()).st_ino
        tail = hashlib.sha256(self._tail).hexdigest()
        return {"offset": self._offset, "inode": inode, "tail": tail, "modified": self._modified}

    def wait(self, seconds: float) -> None:
        time.sleep(seconds)

    def lines(self) -> Iterator[bytes]:
        """The whole lines that are there now, with `NEW_FILE` before those of another file."""
        self.is_finished = not self._follow
        while self._file is not None or self._open_next(None):
            assert self._file is not None
            if _bytes_before(self._file, self._offset) != self._tail:  # It was truncated.
                self._find(self.place())
                continue
            if self._is_new:
                self._is_new = False
                yield NEW_FILE
            # Asked first, so that whatever was written to the old file until now is still read.
            is_replaced, latest = self._is_replaced(), os.fstat(self._file.fileno())
            self._modified = latest.st_mtime_ns
            for line, size in self._rest(self._file, with_unfinished=is_replaced or not self._may_grow):
                self._offset, self._tail = self._offset + size, (self._tail + line)[-_REMEMBERED_BYTES:]
                yield line
            if not is_replaced or not self._open_next(latest):
                return

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _rest(self, file: BinaryIO, with_unfinished: bool) -> Iterator[tuple[bytes, int]]:
        """The lines from the place that was reached to the present end, with their sizes."""
        splitter = LineSplitter(self._given_encoding)
        file.seek(0)
        if not (start := file.read(_REMEMBERED_BYTES)):
            return
        splitter.look_at(start)
        self.encoding = splitter.encoding
        file.seek(self._offset)
        while piece := file.read(READ_BYTES):
            yield from splitter.feed(piece)
        if with_unfinished:
            yield from splitter.finish()

    def _open(self, path: Path) -> bool:
        try:
            file = path.open("rb")
        except FileNotFoundError:
            return False
        self.close()
        self._file, self._offset, self._tail = file, 0, b""
        return True

    def _open_next(self, latest: os.stat_result | None) -> bool:
        """The log may have been rotated several times since the `latest` file, which has been read."""
        self._is_new = True
        files = [] if self._modified is None else rotated_since(self._path, latest, self._modified)
        if files and latest is not None and latest.st_nlink == 0:
            say(f"warning: {self._path} was rotated away faster than it was read, so rows may be lost.")
        for file in files:
            if file.is_packed:
                say(f"warning: {file.path} is compressed, so its rows are skipped. `tada score` can read it.")
                self._modified = file.modified
            elif self._open(file.path):
                return True
        return self._open(self._path)

    def _is_replaced(self) -> bool:
        """Whether the name stands for another file now. Until that has content, the old one may grow."""
        assert self._file is not None
        try:
            now = self._path.stat()
        except FileNotFoundError:
            return False
        return now.st_size > 0 and not os.path.samestat(now, os.fstat(self._file.fileno()))

    def _find(self, place: dict[str, Any]) -> None:
        """Go on in the file that holds the last bytes read, which may have been renamed or copied aside."""
        self.close()
        self._offset, self._tail, self._is_new, self._modified = 0, b"", True, place.get("modified")
        others = (path for path in self._path.parent.iterdir() if path.is_file() and path != self._path)
        related = [
            p for p in others if p.stat().st_ino == place["inode"] or p.name.startswith(self._path.stem)
        ]
        for path in [self._path, *related] if place["offset"] else ():
            try:
                file = path.open("rb")
            except OSError:
                continue
            tail = _bytes_before(file, place["offset"])
            if hashlib.sha256(tail).hexdigest() == place["tail"]:
                self._file, self._offset, self._tail, self._is_new = file, place["offset"], tail, False
                return
            file.close()
        if place["offset"]:
            say(
                f"warning: {self._path} was truncated or replaced and the old one is gone, so any rows that "
                "had not been read from that are lost. Going on with what was written since."
            )


def _bytes_before(file: BinaryIO, offset: int) -> bytes:
    """Read past the buffer, which may hold what has since been overwritten."""
    file.seek(0, os.SEEK_END)
    file.seek(max(0, offset - _REMEMBERED_BYTES))
    return file.read(min(offset, _REMEMBERED_BYTES))
