"""Readings whose roles are known, before they are put in order and on one clock."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from tada_torch.io.series._table import Notes


class Track(NamedTuple):
    """One channel's readings, and the input rows that they stand in. NaN is a reading known to be bad."""

    rows: np.ndarray
    values: np.ndarray


@dataclass
class Recording:
    """Readings in the input's order: a matrix of `values`, or `tracks` if rows differ by channel."""

    name: str
    channels: list[str]
    named: bool
    notes: Notes
    values: np.ndarray | None = None
    is_bad: np.ndarray | None = None  # cells of `values` that are missing for their quality
    tracks: list[Track] = field(default_factory=list)
    times: pd.Index | None = None
    time_role: str = "no time column"
    labels: np.ndarray | None = None  # -1 in rows that carry none
    label_role: str = "no labels"
    left_out: dict[str, list[str]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    row_labels: pd.Index | None = None
    n_clocks: int = 1  # with a time column for each sensor, `times` holds them end to end
    positions: np.ndarray | None = None

    def track(self, channel: int) -> Track:
        if self.values is None:
            return self.tracks[channel]
        is_read = ~np.isnan(self.values[:, channel])
        rows = np.flatnonzero(is_read if self.is_bad is None else is_read | self.is_bad[:, channel])
        return Track(rows, self.values[rows, channel])

    def as_tracks(self) -> list[Track]:
        return [self.track(channel) for channel in range(len(self.channels))]
