"""The sums behind the checks' means and spreads, in one pass. `PlainChecks._terms` has the same terms."""

import math

import numpy as np

from tada_torch._jit import kernel


def last_sums(values: np.ndarray, bounds: np.ndarray, ends: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """From `values` `[L, D]` and the frame's four `bounds` to `[7, k, scales, D]`."""
    sums = np.empty((7, len(ends), len(scales), values.shape[1]))
    _add_up(*map(np.ascontiguousarray, (values, bounds, ends, scales)), sums)
    return sums


@kernel()
def _add_up(
    values: np.ndarray, bounds: np.ndarray, ends: np.ndarray, scales: np.ndarray, sums: np.ndarray
) -> None:
    width, kept = values.shape[1], scales.max() + 1
    running = np.zeros((kept, 7, width))  # The totals before each of the latest rows, in a ring.
    step = 0
    for row in range(ends[-1]):
        before, after = running[row % kept], running[(row + 1) % kept]
        for c in range(width):
            value, last = values[row, c], values[max(row - 1, 0), c]
            is_present, is_near = abs(value) < math.inf, bounds[2, c] <= value <= bounds[3, c]
            has_change = is_near and row > 0 and bounds[2, c] <= last <= bounds[3, c]
            near = value if is_near else 0.0
            after[0, c] = before[0, c] + is_present
            after[1, c] = before[1, c] + (min(max(value, bounds[0, c]), bounds[1, c]) if is_present else 0.0)
            after[2, c] = before[2, c] + is_near
            after[3, c] = before[3, c] + near
            after[4, c] = before[4, c] + near * near
            after[5, c] = before[5, c] + has_change
            after[6, c] = before[6, c] + (abs(value - last) if has_change else 0.0)
        if row + 1 == ends[step]:
            for index, scale in enumerate(scales):
                first = running[max(row + 1 - scale, 0) % kept]
                for term in range(7):
                    for c in range(width):
                        sums[term, step, index, c] = after[term, c] - first[term, c]
            step += 1
