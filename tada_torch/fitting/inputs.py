"""Whatever users pass as a series, as checked arrays with channel names and times."""

import os
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from tada_torch.io.series import Series, as_series, is_frame, read_series
from tada_torch.nn.views.running import Running
from tada_torch.recipes.rows import runs
from tada_torch.topology.windows import CHUNK_VALUES


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # [L, D] of any real dtype, perhaps memory-mapped
    names: list[str] | None = None
    times: pd.Index | None = None
    labels: np.ndarray | None = None
    source: Series | None = None  # what the reader made of a file or a frame
    is_off: np.ndarray | None = None  # [L], if the machine is off in any row

    @property
    def period(self) -> float | None:
        return None if self.source is None else self.source.period

    @cached_property
    def pieces(self) -> list[tuple[int, int]]:
        """The stretches between long gaps in time in which the machine runs, as rows `(start, stop)`."""
        pieces = [(0, len(self.values))] if self.source is None else self.source.pieces
        if self.is_off is None:
            return pieces
        return [
            (start + first, start + after)
            for start, stop in pieces
            for first, after in runs(~self.is_off[start:stop]).tolist()
        ]

    def marked_by(self, running: Running | None) -> "Table":
        is_off = None if running is None else running.off_rows(self.values)
        return replace(self, is_off=is_off) if is_off is not None and is_off.any() else self

    def blank_scores(self) -> np.ndarray:
        """NaN for each row that is yet to be judged, and 0 where the machine is off."""
        return (
            np.full(len(self.values), np.nan) if self.is_off is None else np.where(self.is_off, 0.0, np.nan)
        )

    def fingerprint(self) -> int:
        """A checksum of all the values: equal for equal values, and unlikely to be for others."""
        checksum, step = 0, max(1, CHUNK_VALUES // self.values.shape[1])
        for start in range(0, len(self.values), step):
            chunk = np.ascontiguousarray(self.values[start : start + step], dtype=np.float64)
            checksum = zlib.crc32(chunk.data, checksum)
        return checksum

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


def is_many(data: Any) -> bool:
    """Whether `data` is a list of series, and not one series written as a list of rows."""
    if not isinstance(data, list | tuple) or not data:
        return False
    is_whole = isinstance(data[0], Table | Series | str | os.PathLike) or is_frame(data[0])
    return is_whole or np.ndim(_unwrapped(data[0])) >= 2


def series_name(data: Any, index: int) -> str:
    source = data.source if isinstance(data, Table) else data
    name = source.name if isinstance(source, Series) else source
    has_name = isinstance(name, str | os.PathLike) and name not in ("", "frame")
    return f"Series {index} ({name})" if has_name else f"Series {index}"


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
    """The pieces that hold a window. The others are reported, and none at all is an error.

    A machine may be off throughout, though.
    """
    lengths = [stop - start for start, stop in table.pieces]
    if table.is_off is None and max(lengths) < window:
        what = "The series" if len(lengths) == 1 else "The longest stretch between gaps in time"
        remedy = "" if len(lengths) == 1 else ", or raise max_gap (--max-gap)"
        raise ValueError(
            f"{what} has {max(lengths)} rows, fewer than one window of {window}. "
            f"Give a longer series or a smaller window{remedy}."
        )
    if short := [(start, stop) for start, stop in table.pieces if stop - start < window]:
        first = short[0][0] if table.times is None else table.times[short[0][0]]
        pieces = "1 piece" if len(short) == 1 else f"{len(short)} pieces"
        cause = "gaps in time" if table.is_off is None else "the machine's stops"
        warnings.warn(
            f"{sum(stop - start for start, stop in short)} rows are left out: {cause} cut them into "
            f"{pieces} shorter than a window of {window}, from {first} on.",
            stacklevel=2,
        )
    return [(start, stop) for start, stop in table.pieces if stop - start >= window]


def unbroken(tables: Sequence[Table], window: int) -> list[np.ndarray]:
    """The rows of each piece of all the tables that holds a window."""
    series = []
    for index, table in enumerate(tables):
        with naming(series_name(table, index) if len(tables) > 1 else None):
            series += [table.values[start:stop] for start, stop in long_pieces(table, window)]
    if not series:
        raise ValueError(
            f"The machine never runs for a whole window of {window} rows here. Check running (--running), "
            "or give other data or a smaller window."
        )
    return series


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
