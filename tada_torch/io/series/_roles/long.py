"""Tables with several rows for each time: long ones are pivoted, and those of a fleet are refused."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series import names
from tada_torch.io.series._options import hint
from tada_torch.io.series._roles.columns import Columns
from tada_torch.io.series._roles.keys import Groups, KeyFinder, holds_names, holds_words
from tada_torch.io.series._roles.quality import bad_rows, holds_codes, holds_quality_marks
from tada_torch.io.series._table import RawTable, check_width, is_empty, is_text, listed, shown

_BOOKKEEPING = ("table", "substituted", "annotated", "ns", "millitm", "numericid")


@dataclass(frozen=True)
class Pivot:
    """A column for each tag, of any length, and the input rows that its cells came from."""

    table: RawTable
    rows: list[np.ndarray]
    is_bad: np.ndarray


def pivot(columns: Columns, times: pd.Index | None) -> Pivot | None:
    """The table by tag if it is long, or None if it is wide."""
    header = columns.header
    free = [p for p in columns.free if p not in columns.spared and p not in columns.label + columns.tags]
    values = [p for p in free if names.is_value_name(header[p])]
    marks = [p for p in free if p not in values and _is_quality(columns, p, bool(values))]
    aside = {*values, *marks}
    rest = [p for p in free if p not in aside and not _is_truth(header[p])]
    finder = KeyFinder(columns, times)
    if columns.tags:
        keys, groups = columns.tags, Groups.of(*(columns[key] for key in columns.tags))
    else:
        # Beside a single column of readings, the name `tag` is proof enough.
        has_tags = columns.options.tag_column is None and any(names.is_tag_name(header[p]) for p in rest)
        is_narrow = has_tags and len(_measurements(columns, rest)) + bool(values) <= 1
        trust_tag_names = is_narrow or (has_tags and bool(values) and times is None)
        keys, groups = finder.find(rest, trust_tag_names)
        if not keys:
            return None
    readings, used = _readings(columns, keys, values, [p for p in rest if p not in keys])
    if not columns.tags:
        if len(readings) != 1 or columns.options.tag_column is not None:
            raise _fleet(columns, keys, keys, groups, times)
        _check_one_machine(columns, finder, keys, times)
    tags = listed([columns.names[key] for key in keys])
    if times is None or not readings:
        lacking = f"time column; name one with {hint('time_column')}" if readings else "column of values"
        raise ValueError(f"its rows are readings of the tags in {tags}, but it has no {lacking}")
    check_width(len(groups.names) * len(readings), columns.options)

    is_bad = np.zeros(columns.table.n_rows, bool)
    for position in marks:
        is_bad |= bad_rows(columns, {position: used})[position]
    table, rows = _by_tag(columns, groups, readings, keys)
    columns.notes.remarks.append(f"pivoted by {tags}")
    for position in keys + used:
        columns.take(position)
    return Pivot(table, rows, is_bad)


def _measurements(columns: Columns, positions: list[int]) -> list[int]:
    kept = columns.spared.intersection(columns.free)
    return sorted(kept.union(p for p in positions if not _is_about_rows(columns, p)))


def _readings(
    columns: Columns, keys: list[int], values: list[int], rest: list[int]
) -> tuple[dict[str, pa.ChunkedArray], list[int]]:
    """The cells to pivot, by the word that they add to a tag's name, and the columns that they come from."""
    others = _measurements(columns, rest) or (rest if len(rest) == 1 and not values else [])
    is_for_tags = names.is_tag_name(columns.header[keys[0]]) and not columns.tags
    if values and (is_for_tags or not others):
        if others:
            columns.notes.warnings.append(
                f"only {shown(columns.names[values[0]])} is read, and not "
                f"{listed([columns.names[p] for p in others])}; to read them for each tag too, "
                f"pass {hint('tag_column', columns.names[keys[0]])}"
            )
        return {"": _merged(columns, values)}, values
    used = sorted(values + others)
    return {columns.names[p] if len(used) > 1 else "": columns[p] for p in used}, used


def _is_truth(name: str) -> bool:
    return names.is_label_name(name) or names.is_wordy_label_name(name) or names.is_annotation_name(name)


