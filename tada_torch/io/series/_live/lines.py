"""Readings of a live text stream, one line at a time, for a model whose channels are known."""

import csv
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from tada_torch._compat.series import LineParserUpgrade
from tada_torch.io.series import cells as _cells
from tada_torch.io.series import names as _names
from tada_torch.io.series._live.clock import LiveReading
from tada_torch.io.series._live.damage import REST_OF_A_LINE, WholeLines, glued_header
from tada_torch.io.series._live.records import MalformedLineError, RecordReader, Roles
from tada_torch.io.series._live.times import time_places
from tada_torch.io.series._options import DELIMITER_NAMES
from tada_torch.io.series._text.delimiter import detect_delimiter, refuse_line_protocol, split_line

# A header may start with a bracket too, but not like this.
_JSON_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*[-\d"{\[\]])')


class LineParser(LineParserUpgrade):
    """Lines are JSON objects or rows of a table. Without a header, a table's channels go by position."""

    def __init__(self, records: RecordReader, delimiter: str | None = None) -> None:
        self._records = records
        self._delimiter = DELIMITER_NAMES.get(delimiter or "", delimiter)
        if self._delimiter is not None and len(self._delimiter) != 1:
            raise ValueError(f"The delimiter must be one character, tab or space, got {delimiter!r}.")
        self._header: list[str] | None = None
        self._is_json = False
        self._whole = WholeLines()
        self._refused: tuple[int, str] | None = None  # the width of a header that is no use, and why
        self._named: tuple[Sequence[str], Roles] | None = None  # of the latest line, if it had names
        self.expects_header = True  # at the start of a file
        self.lines_of_data = 0  # usable or not

    def parse(
        self, line: str, may_lack_start: bool = False, may_lack_end: bool = False
    ) -> LiveReading | None:
        """The reading on this line, or None for a header, a comment, a blank or a tag of no interest.

        A line that may lack its start or its end is read only if it shows that it is whole.
        """
        line = line.replace("\ufeff", "")
        if "\0" in line:  # A crash or a truncation leaves these in place of what was written.
            line, may_lack_start = line.rpartition("\0")[2], True
            if not line.strip():
                raise MalformedLineError("it ends in NUL bytes")
        try:
            return self._parse(line, may_lack_start, may_lack_end)
        except MalformedLineError as error:
            if may_lack_start:
                raise MalformedLineError(REST_OF_A_LINE) from error
            raise

    def _parse(self, line: str, may_lack_start: bool, may_lack_end: bool) -> LiveReading | None:
        if not line.strip() or _cells.is_comment(line):
            return None
        # The first line settles whether this is JSON or a table, and only a header changes that.
        if _JSON_START.match(line) and (self._is_json or self.expects_header):
            return self._parse_json(line)
        if self.expects_header and (declared := re.fullmatch(r"sep=(.)\s*", line)):  # a note to Excel
            self._delimiter = declared[1]
            return None
        if self.expects_header:
            refuse_line_protocol([line])
        try:
            delimiter = self._delimiter or detect_delimiter([line])
            cells = split_line(line, delimiter)
        except csv.Error as error:
            raise MalformedLineError(str(error)) from error
        if self._takes_header(cells, delimiter):
            return None
        if self._is_json and not self.expects_header:
            return self._parse_json(line)
        self.lines_of_data += 1
        is_row = not may_lack_start and any(map(_cells.is_value, cells))
        if self._refused and len(cells) == self._refused[0] and is_row:
            raise ValueError(self._refused[1])
        header, roles = (self._header, None) if self._header else self._by_position(cells)
        if len(cells) < len(header) or any(cells[len(header) :]):
            hint = " (send a header line to have columns matched by name)" * (self._header is None)
            raise MalformedLineError(f"it has {len(cells)} fields, not {len(header)}{hint}")
        if not any(_cells.is_value(cell) or _cells.is_missing(cell) for cell in cells):
            raise MalformedLineError("it holds no number")
        roles = roles or self._records.record_roles(tuple(header), cells, may_lack=False)
        if self._header is None and self._whole.first_length and roles.time is None:
            raise MalformedLineError("it has no time, as the lines before it have")
        self._whole.check(cells, roles, may_lack_start, may_lack_end)
        reading = self._records.read(header, roles, cells)
        self._refused = None
        self._delimiter, self.expects_header, self._is_json = delimiter, False, False
        self._named = (header, roles) if self._header else None
        return reading

    def summary(self, reading: LiveReading) -> str:
        """What was taken as time and channels, and what was left out."""
        count = len(self._records.channels)
        if self._named is None:
            time = "none" if reading.time is None else "the first column"
            matched = "position" if reading.given is None else "tag"
            return f"no header; time: {time}; {count} channels by {matched}"
        header, roles = self._named
        times = [] if roles.time is None else [roles.time, *roles.more_time]
        time = " + ".join(repr(header[at]) for at in times) or "none"
        if roles.value is not None:
            return f"time: {time}; {count} channels by tag, with values in {header[roles.value]!r}"
        used = {*times, *roles.channels, *roles.qualities.values()}
        unused = [repr(name) for index, name in enumerate(header) if index not in used]
        matched = f"{count} channels by {'name' if self._records.named else 'position'}"
        return f"time: {time}; {matched}; left out: {', '.join(unused[:8]) or 'nothing'}"

    def state(self) -> dict[str, Any]:
        table = {"header": self._header, "delimiter": self._delimiter, "whole": asdict(self._whole)}
        return table | {"expects_header": self.expects_header, "is_json": self._is_json}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._delimiter, self.expects_header = state["delimiter"], state["expects_header"]
        self._is_json, self._whole = state.get("is_json", False), WholeLines(**state.get("whole", {}))
        if state["header"]:
            self._set_header(state["header"])

    def _parse_json(self, line: str) -> LiveReading | None:
        self.lines_of_data += 1
        try:
            record = json.loads(line, parse_constant=lambda _: None)  # NaN and Infinity are missing values.
            fields = dict(_flattened(record)) if isinstance(record, dict) else {}
        except (ValueError, RecursionError) as error:
            raise MalformedLineError(f"it is not valid JSON ({getattr(error, 'msg', error)})") from error
        if not fields:
            raise MalformedLineError("it is not a JSON object with a key for each channel")
        header, row = tuple(fields), list(fields.values())
        try:
            roles = self._records.record_roles(header, row)
        except ValueError as error:  # Unlike a header, it says nothing about the lines to come.
            raise MalformedLineError(str(error).rstrip(".")) from error
        self._is_json, self.expects_header, self._named, self._refused = True, False, (header, roles), None
        reading = self._records.read(header, roles, row)
        if reading and reading.seconds is not None and 1 == len(roles.channels) < len(reading.values):
            # The other channels of this time may come in lines of their own.
            return reading._replace(given=np.isin(np.arange(len(reading.values)), [*roles.channels.values()]))
        return reading

    def _takes_header(self, cells: list[str], delimiter: str) -> bool:
        """Whether the line is a header and no more. One after a stump counts, but is reported."""
        records, known = self._records, self._header or []
        names = records.required if records.named else known
        # Most lines are rows, and end in no name.
        may_be_glued = names and not (cells[-1] not in names and _cells.is_value(cells[-1]))
        glued = glued_header(cells, known, names) if may_be_glued else None
        if not (glued or self._is_header(cells)):
            return False
        try:
            self._set_header(_names.unique_names(glued or cells))
        except ValueError as error:  # It may be rubbish. If a row fits it, it was a header.
            if "\n".join(known).startswith("\n".join(cells)) and len(cells) == len(known):
                raise MalformedLineError("it is a header that was cut off") from error
            self._refused, self.lines_of_data = (len(cells), str(error)), self.lines_of_data + 1
            raise MalformedLineError(str(error).rstrip(".")) from error
        self._delimiter, self.expects_header, self._is_json, self._refused = delimiter, False, False, None
        if glued:
            raise MalformedLineError("it was cut off, and a header follows it")
        return True

    def _is_header(self, cells: list[str]) -> bool:
        # The channels' names are a header anywhere, since a pipe does not show where a new file starts.
        channels = self._records.required
        if self._records.named and channels[0] in cells and set(channels) <= set(cells):
            return self.expects_header or not all(map(_cells.is_value, channels))
        if not self.expects_header:
            return False
        is_words = any(cells) and not any(map(_cells.is_value, cells))
        is_lone_name = len(channels) == 1 and not _cells.is_missing(cells[0])
        return is_words and (len(cells) > 1 or is_lone_name)

    def _set_header(self, header: list[str]) -> None:
        self._records.roles(header, [""] * len(header))  # A header that lacks a channel is refused.
        if header != self._header:
            self._header, self._whole = header, WholeLines()

    def _by_position(self, cells: list[str]) -> tuple[list[str], Roles]:
        channels, blank = self._records.channels, [""] * len(cells)
        is_stamp = _cells.is_timestamp(cells[0])
        is_tag = len(cells) in (3, 4) and not _cells.is_value(cells[1]) and not _cells.is_missing(cells[1])
        if is_stamp and is_tag and (cells[1] in channels or len(cells) != len(channels) + 1):
            return blank, Roles(0, {}, {2: 3} if len(cells) == 4 else {}, [1], 2, [])
        times = [0] if is_stamp else []
        # Cells to spare before the channels may be a Unix time, or a date and a time of day.
        spare = list(range(len(cells) - len(channels)))
        if len(spare) > len(times):
            found = time_places(blank, cells, spare, may_guess=True)
            times = found if sorted(found) == spare else times
        places = {len(times) + index: index for index in range(len(channels))}
        roles = Roles(times[0] if times else None, places, {}, [], None, [], times[1:])
        return [""] * (len(times) + len(channels)), roles


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """`{"pump": {"flow": 1}}` has the key `pump.flow`. A list stays text, and so is said to be no number."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, json.dumps(value) if isinstance(value, list) else value
