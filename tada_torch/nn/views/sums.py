"""Statistics of overlapping windows, from those of the blocks of rows that they share.

Nothing is subtracted from a running total, so a spike that has left the window leaves no rounding behind.
"""

import numpy as np
from torch import Tensor


def window_sums(values: Tensor, length: int, stride: int, count: int) -> Tensor:
    """The sums `[count, ...]` of `values[i * stride : i * stride + length]`."""
    depth, extra = divmod(length, stride)
    total = values.new_zeros([count, *values.shape[1:]])
    if extra:
        total += values[depth * stride :].unfold(0, extra, stride)[:count].sum(-1)
    if depth:
        blocks = values[: (count + depth - 1) * stride].unflatten(0, (-1, stride)).sum(1)
        # Sums of 1, 2, 4, ... blocks, of which the bits of `depth` pick some.
        span, done = 1, 0
        while True:
            if depth & span:
                total += blocks[done : done + count]
                done += span
            if done == depth:
                break
            blocks, span = blocks[:-span] + blocks[span:], 2 * span
    return total


def column_quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """`np.nanquantile(values, shares, axis=0)`, which would loop over the columns and warn of empty ones."""
    ordered = np.sort(np.ascontiguousarray(values.T))
    positions = np.outer(shares, np.maximum((~np.isnan(ordered)).sum(1) - 1, 0))
    columns = np.arange(len(ordered))
    below, above = (ordered[columns, at.astype(int)] for at in (np.floor(positions), np.ceil(positions)))
    return below + (above - below) * (positions % 1)
