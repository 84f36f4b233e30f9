"""What the model expects of each channel: bands to go under the traces, and a channel against its chief."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tada_torch.detection import Explanation
from tada_torch.detection.findings import Findings
from tada_torch.fitting.expectation import Expected, expectation, has_expectation
from tada_torch.report._signals import Signals, pack
from tada_torch.topology.windows import CHUNK_VALUES

_SAMPLED_ROWS, _NORMAL_POINTS, _EVENT_POINTS = 2000, 1000, 300
# An event's ends are blurred by the windows, so a channel need not be outside its band for most of it.
_OUTSIDE_SHARE = 0.3


class Expectations:
    """The model is asked for some rows at a time, since a whole answer is twice the size of the series."""

    def __init__(self, found: Findings, signals: Signals) -> None:
        self.found, self.signals, self.values = found, signals, found.table.values
        self.explained: list[int] = []
        running = np.flatnonzero(~np.isnan(signals.scores))
        if has_expectation(found.model.scorer) and len(running):
            sample = self._of(_some(running, _SAMPLED_ROWS))
            self.explained = np.flatnonzero(~np.isnan(sample.values).all(0)).tolist()
            self.chiefs = sample.chiefs

    def bands(self, edges: np.ndarray, channels: Sequence[int]) -> dict[str, Any]:
        """As `Signals.stretch`, with the lowest and the highest value that each bin allows."""
        low, high = np.full((2, len(edges) - 1, len(channels)), np.nan)
        for rows in self._chunks(edges[0], edges[-1]):
            expected = self._of(rows)
            values, margins = expected.values[:, channels], expected.margins[:, channels]
            bins, starts = np.unique(np.searchsorted(edges, rows, "right") - 1, return_index=True)
            low[bins] = np.fmin(low[bins], np.fmin.reduceat(values - margins, starts))
            high[bins] = np.fmax(high[bins], np.fmax.reduceat(values + margins, starts))
        lines = {f"expected {key}": [pack(low[:, i]), pack(high[:, i])] for i, key in enumerate(channels)}
        return self.signals.bins(edges) | {"lines": lines}

    def broken(self, why: Explanation, first: int) -> dict[int, int]:
        """The channels that left their expected values in an event, each with its chief."""
        number = self.found.table.channels.index
        chiefs = {
            number(change.channel): number(change.other)
            for change in why.changes
            if change.kind == "expected" and change.other
        }
        if first in self.explained and first not in chiefs:
            rows = _event_rows(why)
            expected = self._of(rows)
            is_outside = np.abs(self.values[rows] - expected.values) > expected.margins
            if is_outside[:, first].mean() >= _OUTSIDE_SHARE:
                chiefs = {first: int(self.chiefs[first])} | chiefs
        return chiefs

    def scatter(self, why: Explanation, channel: int, chief: int) -> dict[str, Any]:
        """The normal rows come from the whole series: those nearby may cover little of the chief's range."""
        rows = _event_rows(why)
        normal = self._normal_rows[(self._normal_rows < why.start_row) | (self._normal_rows > why.end_row)]
        inputs = pack(self.values[rows, chief])
        return {
            "kind": "chief",
            "channels": [chief, channel],
            "usual": [pack(self.values[normal, own]) for own in (chief, channel)],
            "during": [inputs, pack(self.values[rows, channel])],
            "expected": [inputs, pack(self._of(rows).values[:, channel])],
        }

    @cached_property
    def _normal_rows(self) -> np.ndarray:
        return _some(np.flatnonzero(~self.found.alarms & ~np.isnan(self.signals.scores)), _NORMAL_POINTS)

    def _of(self, rows: np.ndarray) -> Expected:
        return expectation(self.found.model.scorer, self.values[rows])

    def _chunks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        step = max(1, CHUNK_VALUES // self.values.shape[1])
        return (np.arange(first, min(first + step, stop)) for first in range(start, stop, step))


def _event_rows(why: Explanation) -> np.ndarray:
    return _some(np.arange(why.start_row, why.end_row + 1), _EVENT_POINTS)


def _some(rows: np.ndarray, most: int) -> np.ndarray:
    """Not at an even step, which could meet a daily cycle at the same hour each time."""
    if len(rows) <= most:
        return rows
    golden = (np.arange(most) * (math.sqrt(5) - 1) / 2) % 1
    return rows[np.unique(((np.arange(most) + golden) * len(rows) / most).astype(int))]
