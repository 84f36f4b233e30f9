"""ATOL: a vector of fixed width for each persistence diagram, or for any finite measure."""

import math

import torch
from torch import Tensor

from tada_torch._checks import number_between, one_of, whole_number
from tada_torch._modes import is_transformed
from tada_torch.nn._centers import Centers
from tada_torch.nn._distributed import take_from_first_rank
from tada_torch.nn._kernel_sums import lean_sums, plain_sums
from tada_torch.topology import Diagrams

__all__ = ["AtolLayer"]

_MOST_CENTERS = 10_000
_MOST_CANDIDATES = 2_000_000


class AtolLayer(Centers):
    """Measure how much mass each diagram has near each of a few learned centres (Royer and others, 2021).

    Feature `(h, k)` is `sum(w * exp(-(|u - c| / s) ** 2))` over the points `u` of homology dimension `h`,
    where `s` is half the distance from centre `c` to the nearest other one. `Diagrams` with points
    `[B, n_dims, P, d]`, for any `d`, become `[B, n_dims * n_centers]` in the dtype of the points.
    Points with an infinite coordinate count for nothing.
    Large batches go in blocks, so that neither pass holds a value for each point and centre.

    Args:
        n_centers: Centres for each homology dimension, at most 10,000.
        n_dims: Homology dimensions, which is `max_dim + 1`.
        kernel: "gaussian", or "laplacian" for `exp(-|u - c| / s)`.
        weighting: "constant" keeps the given weights, "persistence" multiplies them by death minus birth,
            and "normalized" divides them by their sum in each diagram.
        trainable: Make the centres and the logarithms of the bandwidths parameters. `fit` starts them.
        lazy: Place the centres from the first training batches, with no call to `fit`.
        lloyd: "batch", or "minibatch" for one pass in constant memory.
        restarts: Runs of Lloyd's algorithm. The lowest distortion wins.
        iterations: Most batch iterations; `2 ceil(log n)` for `n` diagrams by default.
        batch_size: Diagrams for each minibatch step of `fit`.
        spaced: Skip every other quarter of a step's diagrams, as the convergence theorem needs.
        radius: Of the ball on which minibatch centres are projected. By default it holds all points seen.
        random_state: Seed, or None for a fresh one. The global random state is never used.

    >>> from tada_torch import correlation_graphs, rips_diagrams
    >>> diagrams = rips_diagrams(correlation_graphs(torch.randn(32, 50, 8)))
    >>> AtolLayer(n_centers=5, n_dims=2).fit(diagrams)(diagrams).shape
    torch.Size([32, 10])
    """

    def __init__(
        self,
        n_centers: int = 5,
        n_dims: int = 2,
        *,
        kernel: str = "gaussian",
        weighting: str = "constant",
        trainable: bool = False,
        lazy: bool = False,
        lloyd: str = "batch",
        restarts: int = 10,
        iterations: int | None = None,
        batch_size: int = 256,
        spaced: bool = False,
        radius: float | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(lazy)
        self.n_centers = whole_number("n_centers", n_centers)
        self.n_dims = whole_number("n_dims", n_dims)
        self.out_features = self.n_dims * self.n_centers
        self.kernel = one_of("kernel", kernel, ("gaussian", "laplacian"))
        self.weighting = one_of("weighting", weighting, ("constant", "persistence", "normalized"))
        self.trainable = bool(trainable)
        self.lloyd = one_of("lloyd", lloyd, ("batch", "minibatch"))
        self.restarts = whole_number("restarts", restarts)
        self.iterations = None if iterations is None else whole_number("iterations", iterations)
        self.batch_size = whole_number("batch_size", batch_size, 2)
        self.spaced = bool(spaced)
        self.radius = None if radius is None else number_between("radius", radius, 1e-300, math.inf)
        self.random_state = None if random_state is None else whole_number("random_state", random_state, 0)
        if self.n_centers > _MOST_CENTERS or self.out_features * self.restarts > _MOST_CANDIDATES:
            raise ValueError(
                f"n_centers={n_centers} with n_dims={n_dims} and restarts={restarts} is too many. The limits "
                f"are {_MOST_CENTERS:,} centres, and {_MOST_CANDIDATES:,} for the product of the three."
            )
        self._register_centers(self.trainable)

    @property
    def bandwidths(self) -> Tensor:
        return self.log_bandwidths.exp()

    def forward(self, diagrams: Diagrams) -> Tensor:
        centers, log_bandwidths = self.centers, self.log_bandwidths
        if not torch.jit.is_scripting():
            centers, log_bandwidths = self._state_for(diagrams)
        self._check_fitted()
        self._check_shapes(diagrams, centers.shape[2])
        points, weights = diagrams.points, diagrams.weights
        dtype = torch.promote_types(points.dtype, centers.dtype)
        rates = (-2 * log_bandwidths.to(dtype)).exp()
        sums = self._kernel_sums(points, weights, centers.to(dtype), rates)
        if self.weighting == "normalized":
            sums = sums / _mass(weights.masked_fill(points.isinf().any(3), 0), sums.dtype)
        features = sums.flatten(1)
        return features.to(points.dtype) if points.is_floating_point() else features

    def extra_repr(self) -> str:
        return f"n_centers={self.n_centers}, n_dims={self.n_dims}, kernel={self.kernel!r}"

    @torch.jit.unused
    def _state_for(self, diagrams: Diagrams) -> tuple[Tensor, Tensor]:
        if self.trainable and self.training and not (self._is_shared or is_transformed()):
            self._is_shared = take_from_first_rank(self)
        if self.placement is None:
            return self.centers, self.log_bandwidths
        self._check_shapes(diagrams, 0)
        return self.placement.state_for(self, diagrams, self.training)

    def _check_shapes(self, diagrams: Diagrams, width: int) -> None:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if not isinstance(diagrams, Diagrams):
                raise TypeError("Expected Diagrams. Make them with rips_diagrams or Diagrams.from_lists.")
        points, weights = diagrams.points, diagrams.weights
        if points.dim() != 4 or points.shape[1] != self.n_dims or points.shape[:3] != weights.shape:
            raise ValueError(
                f"Expected points [B, {self.n_dims}, P, d] and weights [B, {self.n_dims}, P], got "
                f"{list(points.shape)} and {list(weights.shape)}. n_dims must equal their second axis: "
                "max_dim + 1, or for graph_diagrams four times the columns of values."
            )
        if width > 0 and points.shape[3] != width:
            raise ValueError(f"Expected points with {width} coordinates, as before, got {points.shape[3]}.")
        if self.weighting == "persistence" and points.shape[3] != 2:
            raise ValueError("Weighting by persistence needs (birth, death) points. Use 'constant'.")

    def _kernel_sums(self, points: Tensor, weights: Tensor, centers: Tensor, rates: Tensor) -> Tensor:
        """`[B, H, K]`, before any normalisation."""
        # Pairs of a point and a centre that a block of the formula takes: a CPU's cache, or a GPU's fill.
        pairs = 1 << 17 if points.is_cpu else 1 << 24
        room = max(1, pairs // (self.n_dims * self.n_centers))
        # A recorded loop over blocks would suit one size only.
        if is_transformed() or points.shape[0] * points.shape[2] <= room:
            return self._block_sums(points, weights, centers, rates, False)
        if points.is_cpu and not torch.jit.is_scripting():
            room = max(1, (1 << 20) // (self.n_dims * points.shape[3]))  # Only copies of points count.
        count = max(1, room // points.shape[2])
        sums: list[Tensor] = []
        for rows, row_weights in zip(points.split(count), weights.split(count)):  # noqa: B905
            parts, masses = rows.split(room, 2), row_weights.split(room, 2)
            terms = [
                self._block_sums(part, masses[at], centers, rates, True) for at, part in enumerate(parts)
            ]
            sums.append(torch.stack(terms).sum(0))
        return torch.cat(sums)

    def _block_sums(
        self, points: Tensor, weights: Tensor, centers: Tensor, rates: Tensor, lean: bool
    ) -> Tensor:
        points, weights = points.to(centers.dtype), weights.to(centers.dtype)
        if not (lean and bool(points.detach().sum().isfinite())):  # The backward pass would keep the copy.
            points, weights = _finite_only(points, weights)
        weights = self._point_weights(points, weights)
        if not torch.jit.is_scripting():  # noqa: SIM102
            if lean:
                # A copy, since `partial_fit` or DDP may write to the centres before the backward pass.
                return lean_sums(points, weights, centers.clone(), rates, self.kernel == "laplacian")
        return plain_sums(points, weights, centers, rates, self.kernel == "laplacian")

    def _point_weights(self, points: Tensor, weights: Tensor) -> Tensor:
        """The part of the weighting that needs no other point."""
        if self.weighting == "persistence":
            return weights * (points[:, :, :, 1] - points[:, :, :, 0]).abs()
        return weights

    def _weigh(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        points, weights = _finite_only(points, weights)
        weights = self._point_weights(points, weights)
        return points, weights / _mass(weights, weights.dtype) if self.weighting == "normalized" else weights


def _finite_only(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Infinite bars become padding, and padding goes to the origin. NaN in a real point stays, and shows."""
    weights = weights.masked_fill(points.isinf().any(3), 0.0)
    return torch.where((weights == 0).unsqueeze(3), points.nan_to_num(0.0, 0.0, 0.0), points), weights


def _mass(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """The sum `[B, H, 1]` of each diagram's weights, or 1 for an empty diagram."""
    mass = weights.sum(2, keepdim=True, dtype=dtype)
    return mass.masked_fill(mass == 0, 1.0)
