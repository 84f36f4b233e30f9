"""Readings of a live text stream, one line at a time, for a model whose channels are known."""

import csv
import re
from collections.abc import Mapping
from typing import Any

from tada_torch.io.series import cells as _cells
from tada_torch.io.series import names as _names
from tada_torch.io.series._clock import LiveReading
from tada_torch.io.series._delimiter import WHITESPACE, detect_delimiter, split_line
from tada_torch.io.series._records import MalformedLineError, RecordReader, Roles


class LineParser:
    """A header is optional. With one, channels are found by name; without, they go by position."""

    def __init__(self, records: RecordReader, delimiter: str | None = None) -> None:
        self._records = records
        self._delimiter = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}.get(delimiter or "", delimiter)
        if self._delimiter is not None and len(self._delimiter) != 1:
            raise ValueError(f"The delimiter must be one character, tab or space, got {delimiter!r}.")
        self._header: list[str] | None = None
        self._roles: Roles | None = None
        self.expects_header = True  # at the start of a file
        self.lines_of_data = 0  # usable or not

    def parse(self, line: str) -> LiveReading | None:
        """The reading on this line, or None for a header, a comment, a blank or a tag of no interest."""
        line = line.replace("\ufeff", "")
        if not line.strip() or _cells.is_comment(line):
            return None
        if self.expects_header and (
            declared := re.fullmatch(r"sep=(.)\s*", line)
        ):  # As spreadsheets write it.
            self._delimiter = declared[1]
            return None
        try:
            delimiter = self._delimiter or detect_delimiter([line])
            cells = split_line(line, delimiter)
        except csv.Error as error:
            raise MalformedLineError(str(error)) from error
        if self.expects_header and self._is_header(cells):
            self._set_header(_names.unique_names(cells))
            self._delimiter, self.expects_header = delimiter, False
            return None
        self.lines_of_data += 1
        header, roles = (
            (self._header, self._roles) if self._header and self._roles else self._by_position(cells)
        )
        if len(cells) < len(header) or any(cells[len(header) :]):
            hint = " (send a header line to have columns matched by name)" * (self._header is None)
            raise MalformedLineError(f"it has {len(cells)} fields, not {len(header)}{hint}")
        if not any(_cells.is_value(cell) or _cells.is_missing(cell) for cell in cells):
            raise MalformedLineError("it holds no number")
        reading = self._records.read(header, roles, cells)
        self._delimiter, self.expects_header = delimiter, False
        return reading

    def summary(self, reading: LiveReading) -> str:
        """What was taken as time and channels, and what was left out."""
        count = len(self._records.channels)
        if self._header is None or self._roles is None:
            time = "none" if reading.time is None else "the first column"
            matched = "position" if reading.given is None else "tag"
            return f"no header; time: {time}; {count} channels by {matched}"
        time = "none" if self._roles.time is None else repr(self._header[self._roles.time])
        if self._roles.value is not None:
            return (
                f"time: {time}; {count} channels by tag, with values in {self._header[self._roles.value]!r}"
            )
        used = {self._roles.time, *self._roles.channels, *self._roles.qualities.values()}
        unused = [repr(name) for index, name in enumerate(self._header) if index not in used]
        matched = f"{count} channels by {'name' if self._records.named else 'position'}"
        return f"time: {time}; {matched}; left out: {', '.join(unused[:8]) or 'nothing'}"

    def state(self) -> dict[str, Any]:
        return {"header": self._header, "delimiter": self._delimiter, "expects_header": self.expects_header}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._delimiter, self.expects_header = state["delimiter"], state["expects_header"]
        if state["header"]:
            self._set_header(state["header"])

    def _is_header(self, cells: list[str]) -> bool:
        if self._records.named and set(self._records.channels) <= set(cells):
            return True
        is_words = any(cells) and not any(map(_cells.is_value, cells))
        return is_words and (
            len(cells) > 1 or (len(self._records.channels) == 1 and not _cells.is_missing(cells[0]))
        )

    def _set_header(self, header: list[str]) -> None:
        self._header, self._roles = header, self._records.roles(header)

    def _by_position(self, cells: list[str]) -> tuple[list[str], Roles]:
        channels, first = self._records.channels, int(_cells.is_timestamp(cells[0]))
        is_tag = len(cells) in (3, 4) and not _cells.is_value(cells[1]) and not _cells.is_missing(cells[1])
        if first and is_tag and (cells[1] in channels or len(cells) != len(channels) + 1):
            return [""] * len(cells), Roles(0, {}, {2: 3} if len(cells) == 4 else {}, [1], 2, [])
        places = {first + index: index for index in range(len(channels))}
        return [""] * (first + len(channels)), Roles(0 if first else None, places, {}, [], None, [])
