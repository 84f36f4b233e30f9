"""From text and numbers to timestamps."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series._options import DateOrder, Options, hint
from tada_torch.io.series._table import shown
from tada_torch.io.series._time.spacing import seconds_per_unit
from tada_torch.io.series.cells import MISSING_WORDS, MONTH_NAME, parse_number

_PARTS = (
    r"(?i)^(?P<date>.*?)(?:[T_, ]*(?P<hour>\d+):(?P<minute>\d\d)(?::(?P<second>\d\d))?"
    r"(?:[.,:](?P<fraction>\d+))? *(?P<half>[AP]\.?M\b\.?)?"
    r" *(?P<zone>(?:UTC|GMT)?[-+]\d\d?:?(?:\d\d)?|[A-Z]{1,5}\b)?(?P<year> \d{4})?)?$"
)
_GO_ZONE = r" ([-+]\d\d)(\d\d) (?:[A-Za-z]+|[-+]\d+)(?: m=[-+][\d.]+)?$"  # +0100 CET m=+0.25
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/. ]|\. )(\d{1,2})\2(\d{1,4})\.?")
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "EDT": -4, "PDT": -7}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DAY = 86_400
_EPOCH_SECONDS = (6e8, 4.2e9)  # 1989 to 2103
_EPOCH_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
DAY_NUMBERS = "spreadsheet day numbers"
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
MIDNIGHT = r"[T ]00:00(:00(\.0+)?)?$"  # which some exports add to a bare date
_DAYS_TO_1970, _DAYS_TO_2100 = 25_569, 73_051  # as a spreadsheet counts


class AmbiguousDatesError(ValueError):
    """`readings` has the times under each order of day, month and year that fits."""

    def __init__(self, message: str, readings: Sequence[pd.DatetimeIndex] = ()) -> None:
        super().__init__(message)
        self.readings = readings


class UnreadableTimeError(ValueError):
    """A cell of a time column is neither a time nor missing."""


def parse_times(
    cells: Sequence[str], *, date_order: DateOrder | None = None, time_format: str | None = None
) -> pd.Index:
    """The times in these cells, by the rules for a file's time column: timestamps, or else numbers.

    >>> str(parse_times(["30.01.2026 08:00"])[0]), str(parse_times(["1772409600"])[0])
    ('2026-01-30 08:00:00', '2026-03-02 00:00:00+00:00')
    """
    numbers = [parse_number(cell) for cell in cells]
    if time_format is None and None not in numbers:
        return times_from_numbers(np.array(numbers, np.float64), "")[0]
    column = pa.chunked_array([[cell.strip() for cell in cells]], pa.string())
    return parse_timestamps(column, "time", Options(date_order=date_order, time_format=time_format))


def parse_timestamps(column: pa.ChunkedArray, name: str, options: Options) -> pd.Index:
    """Timestamps, or seconds where the cells have a time of day and no date. Missing cells stay missing."""
    if options.time_format is None:
        if re.search(_GO_ZONE, "".join(column.drop_null()[:1].to_pylist())):
            column = pc.replace_substring_regex(column, _GO_ZONE, r"\1:\2")
        try:
            return _zoned_like(pd.DatetimeIndex(column.cast(_iso_type(column)).to_pandas()), column)
        except pa.ArrowInvalid:
            pass
    is_missing = pc.is_in(pc.utf8_lower(column), pa.array(sorted(MISSING_WORDS)))
    column = pc.if_else(is_missing, pa.scalar(None, pa.string()), column)
    if options.time_format is None:
        times = _parse_parts(column, name, options)
    else:
        pattern, texts = options.time_format, pd.Index(column.to_pandas())
        times = _zoned_like(
            pd.to_datetime(texts, format=pattern, errors="coerce", utc="%z" in pattern), column
        )
    unread = np.flatnonzero(times.isna() & column.is_valid().to_numpy())
    if len(unread):
        raise UnreadableTimeError(
            f"cannot read the time {shown(column[int(unread[0])])} in column {shown(name)}, data row "
            f"{unread[0] + 1}; {_remedy(column, len(unread), options)}"
        )
    return times


def _remedy(column: pa.ChunkedArray, n_unread: int, options: Options) -> str:
    """An order of dates is advised only if it reads them all, and a format only if most cells need one."""
    if options.date_order and options.time_format is None:
        for order in ("dmy", "mdy", "ymd"):
            times = _parse_parts(column, "", replace(options, date_order=order))
            if np.count_nonzero(times.isna()) == column.null_count:
                return f"pass {hint('date_order', order)}"
    if 2 * n_unread > len(column) - column.null_count:
        return f"give its strptime pattern in {hint('time_format')}"
    return "mend it"


def is_time_of_day(cells: list[str]) -> bool:
    return bool(cells) and all(":" in cell[:3] for cell in cells)


def _iso_type(column: pa.ChunkedArray) -> pa.DataType:
    first = "".join(column.drop_null()[:1].to_pylist())
    unit = "ns" if re.search(r"\.\d{7}", first) else "us"
    return pa.timestamp(unit, "UTC" if re.search(r":.*[-+Z]", first) else None)


def _zoned_like(times: pd.DatetimeIndex, column: pa.ChunkedArray) -> pd.DatetimeIndex:
    """Keep the offset of the first cell, so that times read as in the file until the clocks change."""
    if times.tz is None:
        return times
    offset = stated_offset("".join(column.drop_null()[:1].to_pylist()))
    return times if offset is None else times.tz_convert(datetime.timezone(offset))


def stated_offset(cell: str) -> datetime.timedelta | None:
    """The offset from UTC that ends a timestamp, if it is written in hours and minutes."""
    offset = re.search(r"[-+]\d\d:?\d\d$", re.sub(_GO_ZONE, r"\1:\2", cell.strip()))
    return None if offset is None else datetime.timedelta(seconds=_zone_seconds(offset[0]))


def _parse_parts(column: pa.ChunkedArray, name: str, options: Options) -> pd.Index:
    """Arrow splits each cell into date, clock and zone. Dates repeat, so Python reads each only once."""
    column = pc.replace_substring_regex(column, r"^(\d{8})[T_ ](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4")
    column = pc.replace_substring_regex(column, r"[T_ ](\d\d?)[-.](\d\d)[-.](\d\d)$", r" \1:\2:\3")
    column = pc.replace_substring_regex(column, r"^(\d+[-/.]\d+[-/.]\d+[T ]\d\d)$", r"\1:00")
    split = pc.extract_regex(column.fill_null(""), _PARTS).combine_chunks()
    parts = {field.name: pc.struct_field(split, field.name).fill_null("") for field in split.type}
    seconds = _clock_seconds(parts)
    dates = pc.binary_join_element_wise(parts["date"], parts["year"], "").dictionary_encode()
    texts, codes = [text.strip() for text in dates.dictionary.to_pylist()], dates.indices.to_numpy()

    elapsed = [re.fullmatch(r"(?:(\d+) days?)?", text) for text in texts]
    if all(elapsed):
        days = np.array([int(match[1] or 0) for match in elapsed if match])[codes]
        seconds = np.where(column.is_valid().to_numpy(), days * _DAY + seconds, np.nan)
        return pd.Index(_unwrapped(seconds, 3600 if _is_minutes_and_seconds(parts) else _DAY))

    zones = parts["zone"].dictionary_encode()
    offsets = np.array(list(map(_zone_seconds, zones.dictionary.to_pylist())))[zones.indices.to_numpy()]
    is_zoned = not np.isnan(offsets[column.is_valid().to_numpy()]).any()
    seconds[seconds > _DAY] = np.nan
    microseconds = np.round((seconds - offsets if is_zoned else seconds) * 1e6)
    clock = pd.to_timedelta(microseconds, unit="us").as_unit("us")
    candidates = {
        order: pd.DatetimeIndex([_parse_date(text, order) for text in texts]).as_unit("us")[codes] + clock
        for order in ([options.date_order] if options.date_order else _possible_orders(texts))
    }
    times = _choose_order(candidates, column, name)
    return _zoned_like(times.tz_localize("UTC"), column) if is_zoned else times


def _is_minutes_and_seconds(parts: dict[str, pa.Array]) -> bool:
    """Excel shows times that have fractions of a second as 59:58.3, and saves them so."""
    has = {part: pc.any(pc.not_equal(parts[part], "")).as_py() for part in ("second", "fraction", "date")}
    return bool(has["fraction"] and not has["second"] and not has["date"])


def _clock_seconds(parts: dict[str, pa.Array]) -> np.ndarray:
    def number(part: str, prefix: str = "0") -> np.ndarray:
        return pc.binary_join_element_wise(prefix, parts[part], "").cast(pa.float64()).to_numpy()

    def starts(part: str, letter: str) -> np.ndarray:
        return pc.starts_with(parts[part], letter, ignore_case=True).to_numpy(zero_copy_only=False)

    hour, minute, second = map(number, ("hour", "minute", "second"))
    fraction = number("fraction", "0.")
    if _is_minutes_and_seconds(parts):
        return 60 * hour + minute + fraction
    hour = np.where(starts("half", "p"), hour % 12 + 12, np.where(starts("half", "a"), hour % 12, hour))
    return np.where((minute < 60) & (second <= 60), 3600 * hour + 60 * minute + second + fraction, np.nan)


def _unwrapped(seconds: np.ndarray, period: int) -> np.ndarray:
    """Let a clock count on past midnight, or past the hour, when it otherwise runs one way."""
    known = ~np.isnan(seconds)
    steps = np.diff(seconds[known])
    if len(steps) and seconds[known].max() <= period:
        direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
        wraps = direction * steps < -period / 2
        if np.mean((direction * steps < 0) & ~wraps) < 0.1:
            seconds[known] += direction * period * np.concatenate([[0], np.cumsum(wraps)])
    return seconds


def _zone_seconds(zone: str) -> float:
    """NaN for no zone, or for an abbreviation such as CST or IST that several zones share."""
    if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return (1 if match[1] == "+" else -1) * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600 * _ZONE_HOURS.get(zone.upper(), np.nan)


def _possible_orders(texts: list[str]) -> list[str]:
    matches = filter(None, map(_NUMERIC_DATE.fullmatch, texts))
    match = next((match for match in matches if len(match[1]) < 4), None)
    if match is None:
        return ["dmy"]
    is_day_first = "." in match[2] and not any(map(_is_month_first, texts))
    orders = ["dmy"] if is_day_first else ["dmy", "mdy"]
    return orders if len(match[4]) == 4 else [*orders, "ymd"]


def _is_month_first(text: str) -> bool:
    return _parse_date(text, "dmy") is None and _parse_date(text, "mdy") is not None


def _parse_date(text: str, order: str) -> datetime.datetime | None:
    try:
        if match := _NUMERIC_DATE.fullmatch(text):
            fields = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
            year = "%Y" if len(fields["y"]) == 4 else "%y"
            return datetime.datetime.strptime("{y} {m} {d}".format(**fields), f"{year} %m %d")
        lengths = [len(number) for number in re.findall(r"\d+", text)]
        has_year = len(lengths) == 2 or lengths == [4]
        if (has_year and re.search(MONTH_NAME, text, re.IGNORECASE)) or re.fullmatch(
            r"\d{8}|\d{4}-\d\d", text
        ):
            return pd.to_datetime([text], format="mixed", yearfirst=order == "ymd")[0].to_pydatetime()
    except (ValueError, OverflowError):
        pass
    return None


def _choose_order(
    candidates: dict[str, pd.DatetimeIndex], column: pa.ChunkedArray, name: str
) -> pd.DatetimeIndex:
    unread = {order: np.count_nonzero(times.isna()) for order, times in candidates.items()}
    fewest = min(unread.values())
    fitting = {order: times for order, times in candidates.items() if unread[order] == fewest}
    first = next(iter(fitting.values()))
    if fewest > column.null_count:
        return first
    example = column.drop_null()[0].as_py()
    spans = {order: times.max() - times.min() for order, times in fitting.items()}
    # A short year comes first only rarely, except between hyphens.
    if "ymd" in fitting and len(fitting) > 1 and "-" not in example[:3]:
        shortest_other = min(span for order, span in spans.items() if order != "ymd")
        if spans["ymd"] >= shortest_other:
            del fitting["ymd"]
    if all(times.equals(first) for times in fitting.values()):
        return first
    # A recording that runs through midnight goes on the next day, not a month later.
    steps = {order: np.diff(times.dropna().sort_values().to_numpy()) for order, times in fitting.items()}
    unbroken = [fitting[order] for order in fitting if (steps[order] < np.timedelta64(1, "D")).all()]
    if len(unbroken) == 1:
        return unbroken[0]
    choices = " or ".join(f"{hint('date_order', order)} for {_ORDER_NAMES[order]}" for order in fitting)
    problem = f"dates such as {shown(example)} in column {shown(name)} are ambiguous; pass {choices}"
    raise AmbiguousDatesError(problem, list(fitting.values()))


def epoch_unit(values: np.ndarray, name: str = "") -> str | None:
    """The unit in which these numbers are plausible Unix times. A unit in the name must agree."""
    stated = re.search(r"[\W_](s|ms|us|ns)\W*$", name.lower())
    low, high = np.nanmin(values), np.nanmax(values)
    for unit, per_second in _EPOCH_UNITS.items():
        if _EPOCH_SECONDS[0] <= low / per_second and high / per_second <= _EPOCH_SECONDS[1]:
            return unit if stated is None or stated[1] == unit else None
    return None


def times_from_numbers(values: np.ndarray, name: str) -> tuple[pd.Index, str]:
    """Timestamps where the numbers encode them, else the numbers; and a few words on which it was."""
    values = np.where(np.isfinite(values), values, np.nan)
    if np.isnan(values).all():
        return pd.Index(values), ""
    form = number_form(values, name)
    if not form:
        is_exact = (values == np.round(values)).all() and np.abs(values).max() < 2**53
        return pd.Index(values.astype(np.int64) if is_exact else values), ""
    if form.startswith("%"):
        return _of_digits(values, form), ""
    is_unix = form != DAY_NUMBERS
    times = pd.to_datetime(unix_microseconds(values, form), unit="us", utc=is_unix).as_unit("us")
    return times, f"Unix time in {form}" if is_unix else form


def number_form(values: np.ndarray, name: str) -> str:
    """How numbers encode dates: a pattern of digits, the unit of Unix times, `DAY_NUMBERS`, or "" for not."""
    low, high = np.nanmin(values), np.nanmax(values)
    is_whole = bool((values == np.round(values)).all())
    for digits, pattern in ((8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        has_years = 1900 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2100
        if is_whole and has_years and not _of_digits(values, pattern).hasnans:
            return pattern
    if unit := epoch_unit(values, name):
        return unit
    may_be_stamp = not (is_whole or seconds_per_unit(name, default=0))
    is_dated = re.search("dat[eu]|stamp" if may_be_stamp else "dat[eu]", name, re.IGNORECASE)
    return DAY_NUMBERS if is_dated and may_be_day_numbers(values) else ""


def may_be_day_numbers(values: np.ndarray) -> bool:
    """Whether a spreadsheet would show dates of our era. Seconds since midnight have the same size."""
    return bool(_DAYS_TO_1970 <= np.nanmin(values) <= np.nanmax(values) < _DAYS_TO_2100)


def unix_microseconds(values: Any, form: str) -> Any:
    """For one Unix time or day number, or for an array of them."""
    if form == DAY_NUMBERS:  # Their digits reach only to milliseconds.
        return np.rint((values - _DAYS_TO_1970) * _DAY * 1e3) * 1e3
    return np.rint(values * (1e6 / _EPOCH_UNITS[form]))


def _of_digits(values: np.ndarray, pattern: str) -> pd.DatetimeIndex:
    return pd.to_datetime(values.astype(np.int64).astype(str), format=pattern, errors="coerce")
