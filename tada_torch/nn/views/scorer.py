"""The whole fitted pipeline as one module: raw windows to scores and alarms."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch._compat.modules import ScorerUpgrade
from tada_torch.nn._fitted import sparing_buffers
from tada_torch.nn.checks import PlainChecks
from tada_torch.nn.views import abilities
from tada_torch.nn.views.base import View, in_dtype_of
from tada_torch.nn.views.either import original
from tada_torch.nn.views.fusion import implied_fusion
from tada_torch.nn.views.running import Running
from tada_torch.topology.windows import default_stride

__all__ = ["Scorer"]

# A view with a limit of its own has this `z` there, so that it adds next to nothing at `z = 0`. Stored models
# rely on it.
_OWN_MARGIN = 3.0


class Scorer(ScorerUpgrade, nn.Module):
    """Raw windows `[B, window, D]` to scores `[B]`, higher meaning more anomalous.

    With one view the score is that view's. With several it is the sum of `weight * softplus(z - margin)`,
    where `z` is a view's score, or its logarithm, in standard deviations of its normal scores (see
    docs/recipes.md). A view with a shorter window sees the last rows. One of the `checks` that fires lifts
    the score to its strength times the threshold. A window with a row that is not `running` scores 0.
    Work is done in the precision of the fitted state, and scores are float32 only for float32 windows.

    >>> from tada_torch import TadaDetector
    >>> scorer = TadaDetector(window=20).fit(torch.randn(500, 4)).scorer_
    >>> scorer(torch.randn(3, 20, 4)).shape
    torch.Size([3])
    """

    offsets: Tensor  # the middle of each view's transformed normal scores
    scales: Tensor  # and their deviation
    threshold: Tensor
    channels: list[str]
    weights: list[float]
    margins: list[float]  # beside that of the fusion

    def __init__(
        self,
        views: Sequence[View],
        channels: Sequence[str],
        stride: int | None = None,
        weights: Sequence[float] | None = None,
        checks: PlainChecks | None = None,
        running: Running | None = None,
    ) -> None:
        super().__init__()
        if not views:
            raise ValueError("A Scorer needs at least one view.")
        self.views: Any = nn.ModuleList(views)
        self.n_views = len(views)
        self.weights = [1.0] * len(views) if weights is None else [float(weight) for weight in weights]
        if len(self.weights) != len(views):
            raise ValueError(f"Give one weight for each of the {len(views)} views, got {len(self.weights)}.")
        self.margins = [_OWN_MARGIN * bool(abilities.Traits.of(original(view)).own_limit) for view in views]
        self.fusion = implied_fusion(views)
        self.checks, self.running = checks, running
        self.channels = [str(name) for name in channels]
        self.n_channels = len(self.channels)
        self.window = max(view.window for view in views)
        shortest = min(view.window for view in views)
        self.stride = default_stride(shortest) if stride is None else whole_number("stride", stride)
        self.register_buffer("offsets", torch.zeros(len(views), dtype=torch.float64))
        self.register_buffer("scales", torch.ones(len(views), dtype=torch.float64))
        self.register_buffer("threshold", torch.tensor(math.nan, dtype=torch.float64))

    def forward(self, windows: Tensor) -> Tensor:
        return in_dtype_of(windows, self._scores(windows))

    @torch.jit.export
    def alarm(self, windows: Tensor) -> Tensor:
        """Whether each window's score is above the threshold, `[B]`."""
        if bool(self.threshold.isnan()):
            raise RuntimeError("This Scorer has no threshold. Take one from a fitted TadaDetector.")
        return self._scores(windows) > self.threshold

    @torch.jit.export
    def center_scores(self, windows: Tensor) -> Tensor:
        """`|v_i - mean_i| / sqrt(cov_ii)` for every ATOL centre of every view, `[B, centres]`."""
        values = self._checked(windows)
        scores = [values.new_zeros([values.shape[0], 0])]
        for view in self.views:
            if hasattr(view, "center_scores"):
                scores.append(view.center_scores(values[:, self.window - view.window :]).to(values.dtype))
        return in_dtype_of(windows, torch.cat(scores, dim=1))

    def each_view(self) -> list[View]:
        return list(self.views)

    def with_views(self, views: Sequence[View]) -> "Scorer":
        """A scorer like this one for other views, not yet calibrated. A further view has the weight 1."""
        weights = (self.weights + [1.0] * len(views))[: len(views)]
        return Scorer(views, self.channels, self.stride, weights, self.checks, self.running)

    def contribution(self, index: int, scores: Tensor) -> Tensor:
        """What the scores of view `index` add to the total."""
        return self.weighted(index, self.standardised(index, scores))

    def standardised(self, index: int, scores: Tensor) -> Tensor:
        """The first half of `contribution`: `z`."""
        if self.n_views == 1:
            return scores
        return (self.fusion.transform(index, scores) - self.offsets[index]) / self.scales[index]

    def weighted(self, index: int, z: Tensor) -> Tensor:
        """The second half: `weight * softplus(z - margin)`."""
        if self.n_views == 1:
            return z
        return self.weights[index] * self.fusion.softplus(z - self.margins[index])

    def usual_score(self, index: int) -> float:
        """The middle of a view's normal scores."""
        return self.score_at(index, 0.0)

    def score_at(self, index: int, z: float) -> float:
        """The score of a view that is `z` deviations above that middle."""
        return self.fusion.invert(index, float(self.offsets[index]) + z * float(self.scales[index]))

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        """Rows `[L, D]` as the views take them."""
        return rows if self.checks is None else self.checks.unwrapped_rows(rows)

    def quick(self) -> Callable[[np.ndarray], float] | None:
        """The score of one window `[W, D]` with nothing missing, in NumPy, if every view offers that."""
        views = [quick for view in self.each_view() if (quick := abilities.quick(view))]
        if len(views) < self.n_views or self.checks is not None:
            return None
        if self.n_views == 1:
            return lambda rows: views[0](rows, {})
        fuse = self.quick_fusion()

        def score(rows: np.ndarray) -> float:
            shared: dict = {}
            return float(fuse(np.array([view(rows, shared) for view in views])))

        return score

    def quick_fusion(self) -> Callable[[np.ndarray], np.ndarray]:
        """From the views' scores `[..., V]` to the total, in NumPy."""
        if self.n_views == 1:
            return lambda scores: scores[..., 0]
        transform, margin = self.fusion.quick_transform(), self.fusion.margin + np.array(self.margins)
        offsets, scales, weights = (
            self.offsets.cpu().numpy(),
            self.scales.cpu().numpy(),
            np.array(self.weights),
        )

        def fuse(scores: np.ndarray) -> np.ndarray:
            z = (transform(scores) - offsets) / scales
            return np.logaddexp(0, z - margin) @ weights

        return fuse

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(sparing_buffers(self, fn), recurse)

    def _scores(self, windows: Tensor) -> Tensor:
        values = self._checked(windows)
        total = values.new_zeros([values.shape[0]])
        for index, view in enumerate(self.views):
            total = total + self.contribution(index, view(values[:, self.window - view.window :]))
        if self.checks is not None:
            strengths = self.checks(values, self.stride)
            total = torch.where(strengths > 1, torch.maximum(total, self.threshold * strengths), total)
        if self.running is not None:
            total = total.masked_fill(self.running(values).any(1), 0.0)
        return total

    def _checked(self, windows: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            windows = torch.as_tensor(windows)
        if windows.dim() != 3 or windows.shape[1] != self.window or windows.shape[2] != self.n_channels:
            raise ValueError(
                f"Expected windows of shape [B, {self.window}, {self.n_channels}] (batch, rows, channels), "
                f"got {list(windows.shape)}. Use windows[None] for one window."
            )
        values = windows.to(self.scales.dtype)
        if self.checks is not None:
            values = self.checks.unwrapped(values)
        return values
