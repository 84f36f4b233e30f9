"""Bytes that come in pieces of any size, as lines."""

import codecs
import re
from collections.abc import Iterator

from tada_torch.io.series import wide_encoding

# In bytes. A longer line is skipped, so that input without line ends cannot fill the memory.
LONGEST_LINE = 1 << 20
# What is asked for in one read: all that a pipe holds on Linux.
READ_BYTES = 1 << 16
# The longest byte-order mark. Fewer bytes do not show the encoding.
_MARK_BYTES = 4


class LineSplitter:
    """A line ends at LF, CR or CRLF. Without an `encoding`, the first bytes tell UTF-8, -16 and -32 apart.

    A CR ends its line at once, since no more may come for a long time. If an LF follows in the next piece,
    that is a line of its own.
    """

    def __init__(self, encoding: str | None) -> None:
        self._given = encoding
        self.encoding: str | None = None  # with its byte order, once that is known
        self._unfinished, self._dropped = b"", 0

    @property
    def is_in_line(self) -> bool:
        return bool(self._unfinished)

    def look_at(self, start: bytes) -> None:
        """Settle the encoding by the first bytes of the text."""
        name = codecs.lookup(self._given or wide_encoding(start) or "utf-8").name
        if name in ("utf-16", "utf-32"):
            name += "-be" if start.startswith((b"\0", codecs.BOM_UTF16_BE)) else "-le"
        self.encoding = name.removesuffix("-sig")
        cr, lf = "\r".encode(self.encoding), "\n".encode(self.encoding)
        self._width = len(lf)
        self._ends = re.compile(b"|".join(map(re.escape, (cr + lf, cr, lf))))

    def feed(self, piece: bytes) -> Iterator[tuple[bytes, int]]:
        """Each line that is now whole, with its size. Of one that is too long, only the end is kept."""
        data = self._unfinished = self._unfinished + piece
        if self.encoding is None:
            if len(data) < _MARK_BYTES:
                return
            self.look_at(data)
        start = 0
        for end in self._ends.finditer(data):
            if end.start() % self._width == 0:  # Otherwise these are the halves of two other characters.
                size, self._dropped = self._dropped + end.end() - start, 0
                yield data[start : end.end()], size
                start = end.end()
        excess = max(0, len(data) - start - LONGEST_LINE) // self._width * self._width
        self._unfinished, self._dropped = data[start + excess :], self._dropped + excess

    def finish(self) -> Iterator[tuple[bytes, int]]:
        """What is left when the writer has gone."""
        if self._unfinished and self.encoding is None:
            self.look_at(self._unfinished)
            yield from self.feed(b"")
        line, dropped = self._unfinished, self._dropped
        self._unfinished, self._dropped = b"", 0
        if line:
            yield line, dropped + len(line)
