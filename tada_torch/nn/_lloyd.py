"""Lloyd's algorithm on a weighted point set, in batch and minibatch form, all restarts at once."""

from typing import NamedTuple

import numpy as np

from tada_torch.nn.ranks import ALONE, Ranks

_SAMPLE_SIZE = 2048
_SAMPLE_ITERATIONS = 50
_FINALISTS = 3
_TOLERANCE = 1e-4


class Measure(NamedTuple):
    coordinates: np.ndarray  # [d, N]
    weights: np.ndarray  # [N]


class Cells(NamedTuple):
    pull: np.ndarray  # [R, K, d] weighted sum of point minus centre
    mass: np.ndarray  # [R, K, 1]
    distortion: np.ndarray  # [R]


def measure_cells(measure: Measure, centers: np.ndarray, ranks: Ranks = ALONE) -> Cells:
    """Integrate over the Voronoi cells of `centers`. Each rank gives its own part of the measure."""
    from tada_torch.nn._cells import cell_totals

    totals = ranks.sum(cell_totals(*measure, centers))
    return Cells(totals[..., :-2], totals[..., -2:-1], totals[..., -1].sum(1))


def batch_lloyd(
    measure: Measure,
    n_centers: int,
    restarts: int,
    iterations: int,
    random: np.random.Generator,
    ranks: Ranks,
) -> np.ndarray:
    """Centres `[K, d]` of the restart with the lowest distortion. The measure must have mass on some rank."""
    sample = _summarise(measure, random, ranks)
    starts = starting_centers(sample, n_centers, restarts, random)
    centers, distortion = _descend(measure, starts, 1, sample, random, ranks)
    if iterations > 1:
        # The starts have converged on the sample, so one pass over all points tells which can still win.
        finalists = centers[distortion.argsort(kind="stable")[:_FINALISTS]]
        centers, distortion = _descend(measure, finalists, iterations - 1, sample, random, ranks)
    return centers[distortion.argmin()]


def starting_centers(
    sample: Measure, n_centers: int, restarts: int, random: np.random.Generator
) -> np.ndarray:
    """Greedy k-means++ and then Lloyd on a small measure, `[R, K, d]`.

    The theory promises convergence in `2 log n` iterations only from a good start. This is that start.
    """
    trials = 2 + int(np.log(n_centers))
    each = np.arange(restarts)
    nearest = np.full((restarts, len(sample.weights)), np.inf)
    chances = np.broadcast_to(sample.weights, nearest.shape)
    chosen = []
    for index in range(n_centers):
        candidates = np.stack([_draw(row, trials if index else 1, random) for row in chances])
        distances = sum((axis[candidates][..., None] - axis) ** 2 for axis in sample.coordinates)
        distances = np.minimum(distances, nearest[:, None])
        best = (distances * sample.weights).sum(2).argmin(1)
        nearest = distances[each, best]
        chances = nearest * sample.weights
        chosen.append(sample.coordinates.T[candidates[each, best]])
    return _descend(sample, np.stack(chosen, axis=1), _SAMPLE_ITERATIONS, sample, random, ALONE)[0]


def minibatch_step(
    centers: np.ndarray, mass: np.ndarray, pull: np.ndarray, step: float, radius: float
) -> np.ndarray:
    """`c <- project(c - g / ((t + 1) p))`, with `p` = `mass` and `-g` = `pull` from two different batches."""
    moved = centers + np.divide(pull, (step + 1) * mass, out=np.zeros_like(pull), where=mass > 0)
    norms = np.linalg.norm(moved, axis=-1, keepdims=True)
    return moved * np.divide(radius, norms, out=np.ones_like(norms), where=norms > radius)


def _descend(
    measure: Measure,
    centers: np.ndarray,
    iterations: int,
    sample: Measure,
    random: np.random.Generator,
    ranks: Ranks,
) -> tuple[np.ndarray, np.ndarray]:
    """Move centres to the means of their cells. A restart that has converged leaves the batch."""
    centers, distortion = centers.copy(), np.zeros(len(centers))
    running = np.arange(len(centers))
    for _ in range(iterations):
        cells = measure_cells(measure, centers[running], ranks)
        empty = cells.mass[..., 0] == 0
        shift = cells.pull / np.where(empty[..., None], 1, cells.mass)
        gain = (shift * cells.pull).sum((1, 2))
        moved = centers[running] + shift
        moved[empty] = sample.coordinates.T[_draw(sample.weights, empty.sum(), random)]
        centers[running], distortion[running] = moved, cells.distortion - gain
        improving = gain > _TOLERANCE * cells.distortion
        running = running[improving | (empty.any(1) & (cells.distortion > 0))]
        if len(running) == 0:
            break
    return centers, distortion


def _draw(chances: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    cumulative = np.cumsum(chances)
    return np.searchsorted(cumulative, random.random(count) * cumulative[-1]).clip(max=len(chances) - 1)


def _summarise(measure: Measure, random: np.random.Generator, ranks: Ranks) -> Measure:
    """A small weighted sample, the same however the points are split between ranks.

    Half of the draws favour points far from the mean, so that a light, distant cluster is not missed.
    """
    coordinates, weights = measure
    count, mass, *sums = ranks.sum(np.array([len(weights), weights.sum(), *(coordinates * weights).sum(1)]))
    if count > _SAMPLE_SIZE:
        spread = sum((axis - total / mass) ** 2 for axis, total in zip(coordinates, sums, strict=True))
        inertia = ranks.sum(np.array([(spread * weights).sum()]))[0]
        density = 1 / mass + spread / (inertia or 1)
        cumulative = np.concatenate([[0], np.cumsum(density * weights)])
        bounds = np.cumsum([0, *ranks.gather(cumulative[-1])])
        targets = np.sort(random.random(_SAMPLE_SIZE)) * bounds[-1] - bounds[ranks.index]
        own = np.searchsorted(cumulative, targets[(targets >= 0) & (targets < cumulative[-1])], "right") - 1
        coordinates, weights = coordinates[:, own], 1 / density[own]
    return Measure(np.concatenate(ranks.gather(coordinates), axis=1), np.concatenate(ranks.gather(weights)))
