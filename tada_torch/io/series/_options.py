"""The reader's options, and how messages spell them."""

import codecs
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal

from tada_torch.io.series._durations import parse_duration

Column = str | int
DateOrder = Literal["dmy", "mdy", "ymd"]

MAX_CHANNELS = 5000
MAX_UNPACKED_MB = 2000
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "\\s+": " "}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_series`, which documents them. None leaves a guess to the reader."""

    time_column: tuple[Column, ...] | None = None  # empty: the file has none
    label_column: tuple[Column, ...] | None = None
    tag_column: tuple[Column, ...] | None = None
    by: tuple[Column, ...] = ()
    normal_label: str | None = None
    channels: tuple[Column, ...] | None = None
    keep: tuple[Column, ...] = ()
    ignore: tuple[Column, ...] = ()
    absent_ok: bool = False
    resample: float | None = None  # seconds, or False to keep the rows
    max_hold: float | None = None
    max_gap: float | None = None
    good_quality: tuple[str, ...] = ()
    states: Mapping[str, Sequence[str]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    header: bool | None = None
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    time_format: str | None = None
    sort: bool | None = None
    transpose: bool | None = None
    sheet: str | None = None
    member: str | None = None
    max_channels: int = MAX_CHANNELS
    max_unpacked_mb: float = MAX_UNPACKED_MB

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Options":
        """From keyword arguments in any of the forms that users may give."""
        if unknown := sorted(set(given) - {option.name for option in fields(cls)}):
            raise TypeError(f"unknown option {unknown[0]!r}; the options are those of read_series")
        return cls(**{name: _normalised(name, value) for name, value in given.items() if value is not None})

    def as_json(self) -> dict[str, Any]:
        """The options that differ from their defaults, without those that suit one call only."""
        defaults = vars(Options())
        return {
            name: (list(value) or False) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
            if value != defaults[name] and name not in ("absent_ok", "keep")
        }

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {self.date_order!r}")
        if self.header is not None and not isinstance(self.header, bool):
            raise ValueError(f"header must be True or False; to pass over lines use {hint('skip_rows', ...)}")
        if self.skip_rows < 0:
            raise ValueError(f"skip_rows cannot be negative, got {self.skip_rows}")
        if not (self.max_channels > 0 and self.max_unpacked_mb > 0):
            raise ValueError("max_channels and max_unpacked_mb must be positive")
        if self.label_column and len(self.label_column) > 1:
            raise ValueError("label_column takes one column")
        if self.encoding is not None:
            try:
                codecs.decode(b"", self.encoding)
                "".encode(self.encoding)
            except LookupError:
                raise ValueError(f"unknown encoding {self.encoding!r}; try 'utf-8' or 'cp1252'") from None


def _normalised(name: str, value: Any) -> Any:
    if name in ("time_column", "label_column", "tag_column", "channels"):
        return _as_columns(value)
    if name in ("by", "keep", "ignore"):
        return _as_columns(value) or ()
    if name in ("missing", "good_quality"):
        return tuple(map(str, [value] if isinstance(value, str | Real) else value))
    if name == "resample" and isinstance(value, bool):
        return None if value else False
    if name in ("resample", "max_hold", "max_gap"):
        return as_seconds(name, value)
    if name == "states":
        if any(isinstance(words, str) or len(words) != 2 for words in value.values()):
            raise ValueError("states takes two words for each column, such as {'gear': ['slow', 'fast']}")
        return {str(column): [str(word).lower() for word in words] for column, words in value.items()}
    if name == "units":
        return dict(value)
    if name == "delimiter":
        return DELIMITER_NAMES.get(value, value)
    return str(value) if name == "normal_label" else value


def as_seconds(name: str, duration: Any) -> float:
    """A positive duration, which may also be a number of seconds."""
    is_number = isinstance(duration, Real) and type(duration).__name__ != "timedelta64"
    try:
        seconds = float(duration) if is_number else parse_duration(duration)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if not 1e-9 <= seconds < math.inf:
        raise ValueError(f"{name} must be a positive duration, such as '10s', got {duration!r}")
    return seconds


def _as_columns(given: Any) -> tuple[Column, ...] | None:
    """One column or several as a tuple. False, for no column, is the empty tuple."""
    if isinstance(given, bool):
        return None if given else ()
    columns = [given] if isinstance(given, str | Integral) else given
    return tuple(int(column) if isinstance(column, Integral) else str(column) for column in columns)


def hint(option: str, value: object = ...) -> str:
    """An option as both Python and the command line spell it: `decimal=',' (--decimal ,)`."""
    flag = option.replace("_", "-")
    if isinstance(value, bool):
        return f"{option}={value} (--{'' if value else 'no-'}{flag})"
    if value is ...:
        return f"{option}=... (--{flag})"
    plain = all(character.isalnum() or character in "_-.," for character in str(value))
    return f"{option}={value!r} (--{flag} {value if plain else repr(value)})"
