"""From batches of diagrams to the centres and bandwidths of an `AtolLayer`."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from tada_torch.nn._lloyd import (
    Measure,
    batch_lloyd,
    measure_cells,
    minibatch_step,
    sampled_lloyd,
    starting_centers,
)
from tada_torch.nn.ranks import ONE_PROCESS, Ranks
from tada_torch.topology import Diagrams, collate_diagrams

# Above this many points, times the numbers that each one costs, batch Lloyd iterates on a sample.
_MOST_EXACT_WORK = 1 << 24
_BLOCK_VALUES = 1 << 18
# A lone centre's bandwidth, in units of the reach of all points. Round a single point it still tells where
# later ones lie. In a dimension without any it just counts them, since they may be far larger than the rest.
_ROUND_ONE_POINT, _ROUND_NONE = 4.0, 1000.0


@dataclass
class Quantiser:
    """The running state of Lloyd's algorithm for `H` homology dimensions and `R` restarts."""

    candidates: np.ndarray  # [H, R, K, d] centres of each restart
    distortions: np.ndarray  # [H, R] running mean, recent batches counting most
    steps: np.ndarray  # [H] minibatch steps taken; 0 until there have been K distinct points to start from
    bounds: np.ndarray  # [H, 2, d] box around the points seen; inverted while there are none

    @classmethod
    def blank(cls, n_dims: int, restarts: int, n_centers: int, width: int) -> "Quantiser":
        bounds = np.broadcast_to([[1.0], [-1.0]], (n_dims, 2, width)).copy()
        candidates = np.zeros((n_dims, restarts, n_centers, width))
        return cls(candidates, np.zeros((n_dims, restarts)), np.zeros(n_dims), bounds)

    def fit_batch(
        self,
        chunks: list[Diagrams],
        prepare: Callable[[Diagrams], Diagrams],
        iterations: int | None,
        batch_size: int,
        seed: int,
        ranks: Ranks,
    ) -> None:
        """The paper's Algorithm 2. Each rank gives its own chunks, which `prepare` weighs in float64."""
        n_dims, restarts, n_centers, width = self.candidates.shape
        count = sum(ranks.gather(sum(len(chunk.points) for chunk in chunks)))
        iterations = iterations or max(2, 2 * math.ceil(math.log(count)))
        for dim in range(n_dims):
            blocks = partial(_measures_by_block, chunks, prepare, dim)
            n_points = sum(ranks.gather(sum(int(chunk.weights[:, dim].count_nonzero()) for chunk in chunks)))
            exact = n_points * (n_centers + 2 * width) <= _MOST_EXACT_WORK
            whole = _joined(blocks() if exact else [], width)
            own = [_corners(measure.coordinates) for measure in ([whole] if exact else blocks())]
            for corners in chain.from_iterable(ranks.gather(own)):
                self._enclose(dim, corners)
            if self._has_points(dim):
                settings = (n_centers, restarts, iterations, np.random.default_rng([seed, dim]), ranks)
                centers = batch_lloyd(whole, *settings) if exact else sampled_lloyd(blocks, *settings)
                self.candidates[dim] = centers
                if self._has_distinct_centers(dim):
                    self.steps[dim] = math.ceil(count / batch_size)

    def fit_step(self, batch: Diagrams, spaced: bool, radius: float | None, seed: int, ranks: Ranks) -> None:
        """One step of Algorithm 3: one part of the batch weighs the cells and another pulls the centres.

        Every rank gives the same batch and integrates over its share of it.
        """
        n_dims, _, _, width = self.candidates.shape
        count = len(batch.points)
        half = count // 2
        size = max(1, count // 4) if spaced else count
        parts = [batch.select(slice(0, max(1, min(half, size)))), batch.select(slice(half, half + size))]
        shares = [part.select(ranks.share(len(part.points))) for part in parts]
        for dim in range(n_dims):
            measure = _measure_of(parts, dim, width)
            if len(measure.weights) == 0:
                continue
            if self.steps[dim] == 0:
                self._start(dim, measure, np.random.default_rng([seed, dim]))
                continue
            self._enclose(dim, _corners(measure.coordinates))
            centers, step = self.candidates[dim], self.steps[dim]
            weighing, pulling = (measure_cells(_measure_of([s], dim, width), centers, ranks) for s in shares)
            mass, pull = weighing.mass / len(parts[0].points), pulling.pull / len(parts[1].points)
            self.candidates[dim] = minibatch_step(centers, mass, pull, step, radius or self._reach(dim))
            distortion = (weighing.distortion + pulling.distortion) / count
            self.distortions[dim] += 2 * (distortion - self.distortions[dim]) / (step + 1)
            self.steps[dim] += 1

    def settle(self, batch: Diagrams, seed: int) -> None:
        """Start the centres, or move each toward the mean of its cell by a shrinking step (MacQueen, 1967).

        Unlike `fit_step`, this cannot overshoot on a small batch.
        """
        for dim in range(len(self.steps)):
            measure = _measure(batch, dim)
            if len(measure.weights) == 0:
                continue
            if self.steps[dim] == 0:
                self._start(dim, measure, np.random.default_rng([seed, dim]))
                self.candidates[dim] = self.best_centers()[dim]
                continue
            self._enclose(dim, _corners(measure.coordinates))
            cells = measure_cells(measure, self.candidates[dim], ONE_PROCESS)
            step, reach = self.steps[dim], self._reach(dim)
            self.candidates[dim] = minibatch_step(self.candidates[dim], cells.mass, cells.pull, step, reach)
            self.steps[dim] += 1

    def go_on_from(self, centers: np.ndarray) -> np.ndarray:
        """Make these the only candidates where they were trained, or no restarts compete. Returns where."""
        is_alone = (self.candidates == self.candidates[:, :1]).all((1, 2, 3))
        is_trained = (centers != self.best_centers()).any((1, 2))
        taken = (is_alone | is_trained) & (self.steps > 0)
        self.candidates[taken] = centers[taken, None]
        return taken

    def best_centers(self) -> np.ndarray:
        """`[H, K, d]`, sorted by last coordinate first so that features keep their order between fits."""
        best = self.candidates[np.arange(len(self.steps)), self.distortions.argmin(1)]
        return np.stack([centers[np.lexsort(centers.T)] for centers in best])

    def lone_bandwidths(self) -> np.ndarray:
        """`[H]`, for a centre with no other to measure against: wide enough to see whatever comes later."""
        dims = range(len(self.steps))
        reach = max([0.0, *(self._reach(dim) for dim in dims if self._has_points(dim))]) or 1.0
        everything = [reach * (_ROUND_ONE_POINT if self._has_points(dim) else _ROUND_NONE) for dim in dims]
        radii = np.linalg.norm((self.bounds[:, 1] - self.bounds[:, 0]).clip(0), axis=1) / 2
        return np.where(radii > resolution(np.array(reach)), radii, everything)

    def _start(self, dim: int, measure: Measure, random: np.random.Generator) -> None:
        _, restarts, n_centers, _ = self.candidates.shape
        if self._has_points(dim):
            # Earlier batches had too few distinct points, and the centres are those points.
            earlier = np.unique(self.candidates[dim, 0], axis=0).T
            weights = np.pad(measure.weights, (0, earlier.shape[1]), mode="mean")
            measure = Measure(np.concatenate([measure.coordinates, earlier], axis=1), weights)
        self._enclose(dim, _corners(measure.coordinates))
        self.candidates[dim] = starting_centers(measure, n_centers, restarts, random)
        self.distortions[dim] = measure_cells(measure, self.candidates[dim], ONE_PROCESS).distortion
        self.steps[dim] = self._has_distinct_centers(dim)

    def _has_points(self, dim: int) -> bool:
        return bool(self.bounds[dim, 0, 0] <= self.bounds[dim, 1, 0])

    def _has_distinct_centers(self, dim: int) -> bool:
        return len(np.unique(self.candidates[dim, 0], axis=0)) == self.candidates.shape[2]

    def _enclose(self, dim: int, corners: np.ndarray) -> None:
        if len(corners):
            known = np.concatenate([corners, self.bounds[dim]]) if self._has_points(dim) else corners
            self.bounds[dim] = _corners(known.T)

    def _reach(self, dim: int) -> float:
        """The radius of a ball round the origin that holds every point seen."""
        return float(np.linalg.norm(np.abs(self.bounds[dim]).max(0)))


def resolution(points: np.ndarray) -> float:
    """The distance below which two of these points differ by rounding alone."""
    return 1e-12 * float(np.abs(points).max())


def bandwidths_of(centers: np.ndarray, lone: np.ndarray) -> np.ndarray:
    """Half the distance from each of `centers` `[H, K, d]` to the nearest distinct one, or else `lone[h]`."""
    nearest, step = np.empty(centers.shape[:2]), max(1, _BLOCK_VALUES // centers.size)
    for first in range(0, centers.shape[1], step):
        distances = np.linalg.norm(centers[:, first : first + step, None] - centers[:, None], axis=-1)
        nearest[:, first : first + step] = np.where(distances > resolution(centers), distances, np.inf).min(2)
    return np.where(np.isfinite(nearest), nearest / 2, lone[:, None])


def rebatch(chunks: Iterable[Diagrams], size: int) -> Iterator[Diagrams]:
    """The same diagrams in batches of `size`, however they were chunked. The last may be smaller."""
    held: list[Diagrams] = []
    missing = size
    for chunk in chunks:
        start = 0
        while start < len(chunk.points):
            held.append(chunk.select(slice(start, start + missing)))
            start, missing = start + missing, missing - len(held[-1].points)
            if missing == 0:
                yield collate_diagrams(held)
                held, missing = [], size
    if held:
        yield collate_diagrams(held)


def share_of(chunks: list[Diagrams], ranks: Ranks) -> Iterator[Diagrams]:
    """This rank's contiguous part of the diagrams, as views."""
    own, offset = ranks.share(sum(len(chunk.points) for chunk in chunks)), 0
    for chunk in chunks:
        yield chunk.select(slice(max(0, own.start - offset), max(0, own.stop - offset)))
        offset += len(chunk.points)


def _measure_of(chunks: list[Diagrams], dim: int, width: int) -> Measure:
    return _joined((_measure(chunk, dim) for chunk in chunks), width)


def _measures_by_block(
    chunks: list[Diagrams], prepare: Callable[[Diagrams], Diagrams], dim: int
) -> Iterator[Measure]:
    """The points of one homology dimension, copied a few diagrams at a time."""
    for chunk in chunks:
        step = max(1, _BLOCK_VALUES // max(1, math.prod(chunk.points.shape[2:])))
        for first in range(0, len(chunk.points), step):
            yield _measure(prepare(chunk.select((slice(first, first + step), slice(dim, dim + 1)))), 0)


def _measure(diagrams: Diagrams, dim: int) -> Measure:
    points, weights = diagrams.points[:, dim].numpy(), diagrams.weights[:, dim].numpy()
    present = np.flatnonzero(weights != 0)
    coordinates = points.reshape(-1, points.shape[2]).take(present, axis=0).T.copy()
    measure = Measure(coordinates, weights.take(present))
    if not (np.isfinite(measure.coordinates).all() and (measure.weights > 0).all()):
        raise ValueError("Points must not be NaN, nor weights negative. Give such a point the weight 0.")
    return measure


def _joined(measures: Iterable[Measure], width: int) -> Measure:
    coordinates, weights = zip(Measure(np.empty((width, 0)), np.empty(0)), *measures, strict=True)
    return Measure(np.concatenate(coordinates, axis=1), np.concatenate(weights))


def _corners(coordinates: np.ndarray) -> np.ndarray:
    """The lowest and highest corner `[2, d]` of points `[d, N]`, or `[0, d]` if there are none."""
    return np.stack([coordinates.min(1), coordinates.max(1)]) if coordinates.size else coordinates.T
