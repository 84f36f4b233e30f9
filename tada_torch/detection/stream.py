"""Scores for rows as they arrive."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from tada_torch.fitting.scoring import cpu_work
from tada_torch.fitting.tables import aligned, as_table, positions_of
from tada_torch.nn import Scorer
from tada_torch.topology.windows import window_chunks

__all__ = ["StreamScore", "StreamScorer"]


class StreamScore(NamedTuple):
    row: int  # the window's last row, counting from 0 at the start of the stream
    score: float
    alarm: bool


class StreamScorer:
    """Take rows singly or in blocks, and give the scores that `window_scores` would give for them all.

    It keeps one window of rows. DataFrames, Series and dicts are matched to channels by name if `named`.

    >>> from tada_torch import TadaDetector
    >>> stream = TadaDetector(window=20, stride=5).fit(torch.randn(5000, 4)).stream()
    >>> [result.row for result in stream.update(torch.randn(30, 4))]
    [19, 24, 29]
    """

    def __init__(self, scorer: Scorer, named: bool = True) -> None:
        self.scorer, self.named = scorer, named
        self.reset()

    def reset(self) -> None:
        """Forget all rows, as after a gap in the data."""
        self._recent = np.empty((0, self.scorer.n_channels))
        self._seen = 0
        self._next_end = self.scorer.window

    def update(self, rows: Any) -> list[StreamScore]:
        """Add one row `[D]` or a block `[n, D]`. Returns a result for each window that they complete."""
        channels = self.scorer.channels
        block = aligned(
            as_table(_as_block(rows, channels if self.named else None)), channels, self.named
        ).values
        window, stride = self.scorer.window, self.scorer.stride
        held, seen = np.concatenate([self._recent, block]), self._seen + len(block)
        results: list[StreamScore] = []
        if seen >= self._next_end:
            pending = held[len(held) - (seen - self._next_end) - window :]
            with cpu_work():
                scores = torch.cat([self.scorer(chunk) for chunk in window_chunks(pending, window, stride)])
            threshold = float(self.scorer.threshold)
            for index, score in enumerate(scores.tolist()):
                results.append(StreamScore(self._next_end + index * stride - 1, score, score > threshold))
        self._recent, self._seen = held[-window:].copy(), seen
        self._next_end += len(results) * stride
        return results


def _as_block(rows: Any, channels: list[str] | None) -> Any:
    records = [rows] if isinstance(rows, dict | pd.Series) else rows
    if isinstance(records, list | tuple) and records and isinstance(records[0], dict | pd.Series):
        # A record may carry a timestamp or a tag beside the channels, and None for a missing value.
        frame = pd.DataFrame(list(records))
        if channels:
            frame = frame.iloc[:, positions_of(channels, list(map(str, frame)))].set_axis(channels, axis=1)
        return frame.astype(float)
    if isinstance(rows, list | tuple):
        rows = np.asarray(rows, dtype=np.float64)
    return rows[None] if getattr(rows, "ndim", 2) == 1 else rows