def _is_quality(columns: Columns, position: int, has_values: bool) -> bool:
    if columns.table.header is None:
        return len(columns.free) <= 4 and holds_quality_marks(columns, position)
    name = columns.header[position]
    if has_values and not names.is_tag_name(name) and holds_quality_marks(columns, position):
        return True
    parts = names.split_quality_name(name)
    is_of_values = parts is not None and (not parts[0] or names.is_value_name(parts[0]))
    return is_of_values and holds_codes(columns, position)


def _is_about_rows(columns: Columns, position: int) -> bool:
    """Whether a column describes the readings, and is not one."""
    name, column = columns.header[position], columns[position]
    if names.is_tag_name(name) or names.is_id_name(name) or names.is_machine_name(name):
        return holds_names(columns, position)
    is_bookkeeping = names.name_key(name) in _BOOKKEEPING or names.is_unit_name(name)
    return is_bookkeeping or is_empty(column) or holds_words(columns, position)


def _merged(columns: Columns, values: list[int]) -> pa.ChunkedArray:
    """Databases keep a column for each type of value, and fill one in each row."""
    filled = [columns[position] for position in values if not is_empty(columns[position])]
    if len(filled) < 2 or not filled[0].null_count:
        return (filled or [columns[values[0]]])[0]
    if any(map(is_text, filled)):
        filled = [column.cast(pa.string()) for column in filled]
    return pc.coalesce(*filled)


def _check_one_machine(columns: Columns, finder: KeyFinder, keys: list[int], times: pd.Index | None) -> None:
    """Refuse a long table in which the same tags come from several machines."""
    tags = finder.groups(keys[0])
    for key in keys[1:] if len(tags.names) > 1 else ():
        name, own = columns.header[key], finder.groups(key)
        if names.is_tag_name(name) or "" in own.names:
            continue
        has_every_tag = pd.Series(own.codes).groupby(tags.codes).nunique().min() > 1
        if has_every_tag or names.is_machine_name(name):
            raise _fleet(columns, [key], keys, own, times)


def _fleet(
    columns: Columns, machines: list[int], keys: list[int], groups: Groups, times: pd.Index | None
) -> ValueError:
    by, tags = (",".join(columns.names[key] for key in positions) for positions in (machines, keys))
    may_be_sensor = by == tags and not holds_words(columns, keys[0]) and not names.is_id_name(by)
    return ValueError(
        f"it holds several series, one for each value of {shown(by)} ({listed(groups.names, 3)}); "
        f"pass {hint('by', by)} to judge each apart"
        + (f", or {hint('tag_column', tags)} to put them side by side" if times is not None else "")
        + (f", or {hint('keep', by)} if it is a sensor" if may_be_sensor else "")
    )


def _by_tag(
    columns: Columns, groups: Groups, readings: dict[str, pa.ChunkedArray], keys: list[int]
) -> tuple[RawTable, list[np.ndarray]]:
    unit_columns = [p for p in columns.free if names.is_unit_name(columns.header[p]) and p not in keys]
    units = Groups.of(columns[unit_columns[0]]) if unit_columns else None
    whole = {name: column.combine_chunks() for name, column in readings.items()}
    cells, header, unit_names, rows = [], [], [], []
    for tag, tag_rows in zip(groups.names, groups.rows(), strict=True):
        if not tag:
            columns.notes.warnings.append(f"{len(tag_rows):,} rows without a tag are left out")
            continue
        own_units = [units.names[code] for code in pd.unique(units.codes[tag_rows])] if units else []
        unit = next(filter(None, own_units), "")
        is_mixed = len({columns.options.units.get(tag, unit), *own_units} - {""}) > 1
        for name, column in whole.items():
            own = column.take(tag_rows)
            if units and is_mixed:  # as cells such as `1.2 s`, which are then brought to one unit
                suffixes = pa.array(units.names).take(units.codes[tag_rows])
                own = pc.binary_join_element_wise(own.cast(pa.string()), suffixes, " ")
                own = pc.utf8_trim_whitespace(own)
            cells.append(pa.chunked_array([own]))
            header.append(f"{tag} {name}".strip())
            unit_names.append(unit)
            rows.append(tag_rows)
    return RawTable(cells, header, columns.table.decimal, units=unit_names), rows
