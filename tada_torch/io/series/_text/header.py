"""Finding the header and the first data row among titles, comments and units."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate

from tada_torch.io.series._options import hint
from tada_torch.io.series._table import Notes, counted, shown
from tada_torch.io.series._text.body import Body, Row, is_about, is_units, padded, used_width
from tada_torch.io.series.cells import is_comment, is_missing, is_timestamp, is_value
from tada_torch.io.series.names import is_label_name, is_time_name, is_unit_name, is_value_name


@dataclass(frozen=True)
class HeaderLayout:
    header: Row | None
    first_data_row: int
    width: int
    used_width: int  # without the empty fields that end every data row
    units: Row | None = None
    titles: frozenset[str] = frozenset()  # the first cells of the other rows above the data


def find_layout(
    rows: Sequence[Row], has_header: bool | None, notes: Notes, *, is_spaced: bool = False
) -> HeaderLayout:
    """Lay out a table from its first rows. `is_spaced` says that they were split at whitespace."""
    filled = {position: row for position, row in enumerate(rows) if any(row)}
    if not filled:
        raise ValueError("it is empty")
    body = Body(list(filled.values()))
    candidates, start = _find_data(filled, body, is_spaced)
    header_at = None
    if candidates and has_header is not False:
        header_at = max(candidates, key=lambda position: _rank(rows[position], position, is_spaced))
    elif has_header or (has_header is None and _has_numbers_for_names(rows[start], body, notes)):
        header_at, start = start, start + 1
    above = [row for position, row in filled.items() if position < start and position != header_at]
    if above:
        notes.remarks.append(f"skipped {counted(len(above), 'line')} above the data")
    if header_at is None:
        if above and has_header is None:
            _report_misfit(above[-1], body, is_spaced, notes)
        return HeaderLayout(None, start, body.width, body.used_width)
    header = _as_names(rows[header_at], is_spaced)
    top = min([header_at, *candidates])
    while top - 1 in filled and _names_groups(rows[top - 1], len(header)):
        top -= 1
    beside = {p: row for p, row in filled.items() if top <= p < start and not is_comment(row[0])}
    giving_units = (p for p, row in beside.items() if p != header_at and _gives_units(row, p > header_at))
    units_at = next(giving_units, None)
    if header_at in beside:
        naming = (p for p in beside if (p in candidates or p < header_at) and p != units_at)
        levels = {p: rows[p] for p in naming if len(rows[p]) == len(header)}
        header = _joined_levels(header, header_at, levels, rows[start - 1])
    if len(header) == body.used_width - 1:
        header = ["", *header]
    width = max(used_width(header), body.width)
    units = None
    if units_at is not None and (not is_spaced or len(rows[units_at]) == width):
        stated = padded(rows[units_at], width)
        units = ["" if is_missing(unit) or is_unit_name(unit) else unit for unit in stated]
    titles = frozenset(row[0] for row in above if row[0] and not is_value(row[0]))
    return HeaderLayout(padded(header, width), start, width, body.used_width, units, titles)


def _names_groups(row: Row, width: int) -> bool:
    """Whether a row is like `,pump,,motor,`, too sparse for a header since its cells were merged."""
    has_shape = len(row) == width > 2 and bool(row[1]) and (not row[0] or any(row[2:]))
    return has_shape and not any(map(is_value, row))


def _gives_units(row: Row, is_below_header: bool) -> bool:
    evidence = (is_units(row), is_unit_name(row[0]))
    return any(evidence) if is_below_header else all(evidence)


def _filled_rightward(row: Row) -> Row:
    """Merged cells leave blanks to the right of a group's name."""
    groups: Iterable[str] = accumulate(row[1:], lambda group, cell: cell or group)
    return [row[0], *groups]


def _repeats(row: Row) -> bool:
    cells = row[1 : used_width(row)]
    return len(set(cells)) < len(cells) or not all(cells)


def _joined_levels(header: Row, header_at: int, levels: dict[int, Row], last_above: Row) -> Row:
    """Names from several rows, where pandas wrote the levels of its columns or one row alone repeats."""
    # pandas starts each level with its name, if any, and gives the name of the index a row of its own.
    has_index_row = bool(last_above[0]) and len(last_above) > 1 and not any(last_above[1:])
    above = levels.get(header_at - 1)
    has_groups = above is not None and _repeats(above) and bool(above[0]) == bool(header[0])
    if not is_time_name(header[0]) and (has_index_row or has_groups):
        first, used = last_above[0] if has_index_row else "", list(levels)
    elif _repeats(header):
        others = [p for p in levels if p != header_at]
        best = sorted(others, key=lambda p: (is_about(levels[p]), abs(p - header_at)))[:1]
        first, used = header[0], sorted([header_at, *best])
    else:
        return header
    if len(used) < 2:
        return [first, *header[1:]]
    upper = [_filled_rightward(levels[p]) for p in used[:-1]]
    parts = [row for row in [*upper, levels[used[-1]]] if not all(map(is_value_name, row[1:]))] or upper
    joined = [" ".join(filter(None, cells)) for cells in zip(*parts, strict=True)]
    is_paired = first and header.count(first) > 1
    return joined if is_paired else [first, *joined[1:]]


