"""The view of what a forecast misses, and the base of views that judge many such features one by one."""

import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch.nn.views import _quick
from tada_torch.nn.views.base import Quick, View
from tada_torch.nn.views.forecaster import LAGS, Forecaster, Signals
from tada_torch.nn.views.layout import Layout, Stretch
from tada_torch.nn.views.sums import window_sums
from tada_torch.topology.graphs import is_complete

__all__ = ["ForecastView"]


class ResidualView(View):
    """Features of the forecast's signals, each measured in its own training deviations. NaN is unknown."""

    cross_fitted = True
    history = LAGS
    logarithmic = True
    # Real processes drift, so a block is more like its neighbours than new data will be.
    n_folds, fold_margin = 5, 0.05

    usual: Tensor
    spread: Tensor

    def __init__(self, name: str, window: int, n_channels: int, n_features: int) -> None:
        super().__init__(name, whole_number(f"The window of the {name} view", window, LAGS + 2))
        self.n_channels, self.length = whole_number("n_channels", n_channels), window - LAGS
        self.forecaster = Forecaster(n_channels)
        self.register_buffer("usual", torch.zeros(n_features))
        self.register_buffer("spread", torch.ones(n_features))

    def prepare(self, layout: Layout) -> None:
        self.forecaster.prepare(layout)

    def usual_values(self) -> Tensor:
        return self.forecaster.mean

    def _learn_features(self, summaries: Tensor, least: float, trims: int = 0) -> None:
        """`least` over the root of the window is about the deviation that chance alone would give."""
        known = summaries.isfinite()
        values, counts = summaries.nan_to_num(), known.sum(0)
        kept, holes = values, not bool(known.all())
        for trim in range(trims + 1):
            usual = kept.sum(0) / counts
            centred = (kept - usual) * known if holes else kept - usual
            spread = (centred.square_().sum(0) / counts).sqrt() * (1.04 if trim else 1.0)
            if trim < trims:
                # Pull the far ones in, so that a fault in the training data does not become the usual.
                kept = values.clamp(usual - 2 * spread, usual + 2 * spread)
                kept = kept * known if holes else kept
        spread = (spread.square() + least**2 / self.length).sqrt()
        self.store(usual=usual.nan_to_num(), spread=spread.nan_to_num(torch.inf))

    def _deviations(self, summaries: Tensor) -> Tensor:
        return ((summaries - self.usual) / self.spread).nan_to_num(0.0)

    def _signals(self, windows: Tensor) -> Signals:
        if windows.shape[1] != self.window:
            raise ValueError(
                f"Expected windows [B, {self.window}, {self.n_channels}], got {list(windows.shape)}."
            )
        return self.forecaster(windows)

    def _counts(self, present: Tensor, stretch: Stretch) -> Tensor:
        if bool(present.all()):
            return torch.full((stretch.count, self.n_channels), float(self.length), dtype=torch.float64)
        return window_sums(present.double(), self.length, stretch.stride, stretch.count)

    def _too_few(self, counts: Tensor) -> Tensor:
        """Whether a channel has under half of its usual readings in a window."""
        return (counts == 0) | (counts < 0.5 * self.length * self.forecaster.rate)


class ForecastView(ResidualView):
    """Score channels that are harder, or easier, to forecast than usual: `[B, W, D]` to `[B]`.

    Each row is forecast from the four before it. The errors are whitened, so a channel that leaves its
    neighbours stands out even within its usual range. A channel's feature is the root mean square of its
    errors, `z` is that in training deviations, and the score is `mean(z ** 4) ** (1 / 4)`.

    >>> windows = torch.randn(200, 32, 3)
    >>> view = ForecastView(32, 3).fit(windows)
    >>> bool(view(windows + 5).min() > view(windows).max())
    True
    """

    def __init__(self, window: int, n_channels: int) -> None:
        super().__init__("forecast", window, n_channels, n_channels)

    def summarise(self, windows: Tensor) -> Tensor:
        signals = self._signals(windows)
        return self._root_means(self._squares(signals).sum(1), signals.present.to(windows.dtype).sum(1))

    def summarise_stretch(self, stretch: Stretch) -> Tensor:
        signals = self.forecaster.of_stretch(stretch)
        squares = stretch.once(("squares", self.forecaster.key()), lambda: self._squares(signals))
        sums = window_sums(squares, self.length, stretch.stride, stretch.count)
        return self._root_means(sums, self._counts(signals.present, stretch))

    def estimate(self, summaries: Tensor) -> None:
        self._learn_features(summaries, 0.35)
        # One reading of a slow sensor fills the windows of all scales, and would be counted by each of them.
        self.store(spread=self.spread * (1 + self.forecaster.slow_channels()))

    def score(self, summaries: Tensor) -> Tensor:
        return self._deviations(summaries).square().square().mean(1).clamp(min=1e-30).sqrt().sqrt()

    def blame(self, summaries: Tensor) -> Tensor:
        return self._deviations(summaries).abs()

    def direct_blame(self, rows: Tensor) -> Tensor | None:
        # Whitening passes a fault on to the channel's neighbours. Its own forecast does not.
        surprises = self.forecaster.surprises(rows[None])
        return surprises if surprises.max() > max(1.5, 1 + 3 / max(1, len(rows) - LAGS) ** 0.5) else None

    def quick(self) -> Quick | None:
        return _quick.forecast(self) if is_complete(self.forecaster.deviation) else None

    def _squares(self, signals: Signals) -> Tensor:
        whitened = signals.residuals @ self.forecaster.whitening.to(signals.residuals.dtype)
        return (whitened * whitened).masked_fill(~signals.present, 0.0)

    def _root_means(self, sums: Tensor, counts: Tensor) -> Tensor:
        roots = (sums / counts.clamp(min=1.0)).clamp(min=1e-30).sqrt()
        return roots.masked_fill(self._too_few(counts), torch.nan)
