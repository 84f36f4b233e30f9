"""`PrewhitenedGraph` for the windows of a run of rows, compiled.

Each window has its own autoregression, and so its own residuals. Sharing the products of rows between windows
would take one sum for each pair of lags, which costs more than it saves, so each window is done in the cache.
"""

import numpy as np

from tada_torch._jit import kernel


def prewhitened_graphs(rows: np.ndarray, window: int, stride: int, order: int) -> np.ndarray | None:
    """Graphs `[B, D, D]`, or None if a value is missing."""
    if not np.isfinite(rows).all():
        return None
    channels = rows.shape[1]
    graphs = np.empty(((len(rows) - window) // stride + 1, channels, channels))
    centred, residuals = np.empty((window, channels)), np.empty((window - order, channels))
    _fill_graphs(rows, stride, graphs, centred, residuals, np.empty((3, order + 1, channels)))
    return graphs


@kernel(fastmath=("contract",))
def store_correlation(centred: np.ndarray, graph: np.ndarray, inverse: np.ndarray) -> None:
    """Fill `graph` with `1 - correlation` of columns whose mean is 0."""
    np.dot(centred.T, centred, graph)
    for i in range(len(graph)):
        inverse[i] = 1 / np.sqrt(graph[i, i]) if graph[i, i] > 0 else 0.0
    for i in range(len(graph)):
        for j in range(i):
            scale = inverse[i] * inverse[j]
            graph[i, j] = graph[j, i] = min(max(1 - graph[i, j] * scale, 0.0), 2.0) if scale > 0 else np.inf
        graph[i, i] = 0.0


@kernel(fastmath=("contract",))
def _centre(values: np.ndarray, centred: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> None:
    """From the first row, so that a constant is exactly 0, and at unit scale, so that squares stay finite."""
    length, channels = values.shape
    origin = values[0]
    for i in range(channels):
        mean[i], scale[i] = 0.0, 1e-300
    for row in range(length):
        source, target = values[row], centred[row]
        for i in range(channels):
            target[i] = source[i] - origin[i]
        for i in range(channels):
            mean[i] += target[i]
        for i in range(channels):
            size = abs(target[i])
            scale[i] = size if size > scale[i] else scale[i]
    for i in range(channels):
        mean[i], scale[i] = mean[i] / length, 1 / scale[i]
    for row in range(length):
        target = centred[row]
        for i in range(channels):
            target[i] = (target[i] - mean[i]) * scale[i]


@kernel(fastmath=("contract",))
def _levinson(lags: np.ndarray, weights: np.ndarray, earlier: np.ndarray) -> None:
    for i in range(lags.shape[1]):
        error = lags[0, i] if lags[0, i] != 0 else 1.0
        for order in range(1, len(lags)):
            reflection = lags[order, i]
            for lag in range(1, order):
                earlier[lag, i] = weights[lag, i]
                reflection -= weights[lag, i] * lags[order - lag, i]
            reflection /= error
            for lag in range(1, order):
                weights[lag, i] = earlier[lag, i] - reflection * earlier[order - lag, i]
            weights[order, i] = reflection
            error *= 1 - reflection * reflection


@kernel(fastmath=("contract",))
def _fill_graphs(
    rows: np.ndarray,
    stride: int,
    graphs: np.ndarray,
    centred: np.ndarray,
    residuals: np.ndarray,
    work: np.ndarray,
) -> None:
    (window, channels), order = centred.shape, work.shape[1] - 1
    lags, weights, spare = work[0], work[1], work[2]
    mean = spare[0]
    for number in range(len(graphs)):
        _centre(rows[number * stride : number * stride + window], centred, mean, spare[1])
        for lag in range(order + 1):
            total = lags[lag]
            total.fill(0.0)
            for row in range(lag, window):
                now, before = centred[row], centred[row - lag]
                for i in range(channels):
                    total[i] += now[i] * before[i]
        _levinson(lags, weights, spare)
        mean.fill(0.0)
        for row in range(order, window):
            target, now = residuals[row - order], centred[row]
            for i in range(channels):
                target[i] = now[i]
            for lag in range(1, order + 1):
                weight, before = weights[lag], centred[row - lag]
                for i in range(channels):
                    target[i] -= weight[i] * before[i]
            for i in range(channels):
                mean[i] += target[i]
        share = 1 / len(residuals)
        for row in range(len(residuals)):
            target = residuals[row]
            for i in range(channels):
                target[i] -= mean[i] * share
        store_correlation(residuals, graphs[number], mean)
