"""Runs of alarming rows, as a table that an operator can read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.ndimage import label

from tada_torch.fitting.rows import RowScores

# The ends of an event are cut back to this share of its height: in the sharp score, and in the mean one.
_SKIRT, _SLOW_SKIRT = 0.2, 0.3


def find_events(
    parts: dict[str, np.ndarray], threshold: float, times: pd.Index | None, merge_gap: int
) -> pd.DataFrame:
    """Join rows above `threshold` that are at most `merge_gap` rows apart. `parts` sum to the row scores."""
    return event_table(parts, event_rows(np.sum(list(parts.values()), axis=0) > threshold, merge_gap), times)


def event_rows(alarming: np.ndarray, merge_gap: int, breaks: Sequence[int] = ()) -> np.ndarray:
    """`[n, 2]`: the first and last row of each event. None spans one of the `breaks` in time."""
    alarms = np.flatnonzero(alarming)
    spread = alarms + (merge_gap + 1) * np.searchsorted(breaks, alarms, side="right")
    starts = alarms[np.diff(spread, prepend=-np.inf) > merge_gap + 1]
    return np.column_stack([starts, alarms[np.diff(spread, append=np.inf) > merge_gap + 1]])


def sharp_event_rows(
    rows: RowScores, threshold: float, merge_gap: int, breaks: Sequence[int], usual: float, raised: float
) -> np.ndarray:
    """`event_rows` for a sharpened score, whose normal rows are about `usual` and seldom above `raised`."""
    scores, inside = np.sum(list(rows.parts.values()), axis=0), np.zeros(len(rows.sharp), dtype=bool)
    for start, end in event_rows(
        _runs_with(rows.sharp > min(raised, threshold), rows.sharp > threshold), merge_gap, breaks
    ):
        own = rows.sharp[start : end + 1]
        peak = np.nanmax(own)
        core = start + np.flatnonzero(own >= min(raised + _SKIRT * (peak - raised), 2 * threshold, peak))
        inside[core[0] : core[-1] + 1] = True
    for start, end in event_rows(rows.level > threshold, merge_gap, breaks):
        span = slice(start, end + 1)
        # What only the longest window sees is too faint at its ends for the sharp score. The mean one slopes
        # evenly round them.
        if (
            not inside[span].any()
            or rows.slowest[span][inside[span]].sum() > rows.sharp[span][inside[span]].sum() / 2
        ):
            inside[span] = scores[span] >= usual + _SLOW_SKIRT * (scores[span].max() - usual)
    found, alarms = event_rows(inside, merge_gap, breaks), np.append(0, np.cumsum(rows.level > threshold))
    return found[alarms[found[:, 1] + 1] > alarms[found[:, 0]]]  # A gap in time may cut off a quiet end.


def _runs_with(runs: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The runs of True that hold one of the seeds."""
    numbers, _ = label(runs)
    return runs & np.isin(numbers, numbers[seeds])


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
