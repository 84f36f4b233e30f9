"""Typed columns, as Parquet files and data frames have them, in the few types that the reader knows."""

import ast
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series._options import Options
from tada_torch.io.series._table import RawTable
from tada_torch.io.series._text.rows import trimmed

_TEXT = (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view, pa.types.is_time)
_NUMERIC = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)


def table_from_arrow(table: pa.Table, options: Options) -> RawTable:
    """pandas stores its index last, or as a mere range in the metadata. The reader expects it first."""
    about = table.schema.pandas_metadata or {}
    kinds = {column.get("field_name"): str(column.get("numpy_type")) for column in about.get("columns", [])}
    index = about.get("index_columns", [])
    order = sorted(range(table.num_columns), key=lambda position: table.column_names[position] not in index)
    header = [table.column_names[position] for position in order]
    columns = [_without_periods(table[p], kinds.get(name, "")) for p, name in zip(order, header, strict=True)]
    n_index = sum(name in index for name in header)
    if len(about.get("column_indexes", [])) > 1:
        header = [column_name(_as_levels(name), options) for name in header]
    if options.transpose:
        return transposed([simplified(column) for column in columns])
    for level in index:
        if isinstance(level, dict) and level.get("name") is not None:
            counted = range(level["start"], level["stop"], level["step"])
            if len(counted) == table.num_rows:
                columns.insert(0, pa.chunked_array([np.arange(counted.start, counted.stop, counted.step)]))
                header.insert(0, str(level["name"]))
                n_index = 1
    return indexed_table(columns, header, n_index)


def indexed_table(columns: list[pa.ChunkedArray], header: list[str], n_index: int) -> RawTable:
    """A table whose first columns are an index. One of dates or durations is the time, whatever its name."""
    kinds = [column.type for column in columns[:n_index]]
    clocks = [p for p, kind in enumerate(kinds) if pa.types.is_timestamp(kind) or pa.types.is_duration(kind)]
    time_at = clocks[0] if len(clocks) == 1 else None
    return RawTable([simplified(column) for column in columns], header, n_index=n_index, time_at=time_at)


def column_name(label: Any, options: Options) -> str:
    """The levels of a name are joined, unless a model knows the column by the text of their tuple."""
    if isinstance(label, tuple) and str(label) not in options.keep:
        return " ".join(filter(None, map(str, label)))
    return str(label)


def _as_levels(name: str) -> Any:
    try:
        return ast.literal_eval(name) if name.startswith("(") else name
    except (ValueError, SyntaxError):
        return name


def _without_periods(column: pa.ChunkedArray, kind: str) -> pa.ChunkedArray:
    if not kind.startswith("period["):
        return column
    ordinals = column.cast(getattr(column.type, "storage_type", pa.int64())).fill_null(np.iinfo(np.int64).min)
    periods = pd.PeriodIndex.from_ordinals(ordinals.to_numpy(), freq=kind[len("period[") : -1])
    return pa.chunked_array([pa.array(periods.to_timestamp())])


def transposed(columns: list[pa.ChunkedArray]) -> RawTable:
    names = columns.pop(0).fill_null("").to_pylist() if pa.types.is_string(columns[0].type) else None
    if not columns or not all(pa.types.is_floating(column.type) for column in columns):
        raise ValueError(
            "only a table of numbers, with or without a first column of names, can be transposed"
        )
    matrix = np.stack([column.to_numpy() for column in columns], axis=1)
    return RawTable([pa.chunked_array([row]) for row in matrix], names)


def simplified(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column as float64, text or timestamps. Other types, such as lists, stay and are left out later."""
    kind = column.type
    if pa.types.is_dictionary(kind) and len(column):
        parts = [simplified(pa.chunked_array([one.dictionary])).take(one.indices) for one in column.chunks]
        return pa.chunked_array([chunk for part in parts for chunk in part.chunks])
    if pa.types.is_duration(kind):
        return pc.divide(column.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), safe=False), 1e9)
    if pa.types.is_date(kind):
        return column.cast(pa.timestamp("ms"))
    if any(test(kind) for test in _TEXT):
        return trimmed(column.cast(pa.string()))
    is_numeric = pa.types.is_null(kind) or any(test(kind) for test in _NUMERIC)
    return column.cast(pa.float64(), safe=False) if is_numeric else column
