"""From pandas, Polars and Arrow tables to a Series."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tada_torch.io.series import names
from tada_torch.io.series._containers import arrow
from tada_torch.io.series._options import Options
from tada_torch.io.series._readings import Recording
from tada_torch.io.series._roles.assemble import leave_out_clocks, record_one
from tada_torch.io.series._roles.matrix import clean_values
from tada_torch.io.series._series import Series
from tada_torch.io.series._shaping.finish import finish
from tada_torch.io.series._table import Notes, RawTable, check_channel_count, naming_errors, shown


def is_frame(data: Any) -> bool:
    """Whether `as_series` takes this: a pandas or Polars frame, or any table that Arrow can import."""
    if isinstance(data, pd.DataFrame) or _is_lazy(data):
        return True
    return hasattr(data, "__arrow_c_stream__") and (hasattr(data, "columns") or hasattr(data, "schema"))


def _is_lazy(data: Any) -> bool:
    return hasattr(type(data), "collect") and hasattr(type(data), "collect_schema")


def as_series(frame: Any, *, name: str = "frame", **options: Any) -> Series:
    """A pandas, Polars or Arrow table, through the same column roles, ordering and checks as a file.

    An index of dates or durations is the time. The frame is never changed.

    Args:
        frame: the table.
        name: what messages call it.
        options: those of `read_series`. The ones about a file's format have no effect.

    Example:
        >>> frame = pd.DataFrame({"time": [20, 10, 0], "flow": [3.0, 2, 1], "anomaly": [1, 0, 0]})
        >>> series = as_series(frame, sort=True)
        >>> series.channels, series.period, series.to_source(series.labels).tolist()
        (['flow'], 10.0, [1, 0, 0])
        >>> as_series(frame, sort=True, keep="anomaly").channels
        ['flow', 'anomaly']
    """
    parsed = Options.parse(options)
    with naming_errors(name):
        recording = record_plain_frame(frame, name, parsed)
        if recording is None:
            table = table_from_frame(frame, parsed)
            levels = machine_levels(table)
            recording = record_one(table, name, replace(parsed, by=parsed.by or levels), Notes())
    return finish(recording, parsed)


def _is_positional(frame: pd.DataFrame) -> bool:
    return frame.columns.dtype.kind in "iuO" and list(frame.columns) == list(range(frame.shape[1]))


def _row_labels(frame: pd.DataFrame) -> pd.Index | None:
    return None if frame.index.equals(pd.RangeIndex(len(frame))) else frame.index


def record_plain_frame(frame: Any, name: str, options: Options) -> Recording | None:
    """The short way, for numbers under names that suggest no role. None for any other table."""
    picks_columns = options.label_column or options.tag_column or options.by or options.ignore
    if not isinstance(frame, pd.DataFrame) or picks_columns or frame.empty or options.transpose:
        return None
    if options.time_column is not None or options.channels is not None or options.missing:
        return None
    index, named = frame.index, not _is_positional(frame)
    channels = [arrow.column_name(label, options) if named else f"ch{label}" for label in frame.columns]
    is_dated = isinstance(index, pd.DatetimeIndex) and index.is_monotonic_increasing and index.is_unique
    counts_rows = index.name is None and index.dtype.kind in "iu" and index.max() < 1e8
    kept = set(options.keep)
    if (
        not (is_dated or counts_rows)
        or len(set(channels)) < len(channels)
        or any(dtype.kind not in "fiub" for dtype in frame.dtypes)
        or any(names.suggests_a_role(channel) and channel not in kept for channel in channels)
    ):
        return None
    check_channel_count(len(channels), options)
    values = np.array(frame.to_numpy(np.float64, na_value=np.nan), order="C")
    units = {channel: unit for channel in channels if (unit := names.unit_in_name(channel))}
    recording = Recording(name, channels, named, Notes(), values, units=units)
    clean_values(values, channels, recording.notes)
    if is_dated:
        recording.times, recording.time_role = index, f"time {shown(index.name or 'index')}"
        is_open = [channel not in kept and p not in kept for p, channel in enumerate(channels)]
        leave_out_clocks(recording, is_open)
    else:
        recording.row_labels = _row_labels(frame)
    return recording


def table_from_frame(frame: Any, options: Options) -> RawTable:
    if not is_frame(frame):
        raise TypeError(f"expected a pandas, Polars or Arrow table, got {type(frame).__name__}")
    if not isinstance(frame, pd.DataFrame):
        collected = pa.table(frame.collect() if _is_lazy(frame) else frame)
        return replace(arrow.table_from_arrow(collected, options), is_frame=True)
    if not frame.shape[1]:
        raise ValueError("it has no columns")
    row_labels = _row_labels(frame)
    has_index = row_labels is not None or frame.index.name is not None
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels if has_index else 0)]
    cells = [*levels, *(column for _, column in frame.items())]
    columns = [_as_arrow(column) for column in cells]
    if options.transpose:
        return arrow.transposed([arrow.simplified(column) for column in columns])
    is_positional = _is_positional(frame)
    header = [f"ch{label}" if is_positional else arrow.column_name(label, options) for label in frame.columns]
    level_names = [f"Unnamed: {p}" if one.name is None else str(one.name) for p, one in enumerate(levels)]
    table = arrow.indexed_table(columns, level_names + header, len(levels))
    is_matrix = is_positional and all(dtype.kind in "fiub" for dtype in frame.dtypes)
    return replace(table, is_matrix=is_matrix, is_frame=True, row_labels=row_labels)


def _as_arrow(column: Any) -> pa.ChunkedArray:
    if column.dtype.kind == "c":
        raise ValueError(f"{shown(column.name)} holds complex numbers; give their parts as real columns")
    values = column.array
    if isinstance(column.dtype, pd.PeriodDtype):
        values = values.to_timestamp()
    elif isinstance(column.dtype, pd.SparseDtype):
        values = values.to_dense()
    try:
        array = pa.array(pd.Series(values), from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and words in one column
        array = pa.array([None if pd.isna(cell) is True else str(cell) for cell in values], pa.string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def machine_levels(table: RawTable) -> tuple[int, ...]:
    """The levels of an index such as `(machine, time)` that name machines, and not times, rows or tags."""
    if table.n_index < 2 or table.header is None:
        return ()
    header = table.header[: table.n_index]
    is_dated = [pa.types.is_temporal(column.type) for column in table.columns]
    clocks = [p for p, name in enumerate(header) if is_dated[p] or names.is_time_name(name)]
    clocks = clocks or [table.n_index - 1 if table.time_at is None else table.time_at]
    has_one_value = len(table.columns) == table.n_index + 1
    return tuple(
        position
        for position, name in enumerate(header)
        if position not in clocks
        and position != table.time_at
        and not (names.is_tag_name(name) or names.is_possible_time_name(name))
        and not (has_one_value and not names.is_machine_name(name))
        and 2 * len(table.columns[position].unique()) <= table.n_rows
    )
