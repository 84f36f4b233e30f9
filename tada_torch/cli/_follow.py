"""The lines of a file that grows, is rotated or is truncated, from a place that can be saved."""

import hashlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

LONGEST_LINE = 1 << 20
# A file is known again by this many bytes before the place that was reached.
_REMEMBERED_BYTES = 256

NEW_FILE = b""


class Follower:
    def __init__(self, path: str, place: dict[str, Any] | None) -> None:
        self._path, self._offset, self._tail = Path(path), 0, b""
        self._file: BinaryIO | None = None
        self._is_new = place is not None
        if place is not None:
            self._find(place)
        elif not self._open():
            self._path.open("rb")  # For the error.

    def place(self) -> dict[str, Any]:
        inode = None if self._file is None else os.fstat(self._file.fileno()).st_ino
        return {"offset": self._offset, "inode": inode, "tail": hashlib.sha256(self._tail).hexdigest()}

    def lines(self, is_last_call: bool) -> Iterator[bytes]:
        """The whole lines that are there now, with `NEW_FILE` before those of another file."""
        while self._file is not None or self._open():
            assert self._file is not None
            if _bytes_before(self._file, self._offset) != self._tail:
                self._offset, self._tail, self._is_new = 0, b"", True
            if self._is_new:
                self._is_new = False
                yield NEW_FILE
            # Asked first, so that whatever was written to the old file until now is still read.
            is_replaced = self._is_replaced()
            self._file.seek(self._offset)
            for line in whole_lines(self._file, with_unfinished=is_replaced or is_last_call):
                self._offset, self._tail = self._file.tell(), (self._tail + line)[-_REMEMBERED_BYTES:]
                if len(line) >= LONGEST_LINE:
                    self._tail = _bytes_before(self._file, self._offset)
                yield line
            if not is_replaced:
                return
            self.close()
            self._offset, self._tail, self._is_new = 0, b"", True

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _open(self) -> bool:
        try:
            self._file = self._path.open("rb")
        except FileNotFoundError:
            return False
        return True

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
            warnings.warn(
                f"{self._path} was replaced and the old one is gone, so rows added to that since the state "
                "was saved are lost. Going on from the start of the new one.",
                stacklevel=1,
            )


def whole_lines(file: BinaryIO, with_unfinished: bool) -> Iterator[bytes]:
    """Lines up to the present end. One that is too long comes cut to `LONGEST_LINE` bytes."""
    while line := file.readline(LONGEST_LINE):
        rest = line
        while len(rest) == LONGEST_LINE and not rest.endswith(b"\n"):
            rest = file.readline(LONGEST_LINE)
        if not (rest.endswith(b"\n") or with_unfinished):
            return
        yield line


def _bytes_before(file: BinaryIO, offset: int) -> bytes:
    """Read past the buffer, which may hold what has since been overwritten."""
    file.seek(0, os.SEEK_END)
    file.seek(max(0, offset - _REMEMBERED_BYTES))
    return file.read(min(offset, _REMEMBERED_BYTES))
