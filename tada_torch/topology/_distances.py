"""The distances within clouds, from differences. A matrix product would round near points apart."""

import numpy as np

from tada_torch._jit import kernel


def squared_distances(clouds: np.ndarray) -> np.ndarray:
    """From `[B, d, N]` to the lower triangles of `[B, N, N]`. A point with NaN is infinitely far from all."""
    squares = np.zeros((len(clouds), clouds.shape[2], clouds.shape[2]))
    _fill(clouds, squares)
    return squares


@kernel()
def _fill(clouds: np.ndarray, squares: np.ndarray) -> None:
    for index in range(len(clouds)):
        for u in range(clouds.shape[2]):
            row = squares[index, u]
            for axis in range(clouds.shape[1]):
                coordinates, own = clouds[index, axis], clouds[index, axis, u]
                for v in range(u):
                    row[v] += (coordinates[v] - own) ** 2
            for v in range(u):
                row[v] = row[v] if row[v] == row[v] else np.inf
