"""The one rule by which readings become rows. A file applies it to arrays, and a stream to each reading.

A row holds each channel's latest reading at or before the row's time, so that it never uses later data.
All times are in any one unit.
"""

from typing import Any

import numpy as np

from tada_torch.io.series._time.spacing import GAP_STEPS


def slot_of(time: Any, period: float, edge: float) -> Any:
    """The number of a reading's row, if rows end `edge` after each multiple of the period."""
    return -((edge - time) // period)


def oldest_age(hold: Any, period: float, resolution: float) -> Any:
    """How old a reading may be and still stand. It always counts in its own row, however short its hold."""
    return np.maximum(hold, period - resolution)


def longest_gap(period: float, hold: float, max_gap: float | None) -> float:
    """The longest silence of all channels that is filled with rows. A longer one breaks the series."""
    return max_gap or max(GAP_STEPS * period, hold)
