"""The inner loop of Lloyd's algorithm, for all restarts in one pass over the points."""

import numpy as np

from tada_torch._jit import kernel

_BLOCK = 480
# Up to here a vectorised pass for each cell beats adding each point to its own cell.
_FEW_CENTERS = 8


def cell_totals(coordinates: np.ndarray, weights: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Totals `[R, K, d + 2]` over the cells of `centers` `[R, K, d]`, for points given as `[d, N]`.

    The last axis holds the weighted sums of `u - c`, of 1, and of `|u - c|^2`.
    """
    totals = np.zeros((*centers.shape[:2], len(coordinates) + 2))
    arrays = (np.ascontiguousarray(array, dtype=np.float64) for array in (coordinates, weights, centers))
    _add_cells(*arrays, totals, np.empty((3, _BLOCK)))
    return totals


@kernel(fastmath=("reassoc", "contract", "nsz"))
def _add_cells(
    coordinates: np.ndarray, weights: np.ndarray, centers: np.ndarray, totals: np.ndarray, scratch: np.ndarray
) -> None:
    # Every loop over a block is free of branches, so that it runs on vector units.
    restarts, n_centers, width = centers.shape
    distance, least, mass = scratch[0], scratch[1], scratch[2]
    # The last bits of a distance are given over to its cell, so one integer minimum finds both.
    distance_bits, least_bits = distance.view(np.int64), least.view(np.int64)
    cell_mask = 1
    while cell_mask < n_centers:
        cell_mask = 2 * cell_mask + 1
    for start in range(0, len(weights), _BLOCK):
        block_weights = weights[start : start + _BLOCK]
        size = len(block_weights)
        for restart in range(restarts):
            least.fill(np.inf)
            for cell in range(n_centers):
                if width == 2:  # Diagrams, in a single pass.
                    xs, ys = coordinates[0, start : start + size], coordinates[1, start : start + size]
                    x, y = centers[restart, cell, 0], centers[restart, cell, 1]
                    for i in range(size):
                        bits = np.float64((xs[i] - x) ** 2 + (ys[i] - y) ** 2).view(np.int64)
                        least_bits[i] = min(least_bits[i], bits & ~cell_mask | cell)
                    continue
                distance.fill(0.0)
                for axis in range(width):
                    values, center = coordinates[axis, start : start + size], centers[restart, cell, axis]
                    for i in range(size):
                        distance[i] += (values[i] - center) * (values[i] - center)
                for i in range(size):
                    least_bits[i] = min(least_bits[i], distance_bits[i] & ~cell_mask | cell)
            for i in range(size):
                distance_bits[i] = least_bits[i] & ~cell_mask
            if n_centers > _FEW_CENTERS:
                for i in range(size):
                    own, weight = np.uint64(least_bits[i] & cell_mask), block_weights[i]
                    totals[restart, own, width] += weight
                    totals[restart, own, width + 1] += weight * distance[i]
                    for axis in range(width):
                        offset = coordinates[axis, np.uint64(start + i)] - centers[restart, own, axis]
                        totals[restart, own, axis] += weight * offset
                continue
            for cell in range(n_centers):
                cell_mass = distortion = 0.0
                for i in range(size):
                    weight = block_weights[i] * (least_bits[i] & cell_mask == cell)
                    mass[i] = weight
                    cell_mass += weight
                    distortion += weight * distance[i]
                totals[restart, cell, width] += cell_mass
                totals[restart, cell, width + 1] += distortion
                for axis in range(width):
                    values, center = coordinates[axis, start : start + size], centers[restart, cell, axis]
                    pull = 0.0
                    for i in range(size):
                        pull += mass[i] * (values[i] - center)
                    totals[restart, cell, axis] += pull
