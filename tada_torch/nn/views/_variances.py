"""The variance of each channel in overlapping windows, merged from blocks of rows (Chan and others, 1979).

Each block is measured from one of its own values, which is exact for a large offset and for a constant.
"""

import numpy as np

from tada_torch._jit import kernel


def window_variances(rows: np.ndarray, window: int, stride: int, count: int) -> np.ndarray:
    """`[count, 2, D]`: the variance of the values that are present, and their number."""
    depth = window // stride
    blocks = np.empty((count + depth + 1, 4, rows.shape[1]))
    results = np.empty((count, 2, rows.shape[1]))
    _fill(np.ascontiguousarray(rows), window, stride, blocks, results)
    return results


@kernel()
def _measure(rows: np.ndarray, block: np.ndarray) -> None:
    """Fill `block` with an origin, the count, the mean from the origin and the sum of squared deviations."""
    block[:] = 0.0
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            if np.isfinite(rows[row, i]):
                block[0, i] = rows[row, i] if block[1, i] == 0 else block[0, i]
                block[1, i] += 1
                block[2, i] += rows[row, i] - block[0, i]
    for i in range(rows.shape[1]):
        block[2, i] /= max(block[1, i], 1.0)
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            deviation = rows[row, i] - block[0, i] - block[2, i]
            block[3, i] += deviation * deviation if np.isfinite(rows[row, i]) else 0.0


@kernel()
def _merge(total: np.ndarray, block: np.ndarray) -> None:
    for i in range(total.shape[1]):
        origin = block[0, i] if total[1, i] == 0 else total[0, i]
        share = block[1, i] / max(total[1, i] + block[1, i], 1.0)
        step = (block[0, i] - origin) + (block[2, i] - total[2, i]) if share > 0 else 0.0
        total[3, i] += block[3, i] + step * step * share * total[1, i]
        total[2, i] += step * share
        total[1, i] += block[1, i]
        total[0, i] = origin


@kernel()
def _fill(rows: np.ndarray, window: int, stride: int, blocks: np.ndarray, results: np.ndarray) -> None:
    depth, total = window // stride, blocks[-1]
    for block in range(len(results) + depth - 1 if depth else 0):
        _measure(rows[block * stride : (block + 1) * stride], blocks[block])
    for number in range(len(results)):
        _measure(rows[(number + depth) * stride : number * stride + window], total)
        for block in range(number, number + depth):
            _merge(total, blocks[block])
        for i in range(rows.shape[1]):
            results[number, 0, i] = total[3, i] / max(total[1, i] - 1, 1.0)
            results[number, 1, i] = total[1, i]
