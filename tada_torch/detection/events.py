"""Runs of alarming rows, as a table that an operator can read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import label


def find_events(
    parts: dict[str, np.ndarray],
    threshold: float,
    times: pd.Index | None,
    merge_gap: int,
    breaks: Sequence[int] = (),
    within: np.ndarray | None = None,
) -> pd.DataFrame:
    """Join rows above `threshold` that are at most `merge_gap` rows apart, but not across `breaks` in time.

    `parts` sum to the row scores. An alarm spreads over the rows next to it that are marked `within`.
    """
    scores = np.sum(list(parts.values()), axis=0)
    alarming = scores > threshold
    if within is not None:
        stretches, _ = label(alarming | within)
        alarming = np.isin(stretches, stretches[alarming])
    alarms = np.flatnonzero(alarming)
    spread = alarms + (merge_gap + 1) * np.searchsorted(breaks, alarms, side="right")
    starts = alarms[np.diff(spread, prepend=-np.inf) > merge_gap + 1]
    ends = alarms[np.diff(spread, append=np.inf) > merge_gap + 1]
    peaks = np.array(
        [s + middle_of_peak(scores[s : e + 1]) for s, e in zip(starts, ends, strict=True)], dtype=int
    )
    stamps = pd.RangeIndex(len(scores)) if times is None else times
    loudest = np.array([part[peaks] for part in parts.values()]).argmax(0)
    return pd.DataFrame(
        {
            "start": stamps[starts],
            "end": stamps[ends],
            "peak": stamps[peaks],
            "score": scores[peaks],
            "view": np.array(list(parts))[loudest],
            "start_row": starts,
            "end_row": ends,
            "peak_row": peaks,
        }
    )


def middle_of_peak(scores: np.ndarray) -> int:
    """Row scores are flat for a stride, so the maximum is a run of rows."""
    highest = np.flatnonzero(scores == np.nanmax(scores))
    return int(highest[len(highest) // 2])
