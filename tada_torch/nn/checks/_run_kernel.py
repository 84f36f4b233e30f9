"""`run_sums` in one pass."""

import numpy as np

from tada_torch._jit import kernel


@kernel()
def add_up(breaks: np.ndarray, before: np.ndarray, sums: np.ndarray) -> None:
    """`sums` `[B, n, D]` come as the counts."""
    for item in range(len(sums)):
        earlier = before[item]
        for row in range(sums.shape[1]):
            for column in range(sums.shape[2]):
                sums[item, row, column] += 0.0 if breaks[item, row, column] else earlier[column]
            earlier = sums[item, row]
