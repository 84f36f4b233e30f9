"""ATOL: a vector of fixed width for each persistence diagram, or for any finite measure."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch._checks import number_between, one_of, whole_number
from tada_torch._compat.layers import AtolLayerUpgrade
from tada_torch._modes import is_in_backward, is_transformed
from tada_torch.nn._atol_fit import Quantiser, bandwidths_of, rebatch, share_of
from tada_torch.nn._distributed import of_all_ranks, take_from_first_rank
from tada_torch.nn._fitted import FittedModule, as_arrays, resolve_seed
from tada_torch.nn._kernel_sums import lean_sums, plain_sums
from tada_torch.nn.ranks import ONE_PROCESS, Ranks
from tada_torch.topology import Diagrams

__all__ = ["AtolLayer"]

_MOST_CENTERS = 10_000
_MOST_CANDIDATES = 2_000_000
# A lazy layer has placed its centres once it has trained on this many diagrams, or this many batches.
_LAZY_DIAGRAMS, _LAZY_BATCHES = 256, 16
# Its progress runs from 0 to 1. This value stands for centres that were needed before any training.
_PROVISIONAL = -1.0


class AtolLayer(AtolLayerUpgrade, FittedModule):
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

    centers: Tensor
    log_bandwidths: Tensor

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
        super().__init__()
        self.n_centers = whole_number("n_centers", n_centers)
        self.n_dims = whole_number("n_dims", n_dims)
        self.out_features = self.n_dims * self.n_centers
        self.kernel = one_of("kernel", kernel, ("gaussian", "laplacian"))
        self.weighting = one_of("weighting", weighting, ("constant", "persistence", "normalized"))
        self.trainable, self.lazy = bool(trainable), bool(lazy)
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
        dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
        for name, shape in (("centers", (n_dims, n_centers, 2)), ("log_bandwidths", (n_dims, n_centers))):
            if trainable:
                self.register_parameter(name, nn.Parameter(torch.zeros(shape, dtype=dtype)))
            else:
                self.register_buffer(name, torch.zeros(shape, dtype=dtype))
        for name, value in _state_of(self._blank(2)).items():
            self.register_buffer(name, value.to(self.centers.device, dtype))
        self._set_progress(0.0)
        self._is_shared = False  # whether the ranks of DDP are known to have the same centres
        if self.lazy:
            self._unfitted_message = (
                "This lazy AtolLayer has no centres yet. Train it, or call it once on real input, before you "
                "script, export or transform it."
            )

    @property
    def bandwidths(self) -> Tensor:
        return self.log_bandwidths.exp()

    def forward(self, diagrams: Diagrams) -> Tensor:
        if not torch.jit.is_scripting():
            self._before_forward(diagrams)
        if not self._is_provisional:
            self._check_fitted()
        self._check_shapes(diagrams, self.centers.shape[2])
        points, weights = diagrams.points, diagrams.weights
        sums = self._kernel_sums(points, weights)
        if self.weighting == "normalized":
            sums = sums / _mass(weights.masked_fill(points.isinf().any(3), 0), sums.dtype)
        features = sums.flatten(1)
        return features.to(points.dtype) if points.is_floating_point() else features

    def fit(self, diagrams: Diagrams | Iterable[Diagrams], *, distributed: bool = False) -> Self:
        """Learn the centres afresh from one batch of diagrams or from an iterable of batches.

        With `distributed`, every process of torch.distributed gives the same diagrams, which may be
        memory-mapped. Each works on its share and the sums are reduced, so all end with the same centres.
        """
        ranks = Ranks.current() if distributed else ONE_PROCESS
        seed = ranks.gather(resolve_seed(self.random_state))[0]
        first, chunks = self._checked(diagrams, None)
        quantiser = self._blank(first.points.shape[3])
        if self.lloyd == "minibatch":
            for batch in rebatch(chunks, self.batch_size):
                quantiser.fit_step(self._for_lloyd(batch), self.spaced, self.radius, seed, ranks)
        else:
            share = list(share_of(list(chunks), ranks))
            quantiser.fit_batch(share, self._for_lloyd, self.iterations, self.batch_size, seed, ranks)
        return self._adopt(quantiser, first.points.dtype)

    def partial_fit(self, diagrams: Diagrams) -> Self:
        """Take one minibatch step on consecutive diagrams. The layer is usable after the first.

        The step starts from the present centres, so what training has done to them and their widths stays.
        """
        batch, _ = self._checked(diagrams, self.centers.shape[2] if self.fitted else None)
        weighed, seed = self._for_lloyd(batch), resolve_seed(self.random_state)
        return self._step(
            lambda state: state.fit_step(weighed, self.spaced, self.radius, seed, ONE_PROCESS), batch
        )

    def set_centers(self, centers: Tensor) -> Self:
        """Use the given centres `[n_dims, n_centers, d]`, in their order, instead of fitting."""
        centers = torch.as_tensor(centers, device="cpu")
        if centers.dim() != 3 or centers.shape[:2] != self.centers.shape[:2] or not centers.isfinite().all():
            raise ValueError(
                f"Expected finite centres of shape [{self.n_dims}, {self.n_centers}, d], "
                f"got shape {list(centers.shape)}."
            )
        values = centers.detach().double().numpy()
        quantiser = self._blank(values.shape[2])
        quantiser.candidates[:], quantiser.steps[:] = values[:, None], 1
        quantiser.bounds = np.stack([values.min(1), values.max(1)], axis=1)
        return self._adopt(quantiser, centers.dtype, values)

    def train(self, mode: bool = True) -> Self:
        self._notice_averaging()
        return super().train(mode)

    def extra_repr(self) -> str:
        return f"n_centers={self.n_centers}, n_dims={self.n_dims}, kernel={self.kernel!r}"

    @torch.jit.unused
    def _before_forward(self, diagrams: Diagrams) -> None:
        is_compiling = torch.compiler.is_compiling()
        if is_transformed() and not is_compiling:
            return
        # A compiled graph is split here only until the centres are placed.
        if self.lazy and not (self._is_placed if self.training else self._has_centers):
            self._place(diagrams)
        elif self.trainable and self.training and not (self._is_shared or is_compiling):
            self._is_shared = take_from_first_rank(self)

    @torch._disable_dynamo
    def _place(self, diagrams: Diagrams) -> None:
        """A lazy layer's step toward its centres."""
        self._notice_averaging()
        if self._is_placed or is_in_backward():  # Activation checkpointing repeats a forward pass there.
            return
        self._check_shapes(diagrams, self.centers.shape[2] if self.fitted else 0)
        batch, seed, progress = self._for_lloyd(diagrams), resolve_seed(self.random_state), self._progress
        if self.training:
            batch, seed = of_all_ranks(batch), Ranks.current().gather(seed)[0]
        count = int((batch.weights != 0).flatten(1).any(1).sum()) if self.training else 0
        if count or not self.fitted:
            self._step(lambda state: state.settle(batch, seed), batch)
            self.fitted.fill_(count > 0)
            # Until every dimension has had enough distinct points, only the diagrams count.
            least = 1 / _LAZY_BATCHES if self.get_buffer("lloyd_steps").all() else 0.0
            self._set_progress(
                max(progress, 0) + max(count / _LAZY_DIAGRAMS, least) if count else _PROVISIONAL
            )

    def _set_progress(self, progress: float) -> None:
        """It is no buffer, which weight averaging would blend. torch.compile branches on the flags."""
        self._progress = progress
        self._has_centers, self._is_provisional, self._is_placed = progress != 0, progress < 0, progress >= 1

    def _notice_averaging(self) -> None:
        """An averaged copy of a lazy layer gets its centres through the buffers, and must keep them."""
        if self.lazy and self._progress <= 0 and not self.fitted.is_meta and self.fitted:
            self._set_progress(1.0)

    def _step(self, move: Callable[[Quantiser], None], batch: Diagrams) -> Self:
        """Go on from the present state, or start if there is none."""
        if not self.fitted:
            quantiser = self._blank(batch.points.shape[3])
            move(quantiser)
            return self._adopt(quantiser, batch.points.dtype)
        held = (getattr(self, f"lloyd_{field.name}") for field in fields(Quantiser))
        quantiser = Quantiser(*(array.copy() for array in as_arrays(*held)))
        centers, bandwidths = as_arrays(self.centers, self.bandwidths)
        is_kept = quantiser.go_on_from(centers)
        learned = np.where(
            is_kept[:, None], bandwidths / bandwidths_of(centers, quantiser.lone_bandwidths()), 1
        )
        move(quantiser)
        centers = np.where(is_kept[:, None, None], quantiser.candidates[:, 0], quantiser.best_centers())
        return self._adopt(quantiser, batch.points.dtype, centers, learned if self.trainable else 1.0)

    def _check_shapes(self, diagrams: Diagrams, width: int) -> None:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if not isinstance(diagrams, Diagrams):
                raise TypeError("Expected Diagrams. Make them with rips_diagrams or Diagrams.from_lists.")
        points, weights = diagrams.points, diagrams.weights
        if points.dim() != 4 or points.shape[1] != self.n_dims or points.shape[:3] != weights.shape:
            raise ValueError(
                f"Expected points [B, {self.n_dims}, P, d] and weights [B, {self.n_dims}, P], got "
                f"{list(points.shape)} and {list(weights.shape)}. n_dims must equal max_dim + 1, which "
                "rips_diagrams and Diagrams.from_lists take."
            )
        if width > 0 and points.shape[3] != width:
            raise ValueError(f"Expected points with {width} coordinates, as before, got {points.shape[3]}.")
        if self.weighting == "persistence" and points.shape[3] != 2:
            raise ValueError("Weighting by persistence needs (birth, death) points. Use 'constant'.")

    def _kernel_sums(self, points: Tensor, weights: Tensor) -> Tensor:
        """`[B, H, K]`, before any normalisation."""
        # Pairs of a point and a centre that a block of the formula takes: a CPU's cache, or a GPU's fill.
        pairs = 1 << 17 if points.is_cpu else 1 << 24
        room = max(1, pairs // (self.n_dims * self.n_centers))
        # A recorded loop over blocks would suit one size only.
        if is_transformed() or points.shape[0] * points.shape[2] <= room:
            return self._block_sums(points, weights, False)
        if points.is_cpu and not torch.jit.is_scripting():
            room = max(1, (1 << 20) // (self.n_dims * points.shape[3]))  # Only copies of points count.
        count = max(1, room // points.shape[2])
        sums: list[Tensor] = []
        for rows, row_weights in zip(points.split(count), weights.split(count)):  # noqa: B905
            parts, masses = rows.split(room, 2), row_weights.split(room, 2)
            terms = [self._block_sums(part, masses[index], True) for index, part in enumerate(parts)]
            sums.append(torch.stack(terms).sum(0))
        return torch.cat(sums)

    def _block_sums(self, points: Tensor, weights: Tensor, lean: bool) -> Tensor:
        dtype = torch.promote_types(points.dtype, self.centers.dtype)
        points, weights = points.to(dtype), weights.to(dtype)
        if not (lean and bool(points.detach().sum().isfinite())):  # The backward pass would keep the copy.
            points, weights = _finite_only(points, weights)
        weights = self._point_weights(points, weights)
        centers, rates = self.centers.to(dtype), (-2 * self.log_bandwidths.to(dtype)).exp()
        if not torch.jit.is_scripting():  # noqa: SIM102
            if lean:
                # A copy, since a further call of a lazy layer may move the centres before the backward pass.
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

    def _checked(
        self, diagrams: Diagrams | Iterable[Diagrams], width: int | None
    ) -> tuple[Diagrams, Iterator[Diagrams]]:
        """The first batch that is not empty, and all such batches."""

        def batches() -> Iterator[Diagrams]:
            expected = width
            for chunk in [diagrams] if isinstance(diagrams, Diagrams) else diagrams:
                self._check_shapes(chunk, expected or 0)
                expected = chunk.points.shape[3]
                if len(chunk.points):
                    yield chunk

        remaining = batches()
        first = next(remaining, None)
        if first is None:
            raise ValueError("There are no diagrams to fit on. Give at least one.")
        return first, chain([first], remaining)

    def _for_lloyd(self, diagrams: Diagrams) -> Diagrams:
        points, weights = (tensor.detach().cpu().double() for tensor in diagrams)
        is_plain = self.weighting == "constant" and bool(points.sum().isfinite())
        return Diagrams(points, weights) if is_plain else Diagrams(*self._weigh(points, weights))

    def _blank(self, width: int) -> Quantiser:
        return Quantiser.blank(self.n_dims, self.restarts, self.n_centers, width)

    def _adopt(
        self, quantiser: Quantiser, dtype: torch.dtype, centers: np.ndarray | None = None, widening: Any = 1.0
    ) -> Self:
        centers = quantiser.best_centers() if centers is None else centers
        bandwidths = widening * bandwidths_of(centers, quantiser.lone_bandwidths())
        # An optimiser, or DDP, may already hold state in the dtype of the parameters.
        is_held = self.lazy or (self.trainable and bool(self.fitted))
        self._store(
            self.centers.dtype if is_held else dtype,
            centers=torch.from_numpy(centers),
            log_bandwidths=torch.from_numpy(np.log(bandwidths)),
            fitted=torch.tensor(True, device="cpu"),
            **_state_of(quantiser),
        )
        self._set_progress(1.0)
        self._is_shared = False
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.lazy:
            destination[prefix + "lazy_progress"] = torch.tensor(self._progress, device=self.fitted.device)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # The state of a lazy layer suits one that is not, and the other way round.
        progress = state_dict.pop(prefix + "lazy_progress", 0.0)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if prefix + "fitted" in state_dict:
            self._set_progress(float(progress) if self.lazy else 0.0)
            self._notice_averaging()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_precision(tensor: Tensor) -> Tensor:
            # In half precision a centre would move by a good part of its bandwidth.
            moved = fn(tensor)
            return tensor.to(moved.device) if moved.is_floating_point() and moved.itemsize < 4 else moved

        return super()._apply(keep_precision, recurse)

    def _fits_state(self, held: Tensor, stored: Tensor) -> bool:
        # The last axis of a table of points is the dimension of their space, which the data decides.
        return held.shape[:-1] == stored.shape[:-1] if held.dim() > 2 else held.shape == stored.shape


def _finite_only(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Infinite bars become padding, and padding goes to the origin. NaN in a real point stays, and shows."""
    weights = weights.masked_fill(points.isinf().any(3), 0.0)
    return torch.where((weights == 0).unsqueeze(3), points.nan_to_num(0.0, 0.0, 0.0), points), weights


def _mass(weights: Tensor, dtype: torch.dtype) -> Tensor:
    """The sum `[B, H, 1]` of each diagram's weights, or 1 for an empty diagram."""
    mass = weights.sum(2, keepdim=True, dtype=dtype)
    return mass.masked_fill(mass == 0, 1.0)


def _state_of(quantiser: Quantiser) -> dict[str, Tensor]:
    return {f"lloyd_{name}": torch.from_numpy(value) for name, value in vars(quantiser).items()}
