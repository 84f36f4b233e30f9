"""How a model's training data was read, so that later data comes with the same channels at the same rate."""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tada_torch.fitting.inputs import Table, as_table, is_many, naming, series_name
from tada_torch.io.series import Series, as_series, is_frame, read_series, to_period
from tada_torch.io.series.cells import STATE_WORDS

# How one file is laid out says nothing about the next, unless that cannot be read otherwise.
_LAYOUT_OPTIONS = ("header", "skip_rows", "delimiter", "decimal", "encoding", "transpose", "sheet", "member")


@dataclass(frozen=True)
class InputSchema:
    channels: list[str]
    named: bool  # whether those names came from the data
    period: float | None = None  # seconds from one row to the next
    options: dict[str, Any] = field(default_factory=dict)  # of the reader
    holds: dict[str, float] = field(
        default_factory=dict
    )  # for how many seconds a slow channel's reading stood
    muted: Sequence[str] = ()  # channels whose readings count as missing, and which the data may lack

    @classmethod
    def of(cls, table: Table) -> "InputSchema":
        options, holds = ({}, {}) if table.source is None else (table.source.options, table.source.holds)
        return cls(table.channels, table.names is not None, table.period, dict(options), dict(holds))

    @property
    def kept(self) -> dict[str, Any]:
        """Whatever was a channel stays one, even if it looks like a label."""
        return {"keep": self.channels} if self.named else {}

    def facts(self) -> dict[str, Any]:
        """What a device must know to make its rows as the reader would. docs/deployment.md explains them."""
        states = self.options.get("states", {})
        return {
            "period": self.period,
            "holds": self.holds,
            "units": self.options.get("units", {}),
            "missing": [str(value) for value in self.options.get("missing", ())],
            "states": {name: dict(zip(words, (0.0, 1.0), strict=True)) for name, words in states.items()},
            "words": STATE_WORDS,
        }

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
        if not self.muted:
            return aligned(table, self.channels, self.named)
        lacking = [name for name in self.muted if table.names is not None and name not in table.names]
        if lacking and self.named:
            values = np.pad(table.values, ((0, 0), (0, len(lacking))))
            table = replace(table, values=values, names=table.channels + lacking)
        table = aligned(table, self.channels, self.named)
        return replace(table, values=self.blanked(table.values))

    def blanked(self, rows: np.ndarray) -> np.ndarray:
        """Rows `[L, D]` without the readings of the muted channels."""
        return np.where([name in self.muted for name in self.channels], np.nan, rows) if self.muted else rows

    def _read(self, path: str | os.PathLike[str]) -> Series:
        options = self.reader_options()
        try:
            return read_series(path, **options)
        except ValueError:
            if not set(options) & set(_LAYOUT_OPTIONS):
                raise
            return read_series(path, **without_layout(options))


def without_layout(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _LAYOUT_OPTIONS}


def as_tables(data: Any, schema: InputSchema | None = None) -> list[Table]:
    """One or several series, all read like the first unless a `schema` is given."""
    items, tables = data if is_many(data) else [data], []
    for index, item in enumerate(items):
        with naming(series_name(item, index) if len(items) > 1 else None):
            tables.append(as_table(item) if schema is None else schema.table(item))
        schema = schema or InputSchema.of(tables[0])
    return tables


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
    spellings = Counter(map(spelling, unmatched + spare))
    spare_by_spelling = {spelling(name): name for name in spare}
    for name in unmatched:
        if spellings[spelling(name)] == 2 and spelling(name) in spare_by_spelling:
            position[name] = position[spare_by_spelling[spelling(name)]]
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


def spelling(name: str) -> str:
    return "".join(name.casefold().replace("_", " ").split())


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:8])) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
