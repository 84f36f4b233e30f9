"""Which channels are counters. They leave their range by design, so their values say nothing."""

from collections.abc import Sequence

import numpy as np

# A channel that went one way this many times is no noise.
_LEAST_COUNTS = 16
# With this many wraps it is a cycle, such as the hour of the day, and training has shown all of it.
_CYCLE_WRAPS = 8
# An input is there to explain the others, so one whole cycle is enough.
_INPUT_CYCLE_WRAPS = 2


def find_counters(rows: np.ndarray, inputs: Sequence[int] = ()) -> np.ndarray:
    """`[D]`: those that only go up or only go down, but for a few wraps, which undo many counts."""
    found = np.zeros(rows.shape[1], dtype=bool)
    steps = np.diff(rows, axis=0)
    for channel in np.flatnonzero(np.minimum((steps > 0).sum(0), (steps < 0).sum(0)) < _CYCLE_WRAPS):
        readings = rows[:, channel][~np.isnan(rows[:, channel])]
        changes = np.diff(readings)
        back, on = sorted([-changes[changes < 0], changes[changes > 0]], key=len)
        if len(on) >= _LEAST_COUNTS and len(back) < (
            _INPUT_CYCLE_WRAPS if channel in inputs else _CYCLE_WRAPS
        ):
            found[channel] = (back > _LEAST_COUNTS * np.median(on)).all()
    return found
