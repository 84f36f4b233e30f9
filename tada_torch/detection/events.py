"""Runs of alarming rows, as a table that an operator can read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import label

# The ends of an event are cut back to this share of its height.
_SKIRT = 0.2


def find_events(
    parts: dict[str, np.ndarray], threshold: float, times: pd.Index | None, merge_gap: int
) -> pd.DataFrame:
    """Join rows above `threshold` that are at most `merge_gap` rows apart. `parts` sum to the row scores."""
    return event_table(parts, event_rows(np.sum(list(parts.values()), axis=0), threshold, merge_gap), times)


def event_rows(
    scores: np.ndarray,
    threshold: float,
    merge_gap: int,
    breaks: Sequence[int] = (),
    raised: float | None = None,
) -> np.ndarray:
    """`[n, 2]`: the first and last row of each event. None spans one of the `breaks` in time.

    A sharpened score rises late and falls early for a faint fault, and the reverse for a gross one. So with
    `raised`, an event takes in the rows next to it that are above that, and then loses its skirts.
    """
    alarming = scores > threshold
    if raised is not None:
        stretches, _ = label(alarming | (scores > raised))
        alarming = np.isin(stretches, stretches[alarming])
    alarms = np.flatnonzero(alarming)
    spread = alarms + (merge_gap + 1) * np.searchsorted(breaks, alarms, side="right")
    starts = alarms[np.diff(spread, prepend=-np.inf) > merge_gap + 1]
    rows = np.column_stack([starts, alarms[np.diff(spread, append=np.inf) > merge_gap + 1]])
    if raised is not None:
        for ends in rows:
            own = scores[ends[0] : ends[1] + 1]
            peak = np.nanmax(own)
            ends[:] = (
                ends[0]
                + np.flatnonzero(own >= min(raised + _SKIRT * (peak - raised), 2 * threshold, peak))[[0, -1]]
            )
    return rows


def event_table(parts: dict[str, np.ndarray], rows: np.ndarray, times: pd.Index | None) -> pd.DataFrame:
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
