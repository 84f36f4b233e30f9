"""The search for a set's root, for the kernels of graphs and images."""

import numpy as np

from tada_torch._jit import kernel


@kernel()
def root_of(parents: np.ndarray, node: np.uint32) -> np.uint32:
    """It halves the path on the way. Unsigned indices spare numba a test for negative ones."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
