"""Whatever users pass as a series, as checked arrays with channel names and times."""

import os
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from tada_torch.io.series import Series, read_series
from tada_torch.topology.windows import CHUNK_VALUES


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # [L, D] of any real dtype, perhaps memory-mapped
    names: list[str] | None = None
    times: pd.Index | None = None
    labels: np.ndarray | None = None

    @property
    def channels(self) -> list[str]:
        return self.names or [str(index) for index in range(self.values.shape[1])]


def is_many(data: Any) -> bool:
    """Whether `data` is a list of series, and not one series written as a list of rows."""
    if not isinstance(data, list | tuple) or not data:
        return False
    return isinstance(data[0], Table | Series | str | os.PathLike) or np.ndim(_unwrapped(data[0])) >= 2


def as_tables(data: Any) -> list[Table]:
    """One or several series, all with their channels in the order of the first."""
    first, *others = map(as_table, data if is_many(data) else [data])
    return [first, *(aligned(table, first.channels, first.names is not None) for table in others)]


def as_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        data = read_series(data)
    if isinstance(data, Series):
        table = Table(data.values, data.channels if data.named else None, data.times, data.labels)
    elif isinstance(data, pd.DataFrame):
        table = _frame_table(data)
    else:
        values = np.asarray(_unwrapped(data))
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


def _frame_table(frame: pd.DataFrame) -> Table:
    others = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "fiub"]
    if others:
        raise ValueError(
            f"These columns are not numbers: {_some(others)}. Drop them, make a time column the index, "
            "or read the file with read_series."
        )
    positional = list(frame.columns) == list(range(frame.shape[1]))
    names = None if positional else [str(name) for name in frame.columns]
    repeated = [name for name, count in Counter(names or []).items() if count > 1]
    if repeated:
        raise ValueError(f"Channels are matched by name, and {_some(repeated)} is repeated. Rename them.")
    counts_rows = frame.index.equals(pd.RangeIndex(len(frame)))
    return Table(frame.to_numpy(np.float64, na_value=np.nan), names, None if counts_rows else frame.index)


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