def _find_data(filled: dict[int, Row], body: Body, is_spaced: bool) -> tuple[list[int], int]:
    """The rows that may be the header, and the first row of data."""
    first_sure = next((position for position, row in filled.items() if body.is_data(row)), None)
    above = [position for position in filled if first_sure is None or position < first_sure]
    candidates: list[int] = []
    described: list[int] = []
    for position in above:
        row = filled[position]
        if candidates and _is_torn(row, filled[candidates[-1]], body):
            return candidates, position
        if candidates and body.describes_columns(row) and position - 1 in (candidates[-1], *described):
            described.append(position)
            continue
        is_names = body.is_names(_as_names(row, is_spaced), is_spaced)
        if not is_names or (candidates and body.could_be_data(row)):
            continue
        is_adjacent = candidates and (position - 1 in (candidates[-1], *described) or is_units(row))
        candidates = [*candidates, position] if is_adjacent else [position]

    # Rows with gaps or stray words may come before the first sure one.
    start = first_sure
    if candidates:
        unsure = (position for position in above if position > candidates[-1] and position not in described)
        start = next((position for position in unsure if body.could_be_data(filled[position])), start)
    else:
        for position in reversed(above):
            if len(filled[position]) < body.used_width or not body.could_be_data(filled[position]):
                break
            start = position
    if start is None:
        raise ValueError("it has no rows of data")
    return candidates, start


def _is_torn(row: Row, header: Row, body: Body) -> bool:
    """Whether a row starts as data and runs into zeros, the next line or the header again."""
    text, names = (" ".join(cells).replace('"', "") for cells in (row, header))
    has_header = text.endswith(names) and text != names
    # A short number there may belong to a row that numbers the columns.
    is_broken_time = is_timestamp(body.rows[0][0]) and re.fullmatch(r"[\d\WTZ]{5,}", row[0]) is not None
    return text[:1].isdigit() and (has_header or "\0" in text or is_broken_time)


def _as_names(row: Row, is_spaced: bool) -> Row:
    """Without the comment sign that `numpy.savetxt` writes, and with `Time (s)` as one name."""
    if is_comment(row[0]):
        first = row[0].lstrip("#/% " if is_spaced else "#/ ")
        row = [first, *row[1:]] if first or not is_spaced else row[1:] or [""]
    if not is_spaced or row[0].startswith(("(", "[")):
        return row
    names = row[:1]
    for cell in row[1:]:
        if cell.startswith(("(", "[")):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _rank(row: Row, position: int, is_spaced: bool) -> tuple[bool, bool, bool, bool, int, int]:
    """How much a row looks like the header, beside group names above it and units below it."""
    names = {cell for cell in _as_names(row, is_spaced) if cell}
    has_role = any(is_time_name(name) or is_label_name(name) for name in names)
    is_wordy = has_role or not is_units(row)
    is_remark = is_comment(row[0]) and row[0] != "#"
    nearness = position if is_wordy else -position  # Names stand next to the data, and units below the names.
    return is_wordy, not is_remark, has_role, not is_about(row), len(names), nearness


def _has_numbers_for_names(first: Row, body: Body, notes: Notes) -> bool:
    """Recognise the header `0,1,2` that pandas writes for an array, and point out others like it."""
    offset = 0 if first[0] else 1
    names = first[offset : body.used_width]
    if len(names) < 2 or len(set(names)) < len(names) or not all(name.isdecimal() for name in names):
        return False
    others = [row[offset : body.used_width] for row in body.rows if row is not first]
    stands_out = bool(others) and not any(all(cell.isdecimal() for cell in row) for row in others)
    is_range = names == [str(number) for number in range(len(names))]
    if (is_range and (stands_out or offset or len(names) > 4)) or (stands_out and offset):
        return True
    if stands_out:
        notes.warnings.append(
            f"the first row, {shown(', '.join(names))}, is read as data; "
            f"if it holds the names of the columns, pass {hint('header', True)}"
        )
    return False


def _report_misfit(row: Row, body: Body, is_spaced: bool, notes: Notes) -> None:
    """A line of several names that does not fit the data may be a header gone wrong."""
    width = body.width
    may_be_one_column = width == 2 and all(cells[1].isdecimal() for cells in body.rows)  # split at 1,5
    is_title = sum(map(bool, row)) < 2 and not may_be_one_column
    if is_comment(row[0]) or is_title or (len(row) < width and any(map(is_value, row))):
        return
    problem = f"the line above the data has {counted(used_width(row), 'field')} and the data have {width}"
    if not is_spaced and len(row) < width:
        raise ValueError(
            f"{problem}; if numbers have decimal commas, save the file with semicolons between fields; "
            f"if the separator is misread, name it with {hint('delimiter')}; "
            f"otherwise pass {hint('header', False)}"
        )
    notes.warnings.append(f"{problem}, so {shown(' '.join(row))} is skipped and the channels have no names")
