"""Read multivariate time series from files and data frames, as people and plants give them.

docs/architecture.md says which sub-package does what. The modules `cells` and `names` hold the rules for
one cell and one column name.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tada_torch._compat import old_paths

if TYPE_CHECKING:
    from tada_torch.io.series._containers.formats import SERIES_SUFFIXES
    from tada_torch.io.series._durations import format_duration, parse_duration
    from tada_torch.io.series._frames import as_series, is_frame
    from tada_torch.io.series._live.clock import Clock, LiveReading
    from tada_torch.io.series._live.lines import LineParser
    from tada_torch.io.series._live.records import MalformedLineError, RecordReader
    from tada_torch.io.series._many import SeriesSet, find_files, read_many
    from tada_torch.io.series._read import read_series
    from tada_torch.io.series._series import Series
    from tada_torch.io.series._shaping.finish import to_period
    from tada_torch.io.series._shaping.span import Span
    from tada_torch.io.series._text.encoding import wide_encoding
    from tada_torch.io.series._time.timestamps import parse_times

__all__ = [
    "SERIES_SUFFIXES",
    "Clock",
    "LineParser",
    "LiveReading",
    "MalformedLineError",
    "RecordReader",
    "Series",
    "SeriesSet",
    "Span",
    "as_series",
    "find_files",
    "format_duration",
    "is_frame",
    "parse_duration",
    "parse_times",
    "read_many",
    "read_series",
    "seconds_of",
    "to_period",
    "wide_encoding",
]

# Loaded on first use, so that a duration or one line of text costs no pandas import.
_HOMES = {
    "_containers.formats": ("SERIES_SUFFIXES",),
    "_durations": ("format_duration", "parse_duration"),
    "_frames": ("as_series", "is_frame"),
    "_live.clock": ("Clock", "LiveReading"),
    "_live.lines": ("LineParser",),
    "_live.records": ("MalformedLineError", "RecordReader"),
    "_many": ("SeriesSet", "find_files", "read_many"),
    "_read": ("read_series",),
    "_series": ("Series",),
    "_shaping.finish": ("to_period",),
    "_shaping.span": ("Span",),
    "_text.encoding": ("wide_encoding",),
    "_time.timestamps": ("parse_times",),
    "_clock": ("seconds_of",),  # of release 0.3.0, and now in `_compat`
}
__path__.append(old_paths("io/series"))


def __getattr__(name: str) -> Any:
    for home, offered in _HOMES.items():
        if name in offered:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
