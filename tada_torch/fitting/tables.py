"""Whatever users pass as a series, as checked arrays with channel names and times."""

import hashlib
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from tada_torch.io.series import Series, as_series, is_frame, read_series, to_period
from tada_torch.topology.windows import CHUNK_VALUES

# How one file is laid out says nothing about the next, unless that cannot be read otherwise.
_LAYOUT_OPTIONS = ("header", "skip_rows", "delimiter", "decimal", "encoding", "transpose", "sheet", "member")


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # [L, D] of any real dtype, perhaps memory-mapped
    names: list[str] | None = None
    times: pd.Index | None = None
    labels: np.ndarray | None = None
    source: Series | None = None  # what the reader made of a file or a frame

    @property
    def period(self) -> float | None:
        return None if self.source is None else self.source.period

    @property
    def pieces(self) -> list[tuple[int, int]]:
        """The stretches between long gaps in time, as rows `(start, stop)`."""
        return [(0, len(self.values))] if self.source is None else self.source.pieces

    def fingerprint(self) -> bytes:
        """Equal for equal values, and unlikely to be for others."""
        sample = np.asarray(self.values[:: max(1, len(self.values) // 256)], dtype=np.float64)
        return hashlib.sha256(str(self.values.shape).encode() + sample.tobytes()).digest()

    def head(self, count: int) -> "Table":
        """The first rows, for fitting."""
        values = self.values[:count]
        if self.source is None:
            return Table(values, self.names)
        breaks = tuple(row for row in self.source.breaks if row < count)
        return Table(values, self.names, self.times, None, replace(self.source, values=values, breaks=breaks))

    def to_source(self, per_row: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """One result for each row of the input, in the input's order."""
        return per_row if self.source is None else self.source.to_source(per_row, fill)

    @property
    def channels(self) -> list[str]:
        return self.names or [str(index) for index in range(self.values.shape[1])]


@dataclass(frozen=True)
class Reading:
    """How a model's training data was read, so that later data is read alike."""

    channels: list[str]
    named: bool
    period: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    holds: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table) -> "Reading":
        options, holds = ({}, {}) if table.source is None else (table.source.options, table.source.holds)
        return cls(table.channels, table.names is not None, table.period, dict(options), dict(holds))

    @property
    def kept(self) -> dict[str, Any]:
        """Whatever was a channel stays one, even if it looks like a label."""
        return {"keep": self.channels} if self.named else {}

    def reader_options(self, **given: Any) -> dict[str, Any]:
        """The options for `read_series`. The given ones take precedence."""
        options = {**self.options, "absent_ok": True, **given}
        return options | {"keep": [*self.kept.get("keep", ()), *given.get("keep", ())]}

    def table(self, data: Any) -> Table:
        """Any series with the model's channels in the model's order, at the model's rate."""
        if isinstance(data, str | os.PathLike):
            data = self._read(data)
        elif is_frame(data):
            options = without_layout(self.reader_options())
            if not self.named and isinstance(data, pd.DataFrame) and data.shape[1] == len(self.channels):
                options["keep"] = [str(name) for name in data.columns]
            data = as_series(data, **options)
        if isinstance(data, Table) and data.source is not None:
            resampled = to_period(data.source, self.period)
            data = data if resampled is data.source else resampled
        table = as_table(to_period(data, self.period) if isinstance(data, Series) else data)
        return aligned(table, self.channels, self.named)

    def _read(self, path: str | os.PathLike[str]) -> Series:
        options = self.reader_options()
        try:
            return read_series(path, **options)
        except ValueError:
            if not set(options) & set(_LAYOUT_OPTIONS):
                raise
            return read_series(path, **without_layout(options))


def without_layout(options: dict[str, Any]) -> dict[str, Any]:
    return {name: own for name, own in options.items() if name not in _LAYOUT_OPTIONS}


def is_many(data: Any) -> bool:
    """Whether `data` is a list of series, and not one series written as a list of rows."""
    if not isinstance(data, list | tuple) or not data:
        return False
    is_whole = isinstance(data[0], Table | Series | str | os.PathLike) or is_frame(data[0])
    return is_whole or np.ndim(_unwrapped(data[0])) >= 2


def as_tables(data: Any, reading: Reading | None = None) -> list[Table]:
    """One or several series, all read like the first unless a `reading` is given."""
    items, tables = data if is_many(data) else [data], []
    for index, item in enumerate(items):
        with naming(series_name(item, index) if len(items) > 1 else None):
            tables.append(as_table(item) if reading is None else reading.table(item))
        reading = reading or Reading.of(tables[0])
    return tables


def series_name(data: Any, index: int) -> str:
    source = data.source if isinstance(data, Table) else data
    own = (
        source.name if isinstance(source, Series) else source if isinstance(source, str | os.PathLike) else ""
    )
    return f"Series {index}" + (f" ({own})" if own not in ("", "frame") else "")


@contextmanager
def naming(name: str | None) -> Iterator[None]:
    """Have an error about one series among several say which."""
    try:
        yield
    except ValueError as error:
        if name is None or type(error) is not ValueError:
            raise
        raise ValueError(f"{name}: {error}") from error


def long_pieces(table: Table, window: int) -> list[tuple[int, int]]:
    """The pieces that hold a window. The others are reported, and none at all is an error."""
    lengths = [stop - start for start, stop in table.pieces]
    if max(lengths) < window:
        what = "The series" if len(lengths) == 1 else "The longest stretch between gaps in time"
        remedy = "" if len(lengths) == 1 else ", or raise max_gap (--max-gap)"
        raise ValueError(
            f"{what} has {max(lengths)} rows, fewer than one window of {window}. "
            f"Give a longer series or a smaller window{remedy}."
        )
    if short := [(start, stop) for start, stop in table.pieces if stop - start < window]:
        first = short[0][0] if table.times is None else table.times[short[0][0]]
        warnings.warn(
            f"{sum(stop - start for start, stop in short)} rows are left out: gaps in time cut them into "
            f"{len(short)} piece{'s' * (len(short) > 1)} shorter than a window of {window}, from {first} on.",
            stacklevel=2,
        )
    return [(start, stop) for start, stop in table.pieces if stop - start >= window]


def as_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if hasattr(data, "toarray"):
        raise TypeError("Sparse input is not supported. Convert it with X.toarray().")
    if isinstance(data, Mapping):
        raise ValueError("Expected one series, got a dict. Give one of its values, or a DataFrame of it.")
    if isinstance(data, str | os.PathLike):
        data = read_series(data)
    elif is_frame(data):
        data = as_series(data)
    if isinstance(data, Series):
        table = Table(data.values, data.channels if data.named else None, data.times, data.labels, data)
    else:
        values = np.asarray(_unwrapped(data))
        values = values.astype(np.float64) if values.dtype == object else values
        table = Table(values[:, None] if values.ndim == 1 else values)
    _check_values(table)
    return table


def aligned(table: Table, channels: list[str], named: bool) -> Table:
    """Put a table's channels in the given order: by name if both sides have names, else by position."""
    if not named or table.names is None:
        if table.values.shape[1] != len(channels):
            raise ValueError(
                f"Expected {len(channels)} channels, as in the training data, got {table.values.shape[1]}. "
                "Give the same channels in the same order, as [rows, channels]."
            )
        return table
    if table.names == channels:
        return table
    return replace(table, values=table.values[:, positions_of(channels, table.names)], names=channels)


def positions_of(channels: list[str], names: list[str]) -> list[int]:
    """Where each of a model's `channels` is among `names`."""
    position = {name: index for index, name in enumerate(names)}
    # Exports differ in letter case and spacing. Such a match counts only if nothing else could be meant.
    unmatched = [name for name in channels if name not in position]
    spare = sorted(set(names) - set(channels))
    spellings = Counter(map(_spelling, unmatched + spare))
    spare_by_spelling = {_spelling(name): name for name in spare}
    for name in unmatched:
        if spellings[_spelling(name)] == 2 and _spelling(name) in spare_by_spelling:
            position[name] = position[spare_by_spelling[_spelling(name)]]
    missing = [name for name in channels if name not in position]
    used = {position.get(name) for name in channels}
    extra = [name for index, name in enumerate(names) if index not in used]
    if missing:
        instead = f" It has {_some(extra)} instead." if extra else ""
        raise ValueError(
            f"The data lacks channels of the training data: {_some(missing)}.{instead} "
            "Add or rename them, or fit again without them."
        )
    if extra:
        warnings.warn(f"Ignoring channels that were not in the training data: {_some(extra)}.", stacklevel=2)
    return [position[name] for name in channels]


def _spelling(name: str) -> str:
    return "".join(name.casefold().replace("_", " ").split())


def _unwrapped(data: Any) -> Any:
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu()
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(np.float64), np.nan)
    return data


def _check_values(table: Table) -> None:
    values = table.values
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(
            f"Expected a series of shape [rows, channels], got {list(values.shape)}. "
            "Give several series as a list."
        )
    if values.dtype.kind not in "fiub":
        raise ValueError(f"Expected real numbers, got dtype {values.dtype}. Use NaN for missing values.")
    step = max(1, CHUNK_VALUES // values.shape[1])
    for start in range(0, len(values), step):
        infinite = np.isinf(values[start : start + step])
        if infinite.any():
            row, channel = np.argwhere(infinite)[0]
            raise ValueError(
                f"Row {start + row} of channel {table.channels[channel]!r} is infinite. "
                "Replace it with NaN to treat it as missing."
            )


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
