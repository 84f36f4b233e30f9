"""Rows of a live text stream, one line at a time, for a model whose channels are known."""

import csv
import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from tada_torch.io.series import cells as _cells
from tada_torch.io.series import names as _names
from tada_torch.io.series._delimiter import WHITESPACE, detect_delimiter, split_line


class MalformedLineError(ValueError):
    """One line is unusable, but the stream can go on."""


class Row(NamedTuple):
    time: str | None
    values: list[float]


class LineParser:
    """A header is optional. With one, `by_name` finds the channels; without either, they go by position."""

    def __init__(
        self,
        channels: list[str],
        by_name: Callable[[list[str]], list[int]] | None,
        delimiter: str | None = None,
        decimal: str | None = None,
        missing: Collection[str] = (),
    ) -> None:
        self._missing = {marker.lower() for marker in missing} | {_cells.parse_number(m) for m in missing} - {
            None
        }
        self._channels, self._by_name, self._decimal = channels, by_name, decimal
        self._delimiter = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}.get(delimiter or "", delimiter)
        if self._delimiter is not None and len(self._delimiter) != 1:
            raise ValueError(f"The delimiter must be one character, tab or space, got {delimiter!r}.")
        self._header: list[str] | None = None
        self._columns: list[int] = []
        self._time_column: int | None = None
        self._has_rows = False

    def parse(self, line: str) -> Row | None:
        """The row on this line, or None for a header, a comment or a blank."""
        line = line.replace("\ufeff", "")
        if not line.strip() or _cells.is_comment(line):
            return None
        try:
            delimiter = self._delimiter or detect_delimiter([line])
            cells = split_line(line, delimiter)
        except csv.Error as error:
            raise MalformedLineError(str(error)) from error
        if self._header is None and not self._has_rows and self._is_header(cells):
            self._read_header(cells)
            self._delimiter = delimiter
            return None
        row = self._read_row(cells)
        self._delimiter, self._has_rows = delimiter, True
        return row

    def summary(self, row: Row) -> str:
        """What was taken as time and channels, and what was left out."""
        if self._header is None:
            time = "none" if row.time is None else "the first column"
            return f"no header; time: {time}; {len(self._channels)} channels by position"
        time = "none" if self._time_column is None else repr(self._header[self._time_column])
        used = {self._time_column, *self._columns}
        unused = [repr(name) for index, name in enumerate(self._header) if index not in used]
        matched = f"{len(self._channels)} channels by {'name' if self._by_name else 'position'}"
        return f"time: {time}; {matched}; left out: {', '.join(unused[:8]) or 'nothing'}"

    def _is_header(self, cells: list[str]) -> bool:
        if self._by_name and set(self._channels) <= set(cells):
            return True
        return len(cells) > 1 and any(cells) and not any(map(_cells.is_value, cells))

    def _read_header(self, cells: list[str]) -> None:
        names = _names.unique_names(cells)
        others = [i for i, name in enumerate(names) if not (self._by_name and name in self._channels)]
        times = [i for i in others if _names.is_time_name(cells[i])]
        if not times and len(cells) > len(self._channels):
            times = [i for i in others[:1] if _names.is_possible_time_name(cells[i])]
        roles = (_names.is_index_name, _names.is_label_name, _names.is_annotation_name)
        aside = {*times, *(i for i in others if any(is_role(cells[i]) for is_role in roles))}
        sensors = [i for i in range(len(cells)) if i not in aside]
        if self._by_name:
            sensors = [sensors[position] for position in self._by_name([names[i] for i in sensors])]
        elif len(sensors) != len(self._channels):
            raise ValueError(
                f"The header has {len(sensors)} sensor columns, and the model has {len(self._channels)} "
                "channels without names. Send the same columns as in training."
            )
        self._header, self._columns, self._time_column = names, sensors, next(iter(times), None)

    def _read_row(self, cells: list[str]) -> Row:
        if self._header is None:
            time_column = 0 if _cells.is_timestamp(cells[0]) else None
            first = int(time_column is not None)
            width = first + len(self._channels)
            columns = list(range(first, width))
        else:
            time_column, width, columns = self._time_column, len(self._header), self._columns
        if len(cells) < width or any(cells[width:]):
            hint = " (send a header line to have columns matched by name)" * (self._header is None)
            raise MalformedLineError(f"it has {len(cells)} fields, not {width}{hint}")
        texts = [cells[column] for column in columns]
        if self._decimal is None and len(marks := _cells.decimal_marks(texts)) == 1:
            self._decimal = marks.pop()
        values = [self._number(text, channel) for text, channel in zip(texts, self._channels, strict=True)]
        return Row(None if time_column is None else cells[time_column], values)

    def _number(self, text: str, channel: str) -> float:
        if self._decimal is None and "," in text and len(_cells.readings(text)) > 1:
            raise MalformedLineError(f"{text!r} in {channel!r} can be read in two ways; give --decimal")
        value = _cells.parse_number(text, self._decimal or ".")
        if text.lower() in self._missing or value in self._missing:
            return math.nan
        if value is None or math.isinf(value):
            raise MalformedLineError(f"{text[:40]!r} in {channel!r} is not a finite number")
        return value
