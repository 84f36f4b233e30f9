"""The view of what a forecast misses, and the base of views that judge many such features one by one."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch._compat.modules import ResidualViewUpgrade
from tada_torch.nn._fitted import as_arrays
from tada_torch.nn.views.abilities import Quick, QuickBlame
from tada_torch.nn.views.base import View
from tada_torch.nn.views.forecaster import LAGS, Forecaster, Signals
from tada_torch.nn.views.layout import Layout, Stretch
from tada_torch.nn.views.sums import window_sums
from tada_torch.topology.graphs import is_complete

__all__ = ["ForecastView"]

# Winsorising pulls features in to this many deviations, which shrinks a Gaussian's by this factor.
_WINSOR_LIMIT, _WINSOR_CORRECTION = 2, 1.04
# About half the deviation that chance gives the root mean square of one row.
_LEAST_SPREAD = 0.35
# The score is a power mean of the channels' deviations, with the exponent 2 ** this.
_SQUARINGS = 2


class ResidualView(ResidualViewUpgrade, View):
    """Features of the forecast's signals, each measured in its own training deviations. NaN is unknown."""

    cross_fitted = True
    history = LAGS
    logarithmic = True
    standard_units = True
    # Real processes drift, so a block is more like its neighbours than new data will be.
    n_folds, fold_margin = 5, 0.05

    inputs: list[int]
    usual: Tensor
    spread: Tensor

    def __init__(
        self,
        name: str,
        window: int,
        n_channels: int,
        n_features: int,
        coupled: bool = True,
        inputs: Sequence[int] = (),
    ) -> None:
        super().__init__(name, whole_number(f"The window of the {name} view", window, LAGS + 2))
        self.n_channels, self.length = whole_number("n_channels", n_channels), window - LAGS
        self.forecaster = Forecaster(n_channels, coupled, inputs)
        self.coupled, self.inputs = bool(coupled), self.forecaster.inputs
        self.register_buffer("usual", torch.zeros(n_features))
        self.register_buffer("spread", torch.ones(n_features))

    def become_further_state(self) -> None:
        self.forecaster.keeps_counters = True

    def prepare(self, layout: Layout) -> None:
        self.forecaster.prepare(layout)

    def usual_values(self) -> Tensor:
        return self.forecaster.mean

    def _learn_features(self, summaries: Tensor, least_spread: float, winsorisings: int = 0) -> None:
        """Each feature's mean and deviation. The deviation has a floor of `least_spread / sqrt(rows)`."""
        usual, spread = winsorised_moments(summaries.nan_to_num(), summaries.isfinite(), winsorisings)
        spread = (spread.square() + least_spread**2 / self.length).sqrt()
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
    errors, `z` is that in training deviations, and the score is `mean(z ** 4) ** (1 / 4)`. Without
    `coupled`, each channel is forecast and judged alone, which thousands of channels need. The channels that
    `inputs` number explain the others, and are not judged.

    >>> windows = torch.randn(200, 32, 3)
    >>> view = ForecastView(32, 3).fit(windows)
    >>> bool(view(windows + 5).min() > view(windows).max())
    True
    """

    squarings = _SQUARINGS

    def __init__(
        self, window: int, n_channels: int, coupled: bool = True, inputs: Sequence[int] = ()
    ) -> None:
        super().__init__("forecast", window, n_channels, n_channels, coupled, inputs)

    def summarise(self, windows: Tensor) -> Tensor:
        signals = self._signals(windows)
        return self._root_means(self._squares(signals).sum(1), signals.present.to(windows.dtype).sum(1))

    def summarise_stretch(self, stretch: Stretch) -> Tensor:
        signals = self.forecaster.of_stretch(stretch)
        squares = stretch.once(("squares", self.forecaster.key()), lambda: self._squares(signals))
        sums = window_sums(squares, self.length, stretch.stride, stretch.count)
        return self._root_means(sums, self._counts(signals.present, stretch))

    def estimate(self, summaries: Tensor) -> None:
        self._learn_features(summaries, _LEAST_SPREAD)
        # A slow sensor holds one reading through windows of every size, so each size would count it again.
        self.store(spread=self.spread * (1 + self.forecaster.slow_channels()))
        self.spread[self.inputs] = torch.inf

    def score(self, summaries: Tensor) -> Tensor:
        return _forecast_score(self._deviations(summaries))

    def blame(self, summaries: Tensor) -> Tensor:
        return self._deviations(summaries).abs()

    def direct_blame(self, rows: Tensor) -> Tensor | None:
        # Whitening passes a fault on to the channel's neighbours. Its own forecast does not.
        surprises = self.forecaster.surprises(rows[None])
        surprises[self.inputs] = 0
        beyond_chance = max(1.5, 1 + 3 / max(1, len(rows) - LAGS) ** 0.5)
        return surprises if surprises.max() > beyond_chance else None

    def quick(self) -> Quick | None:
        blame = ForecastView.quick_blame(self)
        return (
            None if blame is None else lambda rows, shared: quick_power_mean(blame(rows, shared), _SQUARINGS)
        )

    def quick_blame(self) -> QuickBlame | None:
        if not (self.coupled and is_complete(self.forecaster.deviation)):
            return None
        signals, length = self.forecaster.quick(), self.length
        whitening, usual, spread = as_arrays(self.forecaster.whitening, self.usual, self.spread)

        def blame(rows: np.ndarray, shared: dict) -> np.ndarray:
            _, residuals = signals(rows, shared)
            whitened = residuals[-length:] @ whitening
            features = np.sqrt(np.einsum("ij,ij->j", whitened, whitened) / length)
            return np.abs(features - usual) / spread

        return blame

    def _squares(self, signals: Signals) -> Tensor:
        whitened = signals.residuals
        if self.coupled:
            whitened = whitened @ self.forecaster.whitening.to(whitened.dtype)
        return (whitened * whitened).masked_fill(~signals.present, 0.0)

    def _root_means(self, sums: Tensor, counts: Tensor) -> Tensor:
        roots = (sums / counts.clamp(min=1.0)).clamp(min=1e-30).sqrt()
        return roots.masked_fill(self._too_few(counts), torch.nan)


def power_mean(z: Tensor, squarings: int) -> Tensor:
    """`mean(z ** p) ** (1 / p)` of each row, for `p = 2 ** squarings`, since squaring is fast."""
    for _ in range(squarings):
        z = z.square()
    mean = z.mean(1).clamp(min=1e-30)  # The root has no gradient at 0.
    for _ in range(squarings):
        mean = mean.sqrt()
    return mean


def quick_power_mean(z: np.ndarray, squarings: int) -> float:
    for _ in range(squarings - 1):
        z = z * z
    return float(z @ z / len(z)) ** 0.5**squarings


def _forecast_score(z: Tensor, squarings: int = _SQUARINGS) -> Tensor:
    # The constant comes as a default, since TorchScript cannot read a module's variables.
    return power_mean(z, squarings)


def winsorised_moments(values: Tensor, known: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """Winsorising (Huber, 1964, proposal 2) keeps a fault in the training data from becoming the usual."""
    usual, spread = _moments(values, known)
    for _ in range(rounds):
        pulled_in = values.clamp(usual - _WINSOR_LIMIT * spread, usual + _WINSOR_LIMIT * spread)
        usual, spread = _moments(pulled_in, known)
        spread = spread * _WINSOR_CORRECTION
    return usual, spread


def _moments(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of the known values in each column."""
    counts, has_holes = known.sum(0), not bool(known.all())
    mean = (values * known if has_holes else values).sum(0) / counts
    centred = (values - mean) * known if has_holes else values - mean
    return mean, (centred.square_().sum(0) / counts).sqrt()
