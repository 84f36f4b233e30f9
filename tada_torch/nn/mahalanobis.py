"""The robust squared distance of a feature vector from the normal ones."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import check_alpha, number_between, warn_caller, whole_number
from tada_torch._compat.layers import MahalanobisHeadUpgrade
from tada_torch._modes import is_transformed
from tada_torch.nn._covariance import Gaussian, fit_gaussian, rough_state
from tada_torch.nn._fitted import dtype_for_scales, resolve_seed, state_dtype, tensors_in
from tada_torch.nn._held_out import blocks, blocks_with_repeats, threshold_of
from tada_torch.nn._placement import Batch, LazyModule
from tada_torch.nn._recent import RecentRows
from tada_torch.nn.ranks import Ranks

__all__ = ["MahalanobisHead"]

# With this many rows for each feature and no shrinkage, new rows score half as high again as training rows.
_ROWS_PER_FEATURE = 5
# A lazy head remembers this many rows: in all, for each feature, and above its threshold, whichever is most.
_MEMORY, _MEMORY_PER_FEATURE, _MEMORY_ABOVE_THRESHOLD = 1024, 8, 4
# A very small `alpha` does not raise that memory past this, since finding repeats takes its square.
_MOST_MEMORY_FOR_ALPHA = 4096
# An estimate from fewer rows can be millions of times off, which a weight average would never forget.
_LEAST_LAZY_ROWS = 16
# If more than this many times `alpha` of the rows count as anomalies, the alarm rate may be far off.
_MOST_DROPPED = 2


class HeadWarning(UserWarning):
    """A head has too few rows, drops many, or has those of one process alone."""


class MahalanobisHead(MahalanobisHeadUpgrade, LazyModule):
    """Score features `[B, F]` as `(v - mean)' covariance^-1 (v - mean)`, giving `[B]`.

    Gradients reach the features. Eigenvalues have a floor, so a feature that never moved in training raises
    the score when it moves.

    Args:
        n_features: Width `F` of the input.
        contamination: Share of the training rows that may be anomalous. The minimum covariance
            determinant estimate (Rousseeuw and Van Driessen, 1999) leaves that many out; 0 gives the plain
            mean and covariance.
        lazy: Learn from the batches that the head is called on in training mode, with no call to `fit`.
        alpha: The share of normal rows that may alarm. With it, `threshold` is set from held-out scores.
        shrinkage: The share by which correlations are moved toward 0, or "auto" for Ledoit and Wolf's
            (2004). With any, there may be more features than rows.
        memory: How many of the latest rows a lazy head learns from. By default 1,024, or more for over 128
            features or an `alpha` below 0.004.
        random_state: Seed, or None for a fresh one. The global random state is never used.

    >>> features = torch.randn(500, 3)
    >>> head = MahalanobisHead(3, alpha=0.01).fit(features)
    >>> bool(head.alarm(features + 10).all())
    True
    """

    mean: Tensor
    covariance: Tensor
    whitening: Tensor
    min_std: Tensor

    _progress_after_fit = 0.5  # It is never finished, since the layers before it may go on learning.

    def __init__(
        self,
        n_features: int,
        contamination: float = 0.1,
        *,
        lazy: bool = False,
        alpha: float | None = None,
        shrinkage: float | str = 0.0,
        memory: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(lazy)
        self.n_features = whole_number("n_features", n_features)
        self.contamination = number_between("contamination", contamination, 0, 0.5)
        self.alpha = None if alpha is None else check_alpha(alpha)
        self.shrinkage = _checked_shrinkage(shrinkage)
        self.memory = None if memory is None else whole_number("memory", memory, _LEAST_LAZY_ROWS)
        self.random_state = None if random_state is None else whole_number("random_state", random_state, 0)
        if memory is not None and not lazy:
            raise ValueError("memory is for a lazy head. Give lazy=True too, or leave it out.")
        self.register_buffer("mean", torch.zeros(n_features, dtype=state_dtype()))
        self.register_buffer("covariance", _untouched_square(n_features))
        self.register_buffer("min_std", torch.zeros(n_features, dtype=state_dtype()))
        self.register_buffer("whitening", _untouched_square(n_features))
        # Without `alpha`, both names are free for a subclass or a caller to use.
        self._alpha, self._drops_many = self.alpha, False
        if alpha is not None:
            self.register_buffer("threshold", torch.tensor(0.0, dtype=state_dtype()))
        self.recent = RecentRows(self.memory or self._usual_memory(), n_features) if lazy else None

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "threshold" and name in self._buffers and isinstance(value, Real):
            value = self.get_buffer(name).new_tensor(value)
        super().__setattr__(name, value)

    def forward(self, features: Tensor) -> Tensor:
        mean, whitening = self.mean, self.whitening
        if not torch.jit.is_scripting():
            mean, whitening = self._state_for(features, self.training)
        return self._scores(features, mean, whitening)

    @torch.jit.export
    def alarm(self, features: Tensor) -> Tensor:
        """Whether each row's score is above `threshold`, or is NaN: `[B]` of bool. It teaches nothing."""
        if not torch.jit.is_scripting():
            self._state_for(features, False)
        if hasattr(self, "threshold"):
            return ~(self._scores(features, self.mean, self.whitening) <= self.threshold)  # type: ignore[operator]
        else:  # TorchScript compiles one branch alone.
            raise RuntimeError("This head has no threshold. Build it with alpha=, or set its threshold.")

    @torch.jit.export
    def center_scores(self, features: Tensor) -> Tensor:
        """`|v_i - mean_i| / sqrt(covariance_ii)` for each feature, `[B, F]`."""
        return _like(features, self._deviation(features, self.mean).abs() / self.covariance.diagonal().sqrt())

    def fit(
        self,
        features: Tensor | np.ndarray | Iterable[Any],
        *,
        min_std: Tensor | float = 0.0,
        distributed: bool | None = None,
    ) -> Self:
        """Estimate afresh from features `[n, F]`, or from batches of them, as a `DataLoader` gives.

        No feature's deviation is taken to be below its `min_std`. With `distributed`, every process of
        torch.distributed gives its own rows, and all end with the estimate from all of them.
        """
        ranks = Ranks.current()
        if distributed is None and ranks.count > 1:
            warn_caller(
                "Each process fits this head on its own rows, so their heads may differ. Give "
                "distributed=True to fit on the rows of all, or distributed=False if you mean this.",
                HeadWarning,
            )
        rows, seed = self._joined(features), resolve_seed(self.random_state)
        if distributed:
            parts, seeds = zip(*ranks.gather((rows, seed)), strict=True)
            # Copies of the same rows would be held out from each other.
            is_same = all(torch.equal(part, parts[0]) for part in parts)
            rows, seed = parts[0] if is_same else torch.cat(parts), seeds[0]
        self._check_rows(rows)
        least = torch.as_tensor(min_std, device="cpu").expand(self.n_features).double()
        gaussian = fit_gaussian(rows.double(), self.contamination, self.shrinkage, least, seed=seed)
        self._adopt(gaussian, blocks(len(rows)), rows.dtype)
        self._store(rows.dtype, min_std=least)
        self._warn_of_doubts(len(rows))
        if self.recent is not None:
            self.recent.reset_parameters()
            self.recent.add(rows)
        self._set_progress(self._progress_after_fit)
        return self

    def reset_parameters(self) -> None:
        """Forget the estimate, and the rows behind it."""
        super().reset_parameters()
        if self.recent is not None:
            self.recent.reset_parameters()

    def extra_repr(self) -> str:
        given = {"lazy": self.lazy, "alpha": self.alpha, "shrinkage": self.shrinkage}
        options = "".join(f", {name}={value!r}" for name, value in given.items() if value)
        return f"n_features={self.n_features}, contamination={self.contamination}{options}"

    def _scores(self, features: Tensor, mean: Tensor, whitening: Tensor) -> Tensor:
        deviation = self._deviation(features, mean)
        whitened = _product(deviation, whitening.to(deviation.dtype))
        return _like(features, (whitened * whitened).sum(1))

    def _deviation(self, features: Tensor, mean: Tensor) -> Tensor:
        self._check_fitted()
        self._check_shape(features)
        return features - mean

    def _check_shape(self, features: Tensor) -> None:
        if features.dim() != 2 or features.shape[1] != self.n_features:
            raise ValueError(
                f"Expected features of shape [B, {self.n_features}], got {list(features.shape)}."
            )

    # Fitting.

    def _refit(self, features: Tensor) -> Self:
        """`fit` again on similar features, starting from the present estimate instead of a search."""
        self._check_fitted()
        rows = features.detach().cpu()
        self._check_rows(rows)
        least, *start = (state.cpu().double() for state in (self.min_std, self.mean, self.covariance))
        gaussian = fit_gaussian(rows.double(), self.contamination, self.shrinkage, least, start=start)
        self._adopt(gaussian, blocks(len(rows)), rows.dtype)
        return self

    def _adopt(self, gaussian: Gaussian, folds: Tensor, dtype: torch.dtype) -> None:
        state = gaussian.state()
        if self._alpha is not None:
            threshold, dropped = threshold_of(
                gaussian.held_out_scores(folds), self._alpha, self.contamination
            )
            state["threshold"] = torch.tensor(threshold, dtype=torch.float64)
            self._drops_many = dropped > _MOST_DROPPED * self._alpha * len(folds) + 1
        self._store(dtype_for_scales(gaussian.scale.numpy(), dtype), **state, fitted=torch.tensor(True))

    def _joined(self, features: Tensor | np.ndarray | Iterable[Any]) -> Tensor:
        if isinstance(features, list | tuple) and features and not any(map(_holds_a_table, features)):
            features = np.asarray(features)
        parts = [torch.empty(0, self.n_features, dtype=torch.float32, device="cpu")]
        for batch in tensors_in(features):
            if not hasattr(batch, "shape"):
                raise TypeError(f"Expected features [n, F] or batches of them, got {type(batch).__name__}.")
            rows = batch.detach().cpu() if isinstance(batch, Tensor) else torch.from_numpy(np.array(batch))
            self._check_shape(rows)
            parts.append(rows if rows.is_floating_point() else rows.double())
        return torch.cat(parts)

    def _check_rows(self, rows: Tensor) -> None:
        least = 2 if self.shrinkage else self.n_features + 1
        if len(rows) < least:
            raise ValueError(
                f"{self.n_features} features need at least {least} rows to fit on, got {len(rows)}. Give "
                "more windows (a longer series or a smaller stride), fewer features, or shrinkage='auto'."
            )
        if not rows.isfinite().all():
            raise ValueError("The features hold NaN or infinity. Remove those rows before fitting.")

    def _warn_of_doubts(self, count: int) -> None:
        if not self.shrinkage and count < _ROWS_PER_FEATURE * self.n_features:
            warn_caller(
                f"A head of {self.n_features} features has fewer than {_ROWS_PER_FEATURE * self.n_features} "
                "rows, so new normal rows will score far above those, and hide small faults. Give "
                "shrinkage='auto', or more rows.",
                HeadWarning,
            )
        if self._drops_many:
            warn_caller(
                "Several times alpha of the training rows were taken for anomalies, and rows like them will "
                "alarm. If they are normal, as rare states or sparse features are, give contamination=0.",
                HeadWarning,
            )

    # Learning lazily.

    @torch.jit.unused
    def _state_for(self, features: Tensor, learns: bool) -> tuple[Tensor, Tensor]:
        if self.placement is None or self.recent is None:
            return self.mean, self.whitening
        self._check_shape(features)
        if not (self.training or is_transformed()) and self.fitted and self.recent.count:
            self._warn_of_doubts(int(self.recent.count))
        return self.placement.state_for(self, [features], learns)

    def _formula_state(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.whitening

    def _learn(self, batches: list[Batch], progress: float) -> float:
        assert self.recent is not None
        rows = _finite_rows(torch.cat([features for (features,) in batches]))
        if not len(rows):
            return progress
        if self.recent.add(rows):
            self._estimate_from(self.recent.filled())
        return self._progress_after_fit

    def _improvise(self, batch: Batch) -> None:
        rows = _finite_rows(batch[0])
        self._estimate_from(rows if len(rows) else rows.new_zeros(1, self.n_features))

    def _estimate_from(self, rows: Tensor) -> None:
        if len(rows) < _LEAST_LAZY_ROWS:
            self._store(rows.dtype, **rough_state(rows.double(), self._alpha), fitted=torch.tensor(True))
            return
        # The first few batches may be too few rows for any estimate without shrinkage.
        shrinkage = self.shrinkage or ("auto" if len(rows) <= 2 * self.n_features else 0.0)
        gaussian = fit_gaussian(rows.double(), self.contamination, shrinkage, self.min_std.cpu().double())
        folds = blocks(len(rows)) if self._alpha is None else blocks_with_repeats(gaussian.standard)
        self._adopt(gaussian, folds, rows.dtype)

    def _usual_memory(self) -> int:
        for_alpha = min(_MEMORY_ABOVE_THRESHOLD / (self._alpha or 1), _MOST_MEMORY_FOR_ALPHA)
        return max(_MEMORY, _MEMORY_PER_FEATURE * self.n_features, math.ceil(for_alpha))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # The state of a lazy head suits one that is not, and the other way round.
        if self.recent is None:
            for key in [key for key in state_dict if key.startswith(prefix + "recent.")]:
                del state_dict[key]
        elif prefix + "fitted" in state_dict:
            for key, value in self.recent.state_dict(prefix=prefix + "recent.").items():
                state_dict.setdefault(
                    key, torch.zeros_like(value, device=state_dict[prefix + "fitted"].device)
                )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, which autocast must not run in half precision."""
    if torch.jit.is_scripting():
        # TorchScript crashes if it is asked whether autocast is on.
        product = left @ right
        return product if product.dtype == left.dtype else (left.double() @ right.double()).to(left.dtype)
    if not left.is_meta and torch.is_autocast_enabled(left.device.type):
        with torch.autocast(left.device.type, enabled=False):
            return left @ right
    return left @ right


def _checked_shrinkage(shrinkage: Any) -> float | str:
    if shrinkage == "auto":
        return "auto"
    if isinstance(shrinkage, bool) or not isinstance(shrinkage, Real) or not 0 <= float(shrinkage) <= 1:
        raise ValueError(f"shrinkage must be 'auto' or a number from 0 to 1, got {shrinkage!r}.")
    return float(shrinkage)


def _holds_a_table(item: Any) -> bool:
    """Whether an item of a list is a batch, and not one row."""
    first = item[0] if isinstance(item, list | tuple) and item else item
    return getattr(first, "ndim", 0) >= 2


def _finite_rows(rows: Tensor) -> Tensor:
    """Under mixed precision a step may overflow, and is then skipped."""
    return rows[rows.isfinite().all(1)]


def _untouched_square(size: int) -> Tensor:
    """Zeros that take no memory until written, so that a head too wide for its data is refused cheaply."""
    return torch.as_tensor(np.zeros((size, size), np.float32), dtype=state_dtype())


def _like(features: Tensor, scores: Tensor, limit: float = 3.4e38) -> Tensor:
    """Finite scores in the dtype of the features, except half precision, which they would overflow."""
    return scores.clamp(max=limit).float() if features.dtype == torch.float32 else scores
