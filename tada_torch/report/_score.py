"""The line that the page draws under the signals."""

from typing import NamedTuple

import numpy as np

from tada_torch.detection.findings import Findings


class ScoreLine(NamedTuple):
    name: str
    values: np.ndarray  # NaN where a row was not judged
    threshold: float

    @classmethod
    def of(cls, found: Findings) -> "ScoreLine":
        is_off = found.table.is_off
        scores = found.scores if is_off is None else np.where(is_off, np.nan, found.scores)
        if not found.model.recipe.is_latched:
            return cls("score", scores, found.threshold)
        # These scores are lifted in events, so their height says nothing of how near the threshold one is.
        # Each event keeps the shape of its scores, and peaks at its strength.
        relative = scores / found.threshold
        values = np.minimum(relative, 1)
        for first, last, strength in found.events[["start_row", "end_row", "strength"]].itertuples(False):
            rows = slice(first, last + 1)
            excess = relative[rows] - 1
            if (peak := np.fmax.reduce(excess)) > 0:
                heights = np.where(excess > 0, 1 + (strength - 1) * excess / peak, 0)
                values[rows] = np.maximum(values[rows], heights)
        return cls("strength", values, 1.0)
