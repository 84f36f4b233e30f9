"""Stretches of a series, thinned to fit a number of bytes and packed for the page."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tada_torch.report._clock import Clock

_BYTES_A_VALUE = 4 * 4 / 3  # float32 in base64
_LEAST_BINS = 100


def pack(values: np.ndarray) -> list[Any]:
    """`[origin, scale, float32 in base64]`. The origin keeps small changes in a large value."""
    values = np.asarray(values, dtype=np.float64).ravel()
    known = values[np.isfinite(values)]
    origin = float(np.median(known[:: 1 + len(known) // 500])) if len(known) else 0.0
    scale = float(np.abs(known - origin).max(initial=0)) or 1.0
    return [origin, scale, _base64(((values - origin) / scale).astype("<f4"))]


def number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


@dataclass(frozen=True)
class Signals:
    """A bin of rows keeps its lowest and its highest value, so no spike is lost."""

    values: np.ndarray
    scores: np.ndarray
    clock: Clock
    is_off: np.ndarray | None

    def cost(self, n_rows: int, n_channels: int) -> int:
        """The bytes that rows take unthinned, with their times and scores."""
        return math.ceil(n_rows * (n_channels + 3) * _BYTES_A_VALUE)

    def edges(self, start: int, stop: int, n_channels: int, room: float) -> np.ndarray:
        """The first row of each bin, and `stop`. The longest gaps end a bin."""
        bins = max(_LEAST_BINS, int(room / (2 * self.cost(1, n_channels))))
        if stop - start <= 2 * bins:
            return np.arange(start, stop + 1)
        gaps = self.clock.after_gaps(bins // 8)
        return np.union1d(
            np.linspace(start, stop, bins + 1).astype(int), gaps[(start < gaps) & (gaps < stop)]
        )

    def bins(self, edges: np.ndarray) -> dict[str, Any]:
        return {
            "x": _base64(self.clock.x[edges[:-1]].astype("<f8")),
            "rowsPerBin": float(edges[-1] - edges[0]) / (len(edges) - 1),
        }

    def stretch(self, edges: np.ndarray, channels: Sequence[int] | None = None) -> dict[str, Any]:
        """The bins' times, and `[low, high]` for the score and the channels; `[values]` if unthinned."""
        rows, starts = slice(edges[0], edges[-1]), edges[:-1] - edges[0]
        values = self.values[rows] if channels is None else self.values[rows, channels]
        keys = range(values.shape[1]) if channels is None else channels

        def extremes(block: np.ndarray) -> list[np.ndarray]:
            if len(starts) == len(block):
                return [block]
            return [extreme.reduceat(block, starts) for extreme in (np.fmin, np.fmax)]

        if self.is_off is not None and len(starts) < len(values):
            # In a bin that has both, the readings of a machine at rest would pass for a spike.
            is_off = self.is_off[rows]
            is_mixed = np.repeat(~np.logical_and.reduceat(is_off, starts), np.diff(edges))
            values = np.where((is_off & is_mixed)[:, None], np.nan, values)
        ends = extremes(values)
        lines = {str(key): [pack(end[:, index]) for end in ends] for index, key in enumerate(keys)}
        lines["score"] = [pack(end) for end in extremes(self.scores[rows])]
        return self.bins(edges) | {"lines": lines}


def _base64(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()
