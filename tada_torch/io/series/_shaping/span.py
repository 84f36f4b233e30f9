"""The stretch of time between `--from` and `--to`, in a series and in a stream."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from tada_torch.io.series._series import Series
from tada_torch.io.series._table import counted, shown
from tada_torch.io.series._time.timestamps import epoch_unit, stated_offset
from tada_torch.io.series.cells import is_timestamp

_ISO = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)"
    r"(?:[T ](?P<clock>\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?) ?(?P<zone>Z|[-+]\d\d(?::?\d\d)?)?)?"
)
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_NEEDS_DATES = "--from and --to need calendar times"


class Reading(Protocol):
    """What is needed of a `LiveReading`."""

    @property
    def time(self) -> Any: ...
    @property
    def seconds(self) -> float | None: ...
    @property
    def is_local(self) -> bool: ...


class _Bound(NamedTuple):
    given: str  # the flag and its text
    ticks: int  # microseconds from 1970: in UTC if it has a zone, and else on the data's own clock
    has_zone: bool

    def distance(self, on_clock: Any, in_utc: Any) -> Any:
        """How many microseconds one time, or each of an array, is later. Local times have no `in_utc`."""
        if self.has_zone and in_utc is None:
            raise ValueError(
                f"{self.given} has an offset, but the data's times have no zone to compare it with; "
                "leave the offset out"
            )
        return (in_utc if self.has_zone else on_clock) - self.ticks


class Span:
    """The times from `start` to `end`, both included. None leaves that side open.

    Each is an ISO date or time. A bare date as `end` includes that day, and a bound without a zone is read
    in the zone of the data.

    Raises:
        ValueError: a text is no ISO date or time, or the start is after the end.
    """

    def __init__(self, start: str | None, end: str | None) -> None:
        first = self._start = None if start is None else _parse("--from", start, is_end=False)
        last = self._end = None if end is None else _parse("--to", end, is_end=True)
        # With a zone on one side only, their order depends on the data.
        if first and last and first.has_zone == last.has_zone and first.ticks > last.ticks:
            raise ValueError(f"{first.given} is after {last.given}; swap them")

    def __bool__(self) -> bool:
        return bool(self._start or self._end)

    def __str__(self) -> str:
        return " ".join(bound.given for bound in (self._start, self._end) if bound)

    def of(self, series: Series) -> Series | None:
        """The series as if its input had only the rows in the span, or None if there are none.

        Raises:
            ValueError: it has no calendar times, or a bound has a zone and its times have none.
        """
        if not self:
            return series
        times = series.times
        if not isinstance(times, pd.DatetimeIndex):
            cause = "it has no time column" if times is None else "its times are not dates"
            raise ValueError(
                f"{series.name or 'series'}: {_NEEDS_DATES}, and {cause}; "
                "name a column of dates with --time-column, or leave them out"
            )
        in_utc = None if times.tz is None else _ticks(times.tz_convert(None))
        is_within = (self._side(_ticks(times.tz_localize(None)), in_utc) == 0) & np.asarray(times.notna())
        return _cut(series, np.flatnonzero(is_within)) if is_within.any() else None

    def place(self, reading: Reading) -> int:
        """-1, 0 or 1 for a `LiveReading` before, within or after the span.

        Raises:
            ValueError: it has no calendar time, or a bound has a zone and its time has none.
        """
        if not self:
            return 0
        time, seconds = reading.time, reading.seconds
        if seconds is None or not (reading.is_local or _is_dated(time, seconds)):
            cause = "a row has no time" if time is None else f"{shown(time)} is not read as one"
            raise ValueError(f"{_NEEDS_DATES}, and {cause}; send a date with each row, or leave them out")
        ticks = round(seconds * 1e6)
        if reading.is_local:
            return int(self._side(ticks, None))
        offset = time.utcoffset() if isinstance(time, datetime) else stated_offset(str(time))
        return int(self._side(ticks + (offset or timedelta()) // _MICROSECOND, ticks))

    def _side(self, on_clock: Any, in_utc: Any) -> np.ndarray:
        is_before = self._start is not None and self._start.distance(on_clock, in_utc) < 0
        is_after = self._end is not None and self._end.distance(on_clock, in_utc) > 0
        return np.where(is_before, -1, np.where(is_after, 1, 0))


def _parse(flag: str, text: str, is_end: bool) -> _Bound:
    if match := _ISO.fullmatch(text.strip().upper()):
        with suppress(ValueError):  # such as 30 February
            clock = match["clock"] or ("23:59:59.999999" if is_end else "00:00")
            time = pd.Timestamp(f"{match['date']}T{clock}{match['zone'] or ''}").to_pydatetime()
            since = time.replace(tzinfo=None) - _EPOCH - (time.utcoffset() or timedelta())
            return _Bound(f"{flag} {match[0]}", since // _MICROSECOND, time.tzinfo is not None)
    raise ValueError(
        f"{flag} {shown(text)} is not an ISO date or time; write the year, the month and the day, "
        "as in 2024-03-01, '2024-03-01 08:00' or 2024-03-01T08:00+01:00"
    )


def _ticks(times: pd.DatetimeIndex) -> np.ndarray:
    return times.to_numpy().astype("M8[us]").view(np.int64)


def _is_dated(time: Any, seconds: float) -> bool:
    """Whether a time that is not local is a date with a zone or a Unix time, and not a duration."""
    if isinstance(time, datetime) or epoch_unit(np.array([seconds])) == "s":
        return True
    return is_timestamp(str(time)) and re.match(r"\s*\d+(?::| day)", str(time)) is None


def _cut(series: Series, rows: np.ndarray) -> Series:
    assert series.times is not None
    is_one_stretch = rows[-1] - rows[0] == len(rows) - 1
    kept = slice(rows[0], rows[-1] + 1) if is_one_stretch else rows  # A slice copies nothing.
    times, labels = series.times[kept], None if series.labels is None else series.labels[kept]
    # Where the clock was set back, the span may come round twice.
    piece = np.searchsorted(series.breaks, rows, side="right")
    breaks = np.flatnonzero((np.diff(piece) > 0) | (np.diff(rows) > 1)) + 1
    inputs, source_rows = rows, None
    if series.source_rows is not None:
        inputs = np.flatnonzero(np.isin(series.source_rows, rows))
        source_rows = np.searchsorted(rows, series.source_rows[inputs])
    remark = f"cut to {counted(len(rows), 'row')} from {times.min()} to {times.max()}"
    if labels is not None:
        remark += f" ({np.count_nonzero(labels):,} anomalous)"
    return replace(
        series,
        values=series.values[kept],
        times=times,
        labels=labels,
        breaks=tuple(breaks.tolist()),
        file_rows=None if series.file_rows is None else np.searchsorted(inputs, series.file_rows[kept]),
        source_rows=source_rows,
        source_positions=None if series.source_positions is None else series.source_positions[inputs],
        summary=f"{series.summary}; {remark}",
        notes=(*series.notes, remark),
    )
