"""The times of a live stream, one at a time, as the file reader reads them in a column.

The reader takes milliseconds for a call, so it is asked only about what is new: a date, or a kind of number.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tada_torch.io.series import cells, names
from tada_torch.io.series._time import timestamps
from tada_torch.io.series._time.spacing import seconds_per_unit
from tada_torch.io.series._time.timestamps import CALENDAR, MIDNIGHT, is_time_of_day

_HOUR, _DAY = 3600, 86_400
# Hours, minutes and seconds. The first form is not a zone's offset, nor Excel's minutes and seconds.
_CLOCKS = (
    re.compile(r"(?<![-+:\d])(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?![.,:\d])"),
    re.compile(r"(?<=\d[T_ ])(\d\d)[-.]?([0-5]\d)[-.]?([0-5]\d)(?=$|Z)"),
)
_MINUTES_AND_SECONDS = re.compile(r"\d+:\d\d[.,]\d+")
# A date is read beside this many earlier half days, since a midnight among them tells day from month.
_KEPT_HALF_DAYS = 8
# Units of time differ by a factor of 1,000, so numbers that differ by less than this have the same one.
_OTHER_KIND_RATIO = 100


class Moment(NamedTuple):
    seconds: float | None  # from a fixed start; None for a time that is missing or cannot be read
    is_local: bool = False  # a date without a zone, whose clock may change with daylight saving
    correction: float = 0.0  # to add to the earlier times, if this one shows that they were misread


class TimeReader:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._pattern, self._date_order = options.get("time_format"), options.get("date_order")
        self._half_days: dict[str, float] = {}  # the latest texts, with their clocks set to 0:00 or 12:00
        self._is_local = self._is_dated = False
        self._time_of_day, self._carried = 0.0, 0.0  # for times without a date: the latest, and whole days
        self._numbers: list[float] = []  # the first two, which settle what the numbers mean
        self._form, self._latest_number = "", 0.0

    def read(self, time: Any, name: str = "") -> Moment:
        """Raises a ValueError for a time that is there but cannot be read."""
        if isinstance(time, np.datetime64 | np.timedelta64):
            time = time.astype(f"{time.dtype.kind}8[us]").item()
        if time is None or time is pd.NA or time != time:
            return Moment(None)
        if isinstance(time, timedelta):
            return Moment(time.total_seconds())
        if isinstance(time, datetime):
            return _moment_of(time)
        text = str(time).strip()
        if cells.is_missing(text):
            return Moment(None)
        if self._pattern:
            with suppress(ValueError):  # The reader knows a few patterns more.
                return _moment_of(datetime.strptime(text, self._pattern))
            return _moment_of(timestamps.parse_times([text], time_format=self._pattern)[0])
        number = None if ":" in text else cells.parse_number(text)
        return self._of_text(text) if number is None else self._of_number(number, name)

    def state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_pattern", "_date_order")}

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state)

    def _of_number(self, number: float, name: str) -> Moment:
        if not math.isfinite(number):
            raise ValueError(f"{number} is no time")
        smaller, larger = sorted((abs(number), abs(self._latest_number)))
        if larger > _OTHER_KIND_RATIO * smaller:
            self._numbers = []
        self._latest_number = number
        if len(self._numbers) == 2 or number in self._numbers:
            return _moment_of_number(number, self._form, name)
        # One number may mislead: a spreadsheet's midnight is whole, as a counter is.
        guess, self._numbers = self._form, [*self._numbers, number]
        self._form = timestamps.number_form(np.array(self._numbers), name)
        moment = _moment_of_number(number, self._form, name)
        if len(self._numbers) == 1:
            return moment
        guessed, settled = (_moment_of_number(self._numbers[0], form, name) for form in (guess, self._form))
        return moment._replace(correction=(settled.seconds or 0) - (guessed.seconds or 0))

    def _of_text(self, text: str) -> Moment:
        half_day, since = _split_clock(text)
        correction = 0.0 if half_day in self._half_days else self._learn(half_day)
        seconds = self._half_days[half_day] + since
        if self._is_dated:
            if since and "24:00:00" in half_day:  # That ends a day, and nothing comes after it.
                raise ValueError(f"{text!r} is no time")
            return Moment(seconds, self._is_local, correction)
        # As in a file, a time of day counts on past midnight.
        turn = _HOUR if _MINUTES_AND_SECONDS.fullmatch(text) else _DAY
        if seconds + turn / 2 < self._time_of_day <= turn:
            self._carried += turn
        self._time_of_day = seconds
        return Moment(self._carried + seconds)

    def _learn(self, half_day: str) -> float:
        """Have the reader read a new half day. Returns how far that has moved the one before."""
        if not (cells.is_timestamp(half_day) or re.match(cells.MONTH_NAME, half_day, re.IGNORECASE)):
            raise ValueError(f"{half_day!r} is no time")
        earlier = list(self._half_days)[-_KEPT_HALF_DAYS:] if self._is_dated else []
        try:
            times = self._parse([*earlier, half_day])
        except ValueError:  # The feed may have changed its format.
            earlier, times = [], self._parse([half_day])
        before = self._half_days
        moments = [_moment_of(time) if isinstance(time, datetime) else Moment(time) for time in times]
        self._is_dated, self._is_local = isinstance(times, pd.DatetimeIndex), moments[0].is_local
        known = {text: one.seconds or 0.0 for text, one in zip([*earlier, half_day], moments, strict=True)}
        # Both halves of a day without a date are kept, so that its late rows cost no further call.
        self._half_days = known if self._is_dated else dict(list(before.items())[-1:]) | known
        return known[earlier[-1]] - before[earlier[-1]] if earlier else 0.0

    def _parse(self, texts: list[str]) -> pd.Index:
        try:
            return timestamps.parse_times(texts, date_order=self._date_order)
        except timestamps.AmbiguousDatesError as error:
            # A file would be refused. A stream needs only the steps, and goes on with the shortest.
            return min(error.readings, key=lambda times: times.max() - times.min())


def time_places(header: Sequence[str], row: Sequence[Any], free: list[int], may_guess: bool) -> list[int]:
    """Which of the `free` columns hold the time, by their names and one row.

    `may_guess` says that some of them are no sensors, so that a name such as `t` is enough.
    """
    by_key = {names.name_key(header[at]): at for at in free}
    if may_guess and all(field in by_key for field in CALENDAR[:3]):
        return [by_key[field] for field in CALENDAR if field in by_key]
    texts = {at: str(row[at]).strip() for at in free}
    stamps = [at for at in free if cells.is_timestamp(texts[at])]
    found = [at for at in free if names.is_time_name(header[at])]
    if may_guess:
        found += [at for at in free[:1] if names.is_possible_time_name(header[at])]
        found += stamps
        found += [at for at in free if _is_unix_time(header[at], texts[at])]
    clocks = [at for at in found if is_time_of_day([texts[at]])]
    dates = [at for at in found if at not in clocks and (at in stamps or re.fullmatch(r"\d{8}", texts[at]))]
    if not dates or found[0] not in (*dates, *clocks):
        return found[:1]
    whole = [at for at in dates if ":" in re.sub(MIDNIGHT, "", texts[at])]
    if whole or clocks:
        return whole[:1] or [dates[0], clocks[0]]
    return [max(dates, key=lambda at: ":" in texts[at])]


def joined_time(parts: Sequence[Any]) -> str | None:
    """One time from a date and a time of day, or from a year, a month, a day and so on."""
    texts = [str(part).strip() for part in parts]
    if any(map(cells.is_missing, texts)):
        return None
    if len(texts) < 3:
        return f"{re.sub(MIDNIGHT, '', texts[0])} {texts[1]}"
    fields = [re.sub(r"\.0*$", "", text).zfill(2) for text in (*texts, "0", "0", "0")]
    return "{}-{}-{} {}:{}:{}".format(*fields)


def _is_unix_time(name: str, text: str) -> bool:
    is_nameless = names.is_blank_name(name) or [name] == names.unique_names([""])
    if not (is_nameless or names.mentions_time(name)):
        return False
    number = cells.parse_number(text) or math.nan
    return math.isfinite(number) and timestamps.epoch_unit(np.array([number]), name) is not None


def _split_clock(text: str) -> tuple[str, float]:
    """The text with its clock set back to 0:00 or 12:00, which leaves AM and PM right, and by how much."""
    match = _CLOCKS[0].search(text) or _CLOCKS[1].search(text)
    if match is None:
        return text, 0.0
    half_days, hours = divmod(int(match[1]), 12)
    since = _HOUR * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
    return f"{text[: match.start()]}{12 * half_days:02}:00:00{text[match.end() :]}", since


def _moment_of(time: datetime) -> Moment:
    is_local = time.tzinfo is None
    return Moment((time.replace(tzinfo=UTC) if is_local else time).timestamp(), is_local)


def _moment_of_number(number: float, form: str, name: str) -> Moment:
    if not form:
        return Moment(number * seconds_per_unit(name))
    if form.startswith("%"):
        return _moment_of(datetime.strptime(f"{number:.0f}", form))
    return Moment(float(timestamps.unix_microseconds(number, form)) / 1e6, form == timestamps.DAY_NUMBERS)
