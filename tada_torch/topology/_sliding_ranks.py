"""`SpearmanGraph` for overlapping windows. A row keeps its rank but for the rows that come and go."""

import numpy as np

from tada_torch._jit import kernel
from tada_torch.topology._whitened import store_correlation

# Counting costs the square of the rows that are new, so beyond this many a sort of each window is faster.
_LONGEST_STRIDE = 128


def spearman_graphs(rows: np.ndarray, window: int, stride: int) -> np.ndarray | None:
    """Graphs `[B, D, D]`, or None if a value is missing or the windows share too little."""
    if stride > min(_LONGEST_STRIDE, window // 2) or not np.isfinite(rows).all():
        return None
    channels = rows.shape[1]
    graphs = np.empty(((len(rows) - window) // stride + 1, channels, channels))
    _fill_graphs(rows, window, stride, graphs, np.zeros_like(rows), np.empty(channels))
    return graphs


@kernel()
def _compare(rows: np.ndarray, ranks: np.ndarray, one: int, start: int, stop: int, sign: float) -> None:
    """Add row `one` to the ranks of some others, and them to its own. A sign of -1 takes it out again."""
    own, own_rank = rows[one], ranks[one]
    for other in range(start, stop):
        values, rank = rows[other], ranks[other]
        for i in range(len(own)):
            rank[i] += sign * (np.float64(values[i] > own[i]) - np.float64(values[i] < own[i]))
        if sign > 0:
            for i in range(len(own)):
                own_rank[i] += np.float64(values[i] < own[i]) - np.float64(values[i] > own[i])


@kernel()
def _fill_graphs(
    rows: np.ndarray, window: int, stride: int, graphs: np.ndarray, ranks: np.ndarray, spare: np.ndarray
) -> None:
    # A rank is the count of smaller values less that of larger ones: centred, exact, and fair to ties.
    for number in range(len(graphs)):
        start, stop = number * stride, number * stride + window
        kept = stop - stride if number else 0
        for gone in range(max(0, start - stride), start):
            _compare(rows, ranks, gone, start, kept, -1.0)
        for new in range(kept, stop):
            _compare(rows, ranks, new, start, new, 1.0)
        store_correlation(ranks[start:stop], graphs[number], spare)
