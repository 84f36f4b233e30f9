"""Removing the rows of a table that are not data."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series._options import Options
from tada_torch.io.series._table import Notes, RawTable, check_width, counted, is_text, shown, spread_sample
from tada_torch.io.series._text.body import Row, padded
from tada_torch.io.series._text.header import HeaderLayout, find_layout
from tada_torch.io.series.cells import is_comment, is_missing, is_value

_SUMMARY_WORD = re.compile(
    r"(?:(?:grand )?totals?|sum|summe|gesamt|mean|average|avg|median"
    r"|min(?:imum)?|max(?:imum)?|std|stdev|count):?",
    re.IGNORECASE,
)
_FOOTER_ROWS = 10
HEAD_ROWS = 1000


def table_from_rows(rows: Sequence[Row], options: Options, notes: Notes) -> RawTable:
    """A table from rows of cells, as a sheet or a transposed file has them."""
    width = max(map(len, rows), default=0)
    check_width(width, options)
    rows = [padded(row, width) for row in rows]
    layout = find_layout(rows[:HEAD_ROWS], options.header, notes)
    columns = zip(*rows[layout.first_data_row :], strict=True)
    return data_table([pa.chunked_array([cells], pa.string()) for cells in columns], layout, notes)


def trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text without spaces and stray quotes around it, and null where that leaves nothing."""
    if not is_text(column):
        return column
    column = pc.utf8_trim(column, ' \t\r\n"\u00a0\u3000\ufeff')
    is_empty = pc.equal(column, "")
    return pc.if_else(is_empty, pa.scalar(None, pa.string()), column) if pc.any(is_empty).as_py() else column


def blank_rows(columns: Sequence[pa.ChunkedArray]) -> np.ndarray:
    blank = np.full(len(columns[0]), all(column.null_count for column in columns))
    for column in columns if blank.any() else ():
        blank &= column.is_null().to_numpy()
    return blank


def data_table(
    columns: list[pa.ChunkedArray], layout: HeaderLayout, notes: Notes, decimal: str | None = None
) -> RawTable:
    """The table without blank rows, comments, repeats of the header, and totals or remarks at the end."""
    table = RawTable([trimmed(column) for column in columns], layout.header, decimal, units=layout.units)
    blank = blank_rows(table.columns)
    if not table.n_rows or not (blank.any() or any(map(is_text, table.columns))):
        return table
    dropped = blank.copy()
    headers = _repeated_headers(table)
    if headers and layout.titles and is_text(table.columns[0]):
        # Each header comes with its titles, settings and units again. A word that is commoner is a tag.
        counts = pc.value_counts(table.columns[0].filter(pc.is_in(table.columns[0], pa.array(layout.titles))))
        titles = counts.field("values").filter(pc.less_equal(counts.field("counts"), 2 * len(headers)))
        dropped |= pc.is_in(table.columns[0], titles).to_numpy()
    for kind, found in (("comment", _comments(table)), ("repeated header", headers)):
        if found:
            notes.remarks.append(f"skipped {counted(len(found), kind)}")
            dropped[found] = True
    for row in np.flatnonzero(~dropped)[:0:-1][:_FOOTER_ROWS]:
        if (word := _footer_word(table, int(row))) is None:
            break
        notes.remarks.append(f"skipped the closing row {shown(word)}")
        dropped[row] = True
    inner_blanks = int(blank[: np.flatnonzero(~dropped).max(initial=0)].sum())
    if inner_blanks:
        notes.remarks.append(f"skipped {counted(inner_blanks, 'blank row')}")
    if dropped.any():
        kept = pa.array(~dropped)
        table.columns = [column.filter(kept) for column in table.columns]
    return table


def _rows_where(condition: pa.ChunkedArray) -> list[int]:
    return np.flatnonzero(condition.fill_null(False).to_numpy()).tolist()


def _comments(table: RawTable) -> list[int]:
    first = table.columns[0]
    if not is_text(first):
        return []
    marked = _rows_where(pc.match_substring_regex(first, "^[#/%`]"))
    if 2 * len(marked) > len(first):  # identifiers such as #17
        return []
    return [row for row in marked if is_comment(first[row].as_py())]


def _repeated_headers(table: RawTable) -> list[int]:
    """Files joined end to end keep their headers."""
    if table.header is None:
        return []
    named = [(name, column) for name, column in zip(table.header, table.columns, strict=True) if name][:8]
    is_all_text = all(is_text(column) for _, column in named)
    if not is_all_text or all(is_value(name) for name, _ in named):
        return []
    return sorted(set.intersection(*(set(_rows_where(pc.equal(column, name))) for name, column in named)))


def _footer_word(table: RawTable, row: int) -> str | None:
    """The word that shows a last row to be a total or a remark."""
    filled = [column for column in table.columns if column[row].is_valid]
    word = filled[0][row].as_py() if is_text(filled[0]) else ""
    if is_missing(word) or is_value(word):
        return None
    sample = spread_sample(filled[0], 20)
    if _SUMMARY_WORD.fullmatch(word):
        return word if pc.sum(pc.equal(filled[0], word)).as_py() == 1 else None
    stands_alone = len(filled) == 1 and len(table.columns) > 1
    return word if stands_alone and 2 * sum(map(is_value, sample)) > len(sample) else None
