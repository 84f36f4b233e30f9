"""What every format is read into, and the notes taken on the way."""

import mmap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from tada_torch.io.series._options import Options, hint

Contents = bytes | mmap.mmap
_ROOM_FOR_TIME_AND_LABELS = 16  # columns


@dataclass
class RawTable:
    """Columns of equal length whose roles are not yet known."""

    columns: list[pa.ChunkedArray]
    header: list[str] | None
    decimal: str | None = None  # the decimal mark, where numbers already parsed have shown it
    is_matrix: bool = False  # a bare array: its columns are channels unless an option says otherwise
    units: list[str] | None = None
    is_frame: bool = False  # whoever built it knew which way round it goes
    n_index: int = 0  # the first columns may be the index of a frame, which is never a channel
    time_at: int | None = None  # an index whose type shows it to be the time
    row_labels: pd.Index | None = None  # a frame's index, which stands in for a time column

    def take(self, rows: np.ndarray) -> "RawTable":
        labels = None if self.row_labels is None else self.row_labels[rows]
        return replace(self, columns=[column.take(rows) for column in self.columns], row_labels=labels)

    @property
    def n_rows(self) -> int:
        return len(self.columns[0]) if self.columns else 0


@dataclass
class Notes:
    """Remarks go in the summary. Warnings are raised together once the file has been read."""

    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Choices that further data must be read with.
    states: dict[str, list[str]] = field(default_factory=dict)
    holds: dict[str, float] = field(default_factory=dict)
    grid_period: float | None = None
    units: dict[str, str] = field(default_factory=dict)

    def added_to(self, options: Options) -> Options:
        """The options with the choices made. What they already say takes precedence."""
        states, units = {**self.states, **options.states}, {**self.units, **options.units}
        return replace(options, states=states, units=units, resample=self.grid_period or options.resample)


@contextmanager
def naming_errors(name: str) -> Iterator[None]:
    """Make any refusal one line that starts with the name of the input."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {' '.join(str(error).splitlines())}") from error.__cause__


def is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(column.type))


def is_empty(column: pa.ChunkedArray) -> bool:
    return bool(column.null_count == len(column))


def spread_sample(column: pa.ChunkedArray, size: int = 200) -> list:
    """Up to about `size` filled cells from the whole length of a column."""
    filled = column.drop_null()
    step = max(1, len(filled) // size)
    rows = np.arange(0, len(filled), step)
    # An even stride would meet the same few tags of a long table again and again.
    rows[1:] -= np.random.default_rng(0).integers(step, size=len(rows[1:]))
    if len(filled) < 100_000:
        return filled.take(rows).to_pylist()
    return [filled[row].as_py() for row in rows.tolist()]  # take would first join the chunks


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shown(text: object, width: int = 40) -> str:
    """A cell or a name, quoted and short enough for a one-line message."""
    text = str(text)
    return repr(text if len(text) <= width else f"{text[: width - 3]}...")


def listed(names: Sequence[str], limit: int = 4) -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(shown(name) for name in names[:limit]) + more


def check_channel_count(count: int, options: Options) -> None:
    if count > options.max_channels:
        raise ValueError(
            f"{count:,} columns are over the limit of {options.max_channels:,} channels; if the table is "
            f"transposed, with a channel in each row, pass {hint('transpose', True)}; otherwise choose some "
            f"with {hint('channels')} or raise {hint('max_channels')}"
        )


def check_width(width: int, options: Options) -> None:
    """Refuse a table that is far too wide before it is parsed. The exact count is checked afterwards."""
    takes_all = options.channels is None and not options.ignore
    if takes_all and width > options.max_channels + _ROOM_FOR_TIME_AND_LABELS:
        check_channel_count(width, options)


def check_unpacked_size(size: int, options: Options) -> None:
    if size > options.max_unpacked_mb * 1e6:
        raise ValueError(
            f"it unpacks to more than the limit of {options.max_unpacked_mb:,g} MB; "
            f"split it, or raise {hint('max_unpacked_mb')}"
        )
