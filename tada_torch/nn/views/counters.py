"""Which channels are counters. They leave their range by design, so their values say nothing."""

import numpy as np

# A channel that went one way this many times is no noise.
_LEAST_COUNTS = 16
# With this many wraps it is a cycle, such as the hour of the day, and training has shown all of it.
_CYCLE_WRAPS = 8


def find_counters(rows: np.ndarray) -> np.ndarray:
    """`[D]`: those that only go up or only go down, but for a few wraps, which undo many counts."""
    found = np.zeros(rows.shape[1], dtype=bool)
    steps = np.diff(rows, axis=0)
    for channel in np.flatnonzero(np.minimum((steps > 0).sum(0), (steps < 0).sum(0)) < _CYCLE_WRAPS):
        readings = rows[:, channel][~np.isnan(rows[:, channel])]
        changes = np.diff(readings)
        back, on = sorted([-changes[changes < 0], changes[changes > 0]], key=len)
        if len(on) >= _LEAST_COUNTS and len(back) < _CYCLE_WRAPS:
            found[channel] = (back > _LEAST_COUNTS * np.median(on)).all()
    return found
