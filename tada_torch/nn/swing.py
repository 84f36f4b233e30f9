"""The view of how far each channel moves within a window, which correlation divides out."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch.nn._fitted import FittedModule
from tada_torch.topology.graphs import is_complete, subtract_mean, subtract_own_value

__all__ = ["SwingView"]

_LEAST_DEVIATION = 0.01  # Of a log swing, so about 1 %: a counter's or a sine's barely varies.
_STILL = 1e-6  # A variance this far below the usual counts as none, which keeps a frozen channel finite.
_NEVER_MOVED = 1e-36
_STATE = ("median", "deviation", "least_variance", "usual_count")


class SwingView(FittedModule):
    """Score channels that move much more, or much less, than they usually do: `[B, W, D]` to `[B]`.

    A channel's swing is its standard deviation within the window, and `z` is the distance of its logarithm
    from the training median, in robust deviations. The score is `sqrt(sum(z ** 4))`, so that one channel
    stands out among hundreds. It finds a smooth excursion of a sensor that wanders anyway, and a sensor that
    goes quiet. A channel counts for less across a gap.

    >>> windows = torch.randn(200, 50, 3)
    >>> view = SwingView(50, 3).fit(windows)
    >>> bool(view(windows / 4).min() > view(windows).max())
    True
    """

    median: Tensor
    deviation: Tensor
    least_variance: Tensor
    usual_count: Tensor

    def __init__(self, window: int, n_channels: int) -> None:
        super().__init__()
        self.name = "swing"
        self.window = whole_number("window", window, 2)
        self.n_channels = whole_number("n_channels", n_channels)
        for name in _STATE:
            self.register_buffer(name, torch.ones(n_channels))

    def forward(self, windows: Tensor) -> Tensor:
        squares = self._standard_swings(windows).square()
        return (squares.square().sum(1) + 1e-30).sqrt()  # The root has no gradient at 0.

    @torch.jit.export
    def center_scores(self, windows: Tensor) -> Tensor:
        """`[B, 0]`: this view has no centres."""
        return self.median.new_zeros([windows.shape[0], 0])

    def channel_scores(self, windows: Tensor) -> Tensor:
        """How far each channel's swing is from the usual, either way, in deviations, `[B, D]`."""
        return self._standard_swings(windows).abs()

    def fit(self, windows: Tensor) -> Self:
        """Estimate from windows `[n, W, D]`."""
        return self._estimate(*self._measure(windows.detach().cpu()))

    def _estimate(self, variances: Tensor, counts: Tensor) -> Self:
        """`fit` on the result of `_measure`."""
        columns = zip(variances.T.double().numpy(), counts.T.double().numpy(), strict=True)
        tiny = torch.finfo(variances.dtype).tiny
        state = torch.tensor([_usual_swing(*column, tiny) for column in columns], dtype=torch.float64).T
        self._store(variances.dtype, **dict(zip(_STATE, state, strict=True)), fitted=torch.tensor(True))
        return self

    def _measure(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's variance in each window, and the number of values that it rests on, `[B, D]`."""
        if windows.dim() != 3 or windows.shape[1] != self.window or windows.shape[2] != self.n_channels:
            raise ValueError(
                f"Expected windows [B, {self.window}, {self.n_channels}], got {list(windows.shape)}."
            )
        windows = windows.to(torch.promote_types(windows.dtype, self.median.dtype))
        shifted, present = subtract_own_value(windows)
        centred = subtract_mean(shifted, present)
        counts = (
            torch.full_like(windows[:, 0], self.window)
            if present is None
            else present.sum(1).to(windows.dtype)
        )
        return (centred * centred).sum(1) / (counts - 1).clamp(min=1.0), counts

    def _standard_swings(self, windows: Tensor) -> Tensor:
        self._check_fitted()
        variances, counts = self._measure(windows)
        distances = (variances + self.least_variance).log() / 2 - self.median
        unit = self.deviation * self.deviation * (self.usual_count / counts.clamp(min=1.0)).clamp(min=1.0)
        if not is_complete(windows):
            # A gap changes the swing of a steady climb as it does that of the row numbers: allow for that.
            rows = torch.arange(self.window, dtype=unit.dtype, device=unit.device).unsqueeze(1)
            spans, _ = self._measure(torch.where(torch.isfinite(windows), rows, torch.nan))
            unit = unit + ((12 * spans.clamp(min=0.5) / (self.window * (self.window + 1))).log() / 2).square()
        return (distances / unit.sqrt()).masked_fill(counts < 2, 0.0)


def _usual_swing(variances: np.ndarray, counts: np.ndarray, tiny: float) -> tuple[float, float, float, float]:
    """One channel's `_STATE`, from its windows. No variance under `tiny` can be stored."""
    if counts.max() < 2:
        return 0.0, np.inf, 1.0, 1.0  # A channel that was never seen must not alarm.
    usual_count = float(np.median(counts[counts >= 2]))
    variances = variances[counts >= max(2, usual_count / 2)]
    moving = variances[variances > 0]
    least = max(tiny, _STILL * float(np.median(moving))) if len(moving) else _NEVER_MOVED
    if 0 < len(moving) < len(variances):
        least = max(least, moving.min())  # For a coarse sensor, standing still is one step from moving.
    swings = np.log(variances + least) / 2
    low, median, high = np.quantile(swings, [0.1, 0.5, 0.9])
    deviation = max((high - low) / 2.563, _LEAST_DEVIATION)  # The middle eight tenths, as a Gaussian's.
    if 0 < len(moving) < len(variances) / 2:
        # A valve is mostly still, and the moves that it made in training are normal.
        deviation = max(deviation, np.quantile(swings[variances > 0], 0.9) - median)
    return median, deviation, least, usual_count
