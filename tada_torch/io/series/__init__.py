"""Read multivariate time series from files and data frames, as people and plants give them.

The modules `cells` and `names` hold the rules for one cell and one column name.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tada_torch.io.series._clock import Clock, LiveReading
    from tada_torch.io.series._durations import format_duration, parse_duration
    from tada_torch.io.series._encoding import wide_encoding
    from tada_torch.io.series._frames import as_series, is_frame
    from tada_torch.io.series._lines import LineParser
    from tada_torch.io.series._many import SeriesSet, find_files, read_many
    from tada_torch.io.series._read import SERIES_SUFFIXES, read_series
    from tada_torch.io.series._recording import to_period
    from tada_torch.io.series._records import MalformedLineError, RecordReader
    from tada_torch.io.series._series import Series
    from tada_torch.io.series._timestamps import parse_times

__all__ = [
    "SERIES_SUFFIXES",
    "Clock",
    "LineParser",
    "LiveReading",
    "MalformedLineError",
    "RecordReader",
    "Series",
    "SeriesSet",
    "as_series",
    "find_files",
    "format_duration",
    "is_frame",
    "parse_duration",
    "parse_times",
    "read_many",
    "read_series",
    "to_period",
    "wide_encoding",
]

# Loaded on first use, so that a duration or one line of text costs no pandas import.
_HOMES = {
    "SERIES_SUFFIXES": "_read",
    "LineParser": "_lines",
    "MalformedLineError": "_records",
    "RecordReader": "_records",
    "Clock": "_clock",
    "LiveReading": "_clock",
    "wide_encoding": "_encoding",
    "Series": "_series",
    "SeriesSet": "_many",
    "as_series": "_frames",
    "find_files": "_many",
    "format_duration": "_durations",
    "is_frame": "_frames",
    "parse_duration": "_durations",
    "parse_times": "_timestamps",
    "read_many": "_many",
    "read_series": "_read",
    "to_period": "_recording",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
