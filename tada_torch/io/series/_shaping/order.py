"""Putting rows in time order."""

import numpy as np
import pandas as pd

from tada_torch.io.series._options import hint
from tada_torch.io.series._table import Notes, counted
from tada_torch.io.series._time.spacing import elapsed

HOUR = 3600
# When daylight saving begins or ends, in either hemisphere. The hours are those of standard time.
CHANGE_MONTHS, CHANGE_HOURS = (3, 4, 9, 10, 11), (23, 0, 1, 2, 3)


def order_rows(times: pd.Index, sort: bool | None, notes: Notes) -> tuple[pd.Index, np.ndarray | None]:
    """The times in their new order, and that order, or None if it is the file's."""
    if times.is_monotonic_increasing:
        return times, None
    if len(unknown := np.flatnonzero(times.isna())):
        notes.warnings.append(
            f"{counted(len(unknown), 'row')} without a time, first at data row {unknown[0] + 1}: "
            "each keeps its place and takes the time of its neighbour"
        )
        times = pd.Index(times.to_series().ffill().bfill())
    clock = elapsed(times)
    order = _choose_order(times, clock, sort, notes) if (np.diff(clock) < 0).any() else None
    return (times, None) if order is None else (times[order], order)


def _choose_order(times: pd.Index, clock: np.ndarray, sort: bool | None, notes: Notes) -> np.ndarray | None:
    if sort is False:
        return None
    steps = np.diff(clock)
    is_reversed = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    rows = np.arange(len(clock))[:: -1 if is_reversed else 1].copy()
    steps = np.diff(clock[rows])
    setbacks = np.flatnonzero(steps < 0)
    by_time = np.argsort(clock[rows], kind="stable")
    keep = f"to keep the file's order, pass {hint('sort', False)}"
    if len(setbacks) and not sort:
        # Sorting would shuffle two stretches of the recording into each other.
        interleaves = np.count_nonzero(np.diff(by_time) != 1) > 4 * len(setbacks)
        summer_ends = _summer_time_ends(times[rows[setbacks + 1]], steps[setbacks], float(np.median(steps)))
        if interleaves or summer_ends:
            cause = "daylight saving ends" if summer_ends else "a clock is reset or recordings are joined"
            notes.warnings.append(
                f"time goes back from {times[rows[setbacks[0]]]} to {times[rows[setbacks[0] + 1]]}, as when "
                f"{cause}; those rows are not sorted unless you pass {hint('sort', True)}"
            )
            setbacks = setbacks[:0]
    if len(setbacks):
        notes.remarks.append("sorted by time")
        if not sort:
            notes.warnings.append(f"rows are out of time order and have been sorted; {keep}")
        return rows[by_time]
    if is_reversed:
        notes.remarks.append("reversed, as the newest row was first")
        if not sort:
            notes.warnings.append(f"rows are newest first and have been reversed; {keep}")
        return rows
    return None


def _summer_time_ends(landings: pd.Index, setbacks: np.ndarray, usual_step: float) -> bool:
    """Whether each step back is one hour, in the night, in the autumn of either hemisphere."""
    if not isinstance(landings, pd.DatetimeIndex) or landings.tz is not None:
        return False
    is_an_hour = np.abs(usual_step - setbacks - HOUR) <= usual_step / 2
    is_autumn_night = landings.month.isin(CHANGE_MONTHS) & landings.hour.isin(CHANGE_HOURS)
    return bool((is_an_hour & is_autumn_night).all())
