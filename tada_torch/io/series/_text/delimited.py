"""CSV, TSV and whitespace tables.

The first lines settle the layout, and Arrow parses the rest. A clean file takes one pass. One with stray
words is parsed again as text, and only one with ragged or garbled rows goes through Python line by line.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._table import Contents, Notes, RawTable, check_width, counted, is_text, shown
from tada_torch.io.series._text.body import Row, padded
from tada_torch.io.series._text.delimiter import (
    WHITESPACE,
    detect_delimiter,
    refuse_line_protocol,
    split_line,
)
from tada_torch.io.series._text.encoding import to_utf8
from tada_torch.io.series._text.garbled import Sieve
from tada_torch.io.series._text.header import HeaderLayout, find_layout
from tada_torch.io.series._text.rows import HEAD_ROWS, blank_rows, data_table, table_from_rows
from tada_torch.io.series.cells import MISSING_WORDS, decimal_marks, is_comment, is_value

_LINE = re.compile(rb"[^\r\n]+(?:\r*\n|\r)?|\r*\n|\r")
_DECLARED_DELIMITER = re.compile(rb'"?sep=([^\r\n])"?[\r\n]')  # a note to Excel
_HEAD_BYTES, _MIN_HEAD_LINES, _SAMPLE_ROWS = 200_000, 12, 50
_TAIL_BYTES, _TAIL_LINES = 200_000, 200  # enough to show how the last column is written
_NAMED_LINES = 10  # so that a warning stays a line
_CUT_SHORT = "the last row, line {}, is cut short and is left out"
_PLAIN_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?")
_PLAIN = {mark: re.compile(rf"[-+]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d+)?") for mark in ".,"}
_CASES = (str.lower, str.upper, str.title, str.capitalize)
_NULLS = {case(word) for word in MISSING_WORDS for case in _CASES} | {"NaN"}


def read_delimited(data: Contents, options: Options, notes: Notes) -> RawTable:
    data = to_utf8(data, options.encoding, notes)
    start = len(codecs.BOM_UTF8) if data[:3] == codecs.BOM_UTF8 else 0
    skipped, delimiter = options.skip_rows, options.delimiter
    if not skipped and (declared := _DECLARED_DELIMITER.match(data, start)):
        skipped, delimiter = 1, delimiter or declared[1].decode()
    start += sum(map(len, islice(_lines(data, start), skipped)))
    head = [line.decode() for line in _head_lines(data, start)]
    refuse_line_protocol(head)
    try:
        delimiter = delimiter or detect_delimiter(head)
        if delimiter == WHITESPACE:
            end = b"\n" if data[-1:].isspace() else b""
            data, start = b"\n".join(b" ".join(line.split()) for line in _lines(data, start)) + end, 0
        if options.transpose:
            return table_from_rows(_transposed_rows(_lines(data, start), delimiter), options, notes)
        return _read_columns(data, start, delimiter, skipped, options, notes)
    except csv.Error:
        raise ValueError("a field runs on and on: it is not a table, or a quote is never closed") from None


def _lines(data: Contents, start: int, end: int | None = None) -> Iterator[bytes]:
    return (line[0] for line in _LINE.finditer(data, start, len(data) if end is None else end))


def _head_lines(data: Contents, start: int) -> list[bytes]:
    lines: list[bytes] = []
    size = 0
    for line in islice(_lines(data, start), HEAD_ROWS):
        lines.append(line)
        size += len(line)
        if size > _HEAD_BYTES and len(lines) >= _MIN_HEAD_LINES:
            break
    return lines


def _numbered_rows(lines: Iterable[bytes], delimiter: str) -> Iterator[tuple[int, Row]]:
    """Each row with the number of its last line; a quoted cell may span several."""
    texts = (line.decode().rstrip("\r\n") + "\n" for line in lines)
    # A quote in a comment opens no field.
    texts = (text.replace('"', "") if is_comment(text) else text for text in texts)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row] or [""]


def _transposed_rows(lines: Iterable[bytes], delimiter: str) -> list[Row]:
    rows = [row for _, row in _numbered_rows(lines, delimiter)]
    rows = [row for row in rows if sum(map(bool, row)) > 1 and not is_comment(row[0])]
    if len(lengths := set(map(len, rows))) > 1:
        raise ValueError(
            f"it cannot be transposed: its rows have from {min(lengths):,} to {max(lengths):,} fields; "
            f"pass over titles with {hint('skip_rows')}"
        )
    return [list(row) for row in zip(*rows, strict=True)]


def _read_columns(
    data: Contents,
    start: int,
    delimiter: str,
    skipped: int,
    options: Options,
    notes: Notes,
    sift: bool = True,
) -> RawTable:
    lines = _head_lines(data, start)
    if lines:
        check_width(re.sub(rb'"[^"]*"', b"", lines[-1]).count(delimiter.encode()) + 1, options)
    numbered = list(_numbered_rows(lines, delimiter))
    rows = [row for _, row in numbered]
    own = Notes()  # The layout is found anew if lines are garbled.
    layout = find_layout(rows, options.header, own, is_spaced=delimiter == WHITESPACE)
    check_width(layout.width, options)
    lines_above = numbered[layout.first_data_row - 1][0] if layout.first_data_row else 0
    top, start = start, start + sum(map(len, lines[:lines_above]))
    first_line = skipped + lines_above + 1
    if start == len(data):
        raise ValueError("it has no rows of data")

    sample = [row for row in rows[layout.first_data_row :] if len(row) == layout.width][:_SAMPLE_ROWS]
    cells = {cell for row in sample for cell in row}
    marks = {options.decimal} if options.decimal else decimal_marks(cells)
    decimal = next(iter(marks)) if len(marks) == 1 else None
    parser = _Parser(delimiter, layout.width, data.find(b'"', start) >= 0, max(map(len, lines)))
    sieve = Sieve(delimiter, layout, sample)
    end = _end_of_whole_rows(data, start, sieve)
    body = pa.py_buffer(data)[start:end]
    columns = None
    # Without proof of the decimal mark, 1.234 between semicolons or tabs may be over a thousand.
    has_points = any("." in cell and _PLAIN["."].fullmatch(cell) for cell in cells)
    if decimal or (not marks and (delimiter in (",", WHITESPACE) or not has_points)):
        columns = parser.parse(body, _plain_types(sample, decimal or ".", options), decimal or ".")
    # Only as text does a blank row differ from a row of NaN.
    if columns is None or blank_rows(columns).any():
        columns = parser.parse(body)
    swallower = _unclosed_quote(columns, delimiter) if columns and parser.has_quotes else None
    all_lines: list[bytes] = []
    if sift and (columns is None or swallower or data.find(b"\0", start) >= 0 or sieve.suspects(columns)):
        all_lines = _LINE.findall(data, start)
        if garbled := sieve.garbled(all_lines):
            notes.warnings.append(_left_out(all_lines, garbled, first_line))
            for at in garbled:  # Its line end stays, so that the others keep their numbers.
                all_lines[at] = re.sub(rb"[^\r\n]+", b"", all_lines[at])
            mended = b"".join([data[top:start], *all_lines])
            return _read_columns(mended, 0, delimiter, skipped, options, notes, sift=False)
    notes.remarks += own.remarks
    notes.warnings += own.warnings
    if columns is None:
        if len(split_line(data[end:].decode(), delimiter)) < layout.used_width:
            end = len(data)  # Among other short rows, a short last one is no sign of a cut.
        whole = all_lines if all_lines and end == len(data) else _lines(data, start, end)
        squared = _square_rows(whole, delimiter, layout, first_line - 1, notes)
        columns = parser.parse(pa.py_buffer(squared))
        swallower = _unclosed_quote(columns, delimiter) if columns and parser.has_quotes else None
    if columns is None:
        raise ValueError(f"its rows cannot be split into fields; {_other_separator(delimiter)}")
    if swallower:
        raise ValueError(
            f"the quote before {shown(swallower)} is not closed and swallows other rows; close it"
        )
    if end < len(data):
        notes.warnings.append(_CUT_SHORT.format(first_line + _count_lines(body)))
    return data_table(columns, layout, notes, decimal)


def _other_separator(delimiter: str) -> str:
    return f"if the separator is not {delimiter!r}, name it with {hint('delimiter')}"


def _end_of_whole_rows(data: Contents, start: int, sieve: Sieve) -> int:
    """Before the last line if that is cut off. A file still being written ends so, and should not be slow."""
    tail = data[max(start, len(data) - _TAIL_BYTES) :]
    lines = tail.splitlines(keepends=True)[start + len(tail) < len(data) :][-_TAIL_LINES:]
    is_cut = bool(lines) and len(lines[-1]) < len(data) - start and sieve.is_cut_off(lines)
    return len(data) - len(lines[-1]) if is_cut else len(data)


def _count_lines(body: pa.Buffer) -> int:
    codes = np.frombuffer(body, np.uint8)
    return int(np.count_nonzero(codes == ord("\n")) or np.count_nonzero(codes == ord("\r")))


def _left_out(lines: list[bytes], garbled: list[int], first_line: int) -> str:
    """The warning about garbled lines."""
    if garbled == [len(lines) - 1] and len(lines[-1]) < len(lines[-2]):
        return _CUT_SHORT.format(first_line + garbled[0])
    numbers = [str(first_line + at) for at in garbled[:_NAMED_LINES]]
    if len(garbled) > _NAMED_LINES:
        numbers.append(f"{len(garbled) - _NAMED_LINES:,} more")
    named = (
        f"lines {', '.join(numbers[:-1])} and {numbers[-1]} are" if numbers[1:] else f"line {numbers[0]} is"
    )
    example = shown(lines[garbled[0]].decode().strip(), 60)
    return f"{named} garbled and left out, as when a logger restarts in mid-line: {example}"


def _plain_types(sample: Sequence[Row], decimal: str, options: Options) -> dict[str, pa.DataType]:
    """The columns that Arrow can convert as it parses, to judge by their first cells."""
    types = {}
    for position, cells in enumerate(zip(*sample, strict=True)):
        if any(cells) and _NULLS.issuperset(cells):
            continue  # only as text does a channel of NaN differ from an empty column
        if options.time_format and any(
            len(cell) > 1 and cell[0] == "0" and cell.isdecimal() for cell in cells
        ):
            continue  # as a number, 01022024 would lose its zero
        if all(cell in _NULLS or _PLAIN[decimal].fullmatch(cell) for cell in cells):
            types[str(position)] = pa.float64()
        elif options.time_format is None and all(map(_PLAIN_TIME.fullmatch, cells)):
            types[str(position)] = pa.timestamp("us")
    return types


class _Parser:
    def __init__(self, delimiter: str, width: int, has_quotes: bool, line_bytes: int) -> None:
        self.has_quotes = has_quotes
        self._names = [str(position) for position in range(width)]
        block_size = min(max(2 << 20, 1000 * line_bytes), 1 << 30)
        self._reading = pyarrow.csv.ReadOptions(column_names=self._names, block_size=block_size)
        self._parsing = pyarrow.csv.ParseOptions(
            delimiter=delimiter, quote_char=has_quotes and '"', newlines_in_values=has_quotes
        )

    def parse(
        self, body: pa.Buffer, types: dict[str, pa.DataType] | None = None, decimal: str = "."
    ) -> list[pa.ChunkedArray] | None:
        """The columns, as text unless `types` says otherwise, or None if the rows do not fit."""
        converting = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(self._names, pa.string()) | (types or {}),
            null_values=_NULLS,
            decimal_point=decimal,
            check_utf8=False,
        )
        try:
            return pyarrow.csv.read_csv(body, self._reading, self._parsing, converting).columns
        except pa.ArrowInvalid:
            return None


def _square_rows(
    lines: Iterable[bytes], delimiter: str, layout: HeaderLayout, lines_above: int, notes: Notes
) -> bytes:
    """The same rows with equal numbers of fields, where that can be done without moving a value."""
    width = layout.width
    squared = io.StringIO()
    writer = csv.writer(squared, delimiter=delimiter)
    short: list[int] = []
    remarks: list[str] = []
    last_line = last_start = 0
    for line, row in _numbered_rows(lines, delimiter):
        if not any(row) or (is_comment(row[0]) and len(row) != width):
            continue
        if len(row) != width and not any(map(is_value, row)) and row[0] != (layout.header or [""])[0]:
            remarks.append(f"{shown(delimiter.join(row))} in line {lines_above + line}")
            continue
        if any(row[width:]) and not is_comment(row[width]):
            raise ValueError(
                f"line {lines_above + line} has {len(row)} fields where the table has {width}; "
                f"mend it, since only a few such lines among many are left out; {_other_separator(delimiter)}"
            )
        if len(row) < layout.used_width:
            short.append(lines_above + line)
        last_line, last_start = lines_above + line, squared.tell()
        writer.writerow(padded(row, width))

    if short == [last_line]:
        squared.truncate(last_start)
        notes.warnings.append(_CUT_SHORT.format(last_line))
    elif delimiter == WHITESPACE and short:
        raise ValueError(
            f"line {short[0]} has fewer than {width} fields, and spaces do "
            "not show which are missing; write NaN in the gaps"
        )
    elif short:
        notes.warnings.append(
            f"{counted(len(short), 'row')} with fewer than {width} fields, first at line {short[0]}: "
            "the last fields are read as missing"
        )
    if remarks:
        notes.warnings.append(f"skipped {counted(len(remarks), 'line')} of text, such as {remarks[0]}")
    return squared.getvalue().encode()


def _unclosed_quote(columns: list[pa.ChunkedArray], delimiter: str) -> str | None:
    """A quote that is never closed swallows the rows after it, and the table still parses."""
    for column in filter(is_text, columns):
        for cell in column.filter(pc.match_substring_regex(column, r"[\r\n].")).to_pylist():
            if any(line.count(delimiter) >= len(columns) - 1 > 0 for line in cell.splitlines()[1:]):
                return str(cell)
    return None
