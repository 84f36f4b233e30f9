"""The view of how far each channel moves within a window, which correlation divides out."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch.nn._fitted import FittedModule

__all__ = ["SwingView"]

_LEAST_DEVIATION = 0.01  # Of a log swing, so about 1 %: a counter's or a sine's barely varies.
_STILL = 1e-6  # A variance this far below the usual counts as none, which keeps a frozen channel finite.
_STATE = ("median", "deviation", "least_variance", "usual_count")


class SwingView(FittedModule):
    """Score channels that move much more, or much less, than they usually do: `[B, W, D]` to `[B]`.

    A channel's swing is its standard deviation within the window. The score sums the squares of each log
    swing's distance from its training median, in robust deviations. It finds a smooth excursion of a sensor
    that wanders anyway, and a sensor that goes quiet. A channel counts for less across an unusual gap.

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
        return self._standard_swings(windows).square().sum(1)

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
        state = torch.tensor([_usual_swing(*column) for column in columns], dtype=torch.float64).T
        self._store(variances.dtype, **dict(zip(_STATE, state, strict=True)), fitted=torch.tensor(True))
        return self

    def _measure(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's variance in each window, and the number of values that it rests on, `[B, D]`."""
        if windows.dim() != 3 or windows.shape[1] != self.window or windows.shape[2] != self.n_channels:
            raise ValueError(
                f"Expected windows [B, {self.window}, {self.n_channels}], got {list(windows.shape)}."
            )
        windows = windows.to(torch.promote_types(windows.dtype, self.median.dtype))
        absent = ~torch.isfinite(windows)
        counts = (~absent).sum(1).to(windows.dtype)
        # Measured from a value of its own, a constant channel has no variance at all, even in float32.
        highest = windows.masked_fill(absent, -torch.inf).amax(1, keepdim=True)
        shifted = (windows - highest).masked_fill(absent, 0.0)
        centred = (shifted - (shifted.sum(1) / counts.clamp(min=1.0)).unsqueeze(1)).masked_fill(absent, 0.0)
        return (centred * centred).sum(1) / (counts - 1).clamp(min=1.0), counts

    def _standard_swings(self, windows: Tensor) -> Tensor:
        self._check_fitted()
        variances, counts = self._measure(windows)
        distances = (variances + self.least_variance).log() / 2 - self.median
        # A gap that hides part of a steady climb shrinks the swing in proportion, so allow for that much.
        allowance = (counts.clamp(min=1.0) / self.usual_count).log()
        deviations = (self.deviation * self.deviation + allowance * allowance).sqrt()
        return (distances / deviations).masked_fill(counts < 2, 0.0)


def _usual_swing(variances: np.ndarray, counts: np.ndarray) -> tuple[float, float, float, float]:
    """One channel's `_STATE`, from its windows."""
    if counts.max() < 2:
        return 0.0, np.inf, 1.0, 1.0  # A channel that was never seen must not alarm.
    usual_count = float(np.median(counts[counts >= 2]))
    variances = variances[counts >= max(2, usual_count / 2)]
    moving = variances[variances > 0]
    least = max(1e-36, _STILL * float(np.median(moving)) if len(moving) else 0.0)
    swings = np.log(variances + least) / 2
    low, median, high = np.quantile(swings, [0.1, 0.5, 0.9])
    # The middle eight tenths, as a Gaussian's deviation; but a valve that seldom moves has none.
    return median, max((high - low) / 2.563, swings.std() / 3, _LEAST_DEVIATION), least, usual_count
