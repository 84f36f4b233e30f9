"""Excel workbooks."""

import datetime
import io
import re
import warnings
from itertools import islice, zip_longest
from typing import Any

from tada_torch.io.series._containers.unpack import ARCHIVE_ERRORS
from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._table import Notes, RawTable, check_unpacked_size, listed, shown
from tada_torch.io.series._text.body import Row
from tada_torch.io.series._text.rows import HEAD_ROWS, table_from_rows
from tada_torch.io.series.cells import is_value


def read_workbook(data: bytes, options: Options, notes: Notes) -> RawTable:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and drawings
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state a wrong size, which would hide cells
            sheet = _choose_sheet(book.worksheets, options.sheet)
            rows = _read_rows(sheet, options)
        except (LookupError, SyntaxError, TypeError, OSError, RuntimeError, *ARCHIVE_ERRORS) as error:
            raise ValueError(f"the workbook is damaged ({error})") from None
    if len(book.worksheets) > 1:
        notes.remarks.append(f"sheet {shown(sheet.title)}")
    if options.transpose:
        rows = [row for row in rows if sum(map(bool, row)) > 1]
        rows = [list(cells) for cells in zip_longest(*rows, fillvalue="")]
    return table_from_rows(rows, options, notes)


def _choose_sheet(sheets: list[Any], title: str | None) -> Any:
    if title is not None:
        for sheet in sheets:
            if sheet.title.casefold() == title.casefold():
                return sheet
        raise ValueError(f"no sheet {shown(title)}; it has {listed([sheet.title for sheet in sheets])}")
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_numbers(sheet)]
    if len(tables) > 1:
        titles = listed([sheet.title for sheet in tables])
        raise ValueError(f"the sheets {titles} all hold numbers; choose one with {hint('sheet')}")
    return (tables or sheets)[0]


def _holds_numbers(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), HEAD_ROWS)
    numeric = (row for row in rows if sum(is_value(_as_text(cell)) for cell in row) > 1)
    return len(list(islice(numeric, 3))) == 3


def _read_rows(sheet: Any, options: Options) -> list[Row]:
    rows: list[Row] = []
    width = 0
    for cells in sheet.iter_rows(min_row=options.skip_rows + 1):
        row = [_as_text(_value(cell, sheet.parent.epoch)) for cell in cells]
        while row and not row[-1]:
            row.pop()
        if row or (rows and rows[-1]):
            rows.append(row)
        # A few far-flung cells make a huge table from a tiny file.
        width = max(width, len(row))
        check_unpacked_size(8 * width * len(rows), options)
    return rows


def _value(cell: Any, epoch: datetime.datetime) -> object:
    """A time of day that has run past 24 hours comes as a date just after the epoch. It is a duration."""
    value = cell.value
    is_early = isinstance(value, datetime.datetime) and value.year <= 1904
    if is_early and not re.search("[yd]", cell.number_format.lower()):
        from openpyxl.utils.datetime import to_excel

        return datetime.timedelta(milliseconds=round(to_excel(value, epoch) * 86_400_000))
    return value


def _as_text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        # With an exponent, 1.234 cannot be taken for a number with a thousands separator.
        return repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    return str(cell).strip()
