"""Lengths of time such as `10min`. Standard library only, so that a command line can check them at once."""

import datetime
import math
import re
from typing import Any

_SPELLINGS = {
    1e-9: "ns nanosecond nanoseconds",
    1e-6: "us µs μs micros microsecond microseconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "m min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86_400.0: "d day days",
    604_800.0: "w week weeks",
}
UNIT_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
_TERM = re.compile(r"(\d+(?:\.\d*)?(?:e-?\d+)?|\.\d+) *([^\W\d_]+) *")


def parse_duration(duration: Any) -> float:
    """The seconds in a text with units, or in a Python, pandas or NumPy timedelta.

    >>> parse_duration("1h 30min"), parse_duration("250 ms")
    (5400.0, 0.25)
    """
    seconds = math.nan
    if isinstance(duration, datetime.timedelta):
        seconds = duration.total_seconds()
    elif isinstance(duration, str) or type(duration).__name__ == "timedelta64":
        text = str(duration).strip()
        if text and not _TERM.sub("", text):
            # To pandas, M is a month.
            seconds = sum(
                float(number) * (math.nan if unit == "M" else UNIT_SECONDS.get(unit.lower(), math.nan))
                for number, unit in _TERM.findall(text)
            )
    if not 0 <= seconds < math.inf:
        raise ValueError(
            f"{duration!r} is not a duration; give a number and a unit, such as '500ms', '10s' or '5min'"
        )
    return round(seconds, 12)


def format_duration(seconds: float, digits: int = 6) -> str:
    """A length of time as `parse_duration` reads it, to this many significant digits.

    >>> format_duration(600), format_duration(90), format_duration(0.25), format_duration(28_810, 3)
    ('10min', '90s', '250ms', '8h')
    """
    for unit in ("d", "h", "min", "s"):
        count = float(f"{seconds / UNIT_SECONDS[unit]:.{digits}g}")
        if count >= 1 and (count.is_integer() or unit == "s" or (count >= 2 and digits < 6)):
            return f"{count:.12g}{unit}"
    return f"{float(f'{seconds * 1e3:.{digits}g}'):.12g}ms"
