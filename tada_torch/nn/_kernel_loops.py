"""`plain_sums` and its gradients as compiled loops, for large batches on the CPU."""

import math

import numpy as np
import torch
from torch import Tensor

from tada_torch._jit import kernel
from tada_torch.topology.threads import threaded_map

_BLOCK = 512
_PAIRS_PER_TASK = 1 << 20
# ln 2 in two parts, of which the first has so few bits that its multiples are exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


def sums(points: Tensor, weights: Tensor, centers: Tensor, rates: Tensor, laplacian: bool) -> Tensor:
    def work(own: slice) -> np.ndarray:
        arrays = _arrays(points[own], weights[own], centers, rates)
        totals = np.zeros((len(arrays[0]), *rates.shape))
        _add_sums(*arrays, laplacian, totals, _scratch(centers))
        return totals

    parts = list(threaded_map(work, _tasks(weights, rates)))
    return torch.from_numpy(np.concatenate(parts)).to(points.dtype)


def gradients(
    upstream: Tensor, points: Tensor, weights: Tensor, centers: Tensor, rates: Tensor, laplacian: bool
) -> tuple[Tensor, ...]:
    """The gradient of `(upstream * sums).sum()` in each of the four inputs."""
    of_points, of_weights = points.new_empty(points.shape), weights.new_empty(weights.shape)

    def work(own: slice) -> tuple[np.ndarray, ...]:
        arrays = _arrays(points[own], weights[own], centers, rates)
        found = tuple(np.zeros_like(array) for array in arrays)
        _add_gradients(*arrays, laplacian, *_arrays(upstream[own]), found, _scratch(centers))
        of_points.numpy()[own], of_weights.numpy()[own] = found[:2]
        return found[2:]

    of_centers, of_rates = np.zeros(centers.shape), np.zeros(rates.shape)
    for centers_part, rates_part in threaded_map(work, _tasks(weights, rates)):
        of_centers += centers_part
        of_rates += rates_part
    return of_points, of_weights, *(torch.from_numpy(x).to(points.dtype) for x in (of_centers, of_rates))


def _tasks(weights: Tensor, rates: Tensor) -> list[slice]:
    step = max(1, _PAIRS_PER_TASK // max(1, weights.shape[2] * rates.numel()))
    return [slice(first, first + step) for first in range(0, max(1, len(weights)), step)]


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64) for tensor in tensors]


def _scratch(centers: Tensor) -> np.ndarray:
    return np.empty((2 * centers.shape[2] + 3, _BLOCK))


@kernel(fastmath=("contract",))
def _decay(exponent: float) -> float:
    """`exp(-exponent)` to the last digit or two. The C library's would keep loops off vector units."""
    halvings = np.rint(exponent * (1 / math.log(2)))
    rest = (halvings * _LN2_HIGH - exponent) + halvings * _LN2_LOW
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    # The sum has the biased power of two in its last bits, and the shift makes them an exponent.
    scale = np.int64(np.float64(2.0**52 + 1023 - halvings).view(np.int64) << 52).view(np.float64)
    return 0.0 if exponent > 600 else series * scale


@kernel(fastmath=("contract",))
def _evaluate(
    axes: np.ndarray, size: int, center: np.ndarray, rate: float, laplacian: bool, scratch: np.ndarray
) -> None:
    """Leave squared distances from `center` in `scratch[0]`, and the kernel's values in `scratch[1]`."""
    squared, values = scratch[0], scratch[1]
    for i in range(size):
        squared[i] = 0.0
    for axis in range(len(center)):
        row, origin = axes[axis], center[axis]
        for i in range(size):
            squared[i] += (row[i] - origin) * (row[i] - origin)
    if laplacian:
        for i in range(size):
            values[i] = _decay(math.sqrt(squared[i] * rate))
    else:
        for i in range(size):
            values[i] = _decay(squared[i] * rate)


@kernel(fastmath=("reassoc", "contract", "nsz"))
def _add_sums(
    points: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    rates: np.ndarray,
    laplacian: bool,
    totals: np.ndarray,
    scratch: np.ndarray,
) -> None:
    count, n_dims, n_points, width = points.shape
    values, masses, axes = scratch[1], scratch[2], scratch[3:]
    for item in range(count):
        for dim in range(n_dims):
            for start in range(0, n_points, _BLOCK):
                size = np.int64(0)
                for point in range(start, min(start + _BLOCK, n_points)):
                    masses[size] = weights[item, dim, point]
                    for axis in range(width):
                        axes[axis, size] = points[item, dim, point, axis]
                    size += masses[size] != 0
                for k in range(centers.shape[1] if size else 0):
                    _evaluate(axes, size, centers[dim, k], rates[dim, k], laplacian, scratch)
                    total = 0.0
                    for i in range(size):
                        total += masses[i] * values[i]
                    totals[item, dim, k] += total


@kernel(fastmath=("reassoc", "contract", "nsz"))
def _add_gradients(
    points: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    rates: np.ndarray,
    laplacian: bool,
    upstream: np.ndarray,
    found: tuple[np.ndarray, ...],
    scratch: np.ndarray,
) -> None:
    of_points, of_weights, of_centers, of_rates = found
    count, n_dims, n_points, width = points.shape
    squared, values, slopes = scratch[0], scratch[1], scratch[2]
    axes, of_axes = scratch[3 : 3 + width], scratch[3 + width :]
    for item in range(count):
        for dim in range(n_dims):
            for start in range(0, n_points, _BLOCK):
                masses = weights[item, dim, start : start + _BLOCK]
                of_masses, size = of_weights[item, dim, start : start + _BLOCK], len(masses)
                for axis in range(width):
                    for i in range(size):
                        axes[axis, i], of_axes[axis, i] = points[item, dim, start + i, axis], 0.0
                for k in range(centers.shape[1]):
                    rate, outer = rates[dim, k], upstream[item, dim, k]
                    _evaluate(axes, size, centers[dim, k], rate, laplacian, scratch)
                    # Slopes are derivatives in `squared * rate`.
                    for i in range(size):
                        of_masses[i] += outer * values[i]
                        slopes[i] = -outer * values[i] * masses[i]
                    if laplacian:
                        for i in range(size):
                            root = math.sqrt(squared[i] * rate)
                            slopes[i] = 0.0 if root == 0 else slopes[i] / (2 * root)
                    total = 0.0
                    for i in range(size):
                        total += slopes[i] * squared[i]
                    of_rates[dim, k] += total
                    for axis in range(width):
                        row, of_row, origin, total = axes[axis], of_axes[axis], centers[dim, k, axis], 0.0
                        for i in range(size):
                            pull = 2 * rate * slopes[i] * (row[i] - origin)
                            of_row[i] += pull
                            total += pull
                        of_centers[dim, k, axis] -= total
                for axis in range(width):
                    for i in range(size):
                        of_points[item, dim, start + i, axis] = of_axes[axis, i]
