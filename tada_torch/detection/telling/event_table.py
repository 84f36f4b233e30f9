"""Runs of alarming rows, as a table that an operator can read."""

import numpy as np
import pandas as pd


def event_table(parts: dict[str, np.ndarray], rows: np.ndarray, times: pd.Index | None) -> pd.DataFrame:
    """`parts` sum to the row scores, and `rows` `[n, 2]` has the first and last row of each event."""
    scores, (starts, ends) = np.sum(list(parts.values()), axis=0), rows.T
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
