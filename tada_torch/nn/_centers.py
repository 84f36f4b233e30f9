"""The centres of an `AtolLayer` as torch state, and each way of placing them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch._compat.layers import AtolLayerUpgrade
from tada_torch.nn._atol_fit import Quantiser, bandwidths_of, rebatch, share_of
from tada_torch.nn._distributed import gather_in_step
from tada_torch.nn._fitted import as_arrays, dtype_for_scales, resolve_seed, state_dtype
from tada_torch.nn._placement import FINISHED, Batch, LazyModule
from tada_torch.nn.ranks import ONE_PROCESS, Ranks
from tada_torch.topology import Diagrams, collate_diagrams

# A lazy layer has placed its centres once it has trained on this many diagrams, or this many batches.
_LAZY_DIAGRAMS, _LAZY_BATCHES = 256, 16


class Centers(AtolLayerUpgrade, LazyModule):
    """`AtolLayer` has the settings, checks the shape of diagrams, and says what a point weighs."""

    n_centers: int
    n_dims: int
    weighting: str
    trainable: bool
    lloyd: str
    restarts: int
    batch_size: int
    spaced: bool
    iterations: int | None
    radius: float | None
    random_state: int | None
    centers: Tensor
    log_bandwidths: Tensor

    def _register_centers(self, trainable: bool) -> None:
        shape = (self.n_dims, self.n_centers)
        for name, size in (("centers", (*shape, 2)), ("log_bandwidths", shape)):
            zeros = torch.zeros(size, dtype=state_dtype())
            if trainable:
                self.register_parameter(name, nn.Parameter(zeros))
            else:
                self.register_buffer(name, zeros)
        for name, value in _state_of(self._blank(2)).items():
            self.register_buffer(name, value.to(self.centers.device, self.centers.dtype))
        self._is_shared = False  # whether the ranks of DDP are known to have the same centres

    def reset_parameters(self) -> None:
        """Forget the centres."""
        super().reset_parameters()
        self._store(self.centers.dtype, **_state_of(self._blank(self.centers.shape[2])))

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

    def _check_shapes(self, diagrams: Diagrams, width: int) -> None:
        raise NotImplementedError

    def _weigh(self, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _formula_state(self) -> tuple[Tensor, Tensor]:
        return self.centers, self.log_bandwidths

    def _learn(self, batches: list[Batch], progress: float) -> float:
        for one in batches:
            self._check_shapes(Diagrams(*one), self.centers.shape[2] if self.fitted else 0)
        batch = collate_diagrams([self._for_lloyd(Diagrams(*one)) for one in batches])
        seed = gather_in_step(resolve_seed(None))[0] if self.random_state is None else self.random_state
        count = int((batch.weights != 0).flatten(1).any(1).sum())
        if not count:
            return progress
        self._step(lambda state: state.settle(batch, seed), batch)
        # Until every dimension has had enough distinct points, only the diagrams count.
        least = 1 / _LAZY_BATCHES if self.get_buffer("lloyd_steps").all() else 0.0
        return max(progress, 0) + max(count / _LAZY_DIAGRAMS, least)

    def _improvise(self, batch: Batch) -> None:
        diagrams = self._for_lloyd(Diagrams(*batch))
        self._step(lambda state: state.settle(diagrams, resolve_seed(self.random_state)), diagrams)

    def _step(self, move: Callable[[Quantiser], None], batch: Diagrams) -> Self:
        """Go on from the present state, or start if there is none."""
        if not self.fitted:
            quantiser = self._blank(batch.points.shape[3])
            move(quantiser)
            return self._adopt(quantiser, batch.points.dtype)
        held = (getattr(self, f"lloyd_{field.name}") for field in fields(Quantiser))
        quantiser = Quantiser(*(array.copy() for array in as_arrays(*held)))
        centers, bandwidths = as_arrays(self.centers, self.log_bandwidths.exp())
        is_kept = quantiser.go_on_from(centers)
        learned = np.where(
            is_kept[:, None], bandwidths / bandwidths_of(centers, quantiser.lone_bandwidths()), 1
        )
        move(quantiser)
        centers = np.where(is_kept[:, None, None], quantiser.candidates[:, 0], quantiser.best_centers())
        return self._adopt(quantiser, batch.points.dtype, centers, learned if self.trainable else 1.0)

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
            dtype_for_scales(bandwidths, self.centers.dtype if is_held else dtype),
            centers=torch.from_numpy(centers),
            log_bandwidths=torch.from_numpy(np.log(bandwidths)),
            fitted=torch.tensor(True, device="cpu"),
            **_state_of(quantiser),
        )
        self._set_progress(FINISHED)
        self._is_shared = False
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_precision(tensor: Tensor) -> Tensor:
            # In half precision a centre would move by a good part of its bandwidth.
            moved = fn(tensor)
            return tensor.to(moved.device) if moved.is_floating_point() and moved.itemsize < 4 else moved

        return super()._apply(keep_precision, recurse)

    def _fits_state(self, held: Tensor, stored: Tensor) -> bool:
        # The last axis of a table of points is the dimension of their space, which the data decides.
        return held.shape[:-1] == stored.shape[:-1] if held.dim() > 2 else held.shape == stored.shape


def _state_of(quantiser: Quantiser) -> dict[str, Tensor]:
    return {f"lloyd_{name}": torch.from_numpy(value) for name, value in vars(quantiser).items()}
