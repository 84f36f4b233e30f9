"""From a path to a Series."""

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path

from tada_torch.io.series._containers.formats import load
from tada_torch.io.series._options import MAX_CHANNELS, MAX_UNPACKED_MB, Column, DateOrder, Options
from tada_torch.io.series._roles.assemble import record_matrix, record_one
from tada_torch.io.series._series import Series
from tada_torch.io.series._shaping.finish import finish
from tada_torch.io.series._table import Notes, RawTable, naming_errors
from tada_torch.io.series.names import clean_name


def read_series(
    path: str | os.PathLike[str],
    *,
    time_column: Column | Sequence[Column] | bool | None = None,
    label_column: Column | bool | None = None,
    tag_column: Column | Sequence[Column] | bool | None = None,
    by: Column | Sequence[Column] = (),
    normal_label: str | float | None = None,
    channels: Column | Sequence[Column] | None = None,
    keep: Column | Sequence[Column] = (),
    ignore: Column | Sequence[Column] = (),
    absent_ok: bool = False,
    resample: str | float | timedelta | bool | None = None,
    max_hold: str | float | timedelta | None = None,
    max_gap: str | float | timedelta | None = None,
    good_quality: str | float | Sequence[str | float] = (),
    states: Mapping[str, Sequence[str]] | None = None,
    units: Mapping[str, str] | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    date_order: DateOrder | None = None,
    time_format: str | None = None,
    sort: bool | None = None,
    transpose: bool | None = None,
    sheet: str | None = None,
    member: str | None = None,
    max_channels: int = MAX_CHANNELS,
    max_unpacked_mb: float = MAX_UNPACKED_MB,
) -> Series:
    """Read a wide table, with a column for each channel, or a long one, with a row for each reading.

    The format is known from the contents: delimited text, Parquet, NPY, xlsx, MAT or EDF, each also
    inside a gzip or zip file. Options left at None are guessed, and `Series.summary` says what was decided.
    A column is given by its name, a pattern such as `"pump*"`, or its position from 0.
    A duration is a text such as `"10s"`, a timedelta, or a number of seconds.

    Args:
        path: the file.
        time_column: the time column, or a date and a time-of-day column, or False for none.
        label_column: the label column, or False for none.
        tag_column: the columns of a long table that name the sensor, or False never to pivot.
        by: the columns that name the machine. The file must hold one; `read_many` takes several.
        normal_label: the label of normal rows. Every other label is anomalous.
        channels: the only columns to take as channels, in this order.
        keep: columns that are channels whatever they look like, if the file has them.
        ignore: columns to leave out.
        absent_ok: accept a file that lacks `label_column`, `tag_column`, `by`, a column in `ignore`, or a
            time to resample by.
        resample: the period of an even grid to put the readings on, or False to hold and move none.
        max_hold: how long a reading stands in for missing ones.
        max_gap: the longest pause that does not split the series.
        good_quality: the quality codes or words of readings to use.
        states: for a two-state column, its words for 0 and for 1.
        units: for a column with units in its cells, the unit to convert to.
        header: whether a row of names precedes the data.
        skip_rows: lines at the top to pass over.
        delimiter: one character, `"tab"`, or `"space"` for any run of whitespace.
        decimal: `"."` or `","`, for numbers such as `1,234`.
        encoding: the text encoding, such as `"cp1251"`.
        missing: further words or numbers that mark a missing value.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as `01/02/2024`.
        time_format: a `strptime` format for the time column.
        sort: True always sorts rows by time, and False keeps the file's order.
        transpose: whether each row of the file is a channel.
        sheet: the sheet of a workbook.
        member: the file inside a zip archive, or the variable of a MAT file.
        max_channels: refuse more channels than this.
        max_unpacked_mb: refuse a compressed file that unpacks to more megabytes than this.

    Raises:
        ValueError: the file is not a series, or is ambiguous. The message names the option that settles it.
        OSError: the file cannot be opened.

    Example:
        >>> series = read_series("pump.csv", ignore="operator", missing=-9999)  # doctest: +SKIP
        >>> TadaDetector(window=60).fit(series.values)  # doctest: +SKIP
    """
    options = Options.parse({name: value for name, value in locals().items() if name != "path"})
    path = Path(path).expanduser()
    name, notes = clean_name(path.name), Notes()
    with naming_errors(name):
        contents = load(path, options, notes)
        if isinstance(contents, RawTable):
            recording = record_one(contents, name, options, notes)
        else:
            recording = record_matrix(contents, name, options, notes)
    return finish(recording, options)
