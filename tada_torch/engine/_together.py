"""The views of `auto`, all at once. One window is so small that the number of operations sets its cost.

`ForecastView.summarise` and `TreeView.summarise` have the same steps. In turn they take far longer.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tada_torch.nn import ForecastView
from tada_torch.nn.views.forecaster import Forecaster
from tada_torch.nn.views.pairs import LEAST_VARIANCE, MOST_CORRELATION
from tada_torch.nn.views.tree import TreeView
from tada_torch.topology.spanning import merging_edges


def count_together(views: list[Any]) -> int:
    """How many of the first are forecast views and then tree views, unchanged and with one forecast."""
    kinds = [type(view) for view in views]
    n_forecasts, n_trees = kinds.count(ForecastView), kinds.count(TreeView)
    count = n_forecasts + n_trees
    if not n_forecasts or kinds[:count] != [ForecastView] * n_forecasts + [TreeView] * n_trees:
        return 0
    return count if len({(view.forecaster.key(), view.coupled) for view in views[:count]}) == 1 else 0


class Together(nn.Module):
    """The latest rows to scores `[1, V]` and blame `[1, V, D]`. They are NaN and 0 until a view is full."""

    def __init__(self, views: list[Any]) -> None:
        super().__init__()
        forecasts = [view for view in views if isinstance(view, ForecastView)]
        forecaster, self.n_forecasts = views[0].forecaster, len(forecasts)
        self.signals, self.whitening = _Signals(forecaster), forecaster.whitening.double()
        self.usual, self.spread = _stacked(forecasts, "usual"), _stacked(forecasts, "spread")
        self.trees = _Trees(views[len(forecasts) :]) if len(views) > len(forecasts) else None

        self.window = max(view.window for view in views)
        self.lengths = torch.tensor([[view.length] for view in views])
        # A product with this sums the last rows for every view.
        self.in_window = (torch.arange(int(self.lengths.max()), 0, -1) <= self.lengths).double()
        self.least_counts = (0.5 * self.lengths * forecaster.rate.double()).clamp(min=1.0)
        self.powers = torch.tensor([[2.0**view.squarings] for view in views]).double()
        self.roots = 1 / self.powers[:, 0]

    def forward(self, rows: Tensor, ends: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        values, residuals, present = self.signals(rows[-min(int(seen), self.window) :])
        length = residuals.shape[0]
        in_window = self.in_window[:, -length:]
        counts = self.lengths if present is None else in_window.mm(present)
        unknown = counts < self.least_counts

        whitened = residuals.mm(self.whitening) if self.whitening.numel() > 0 else residuals
        squares = whitened * whitened
        means = in_window.mm(squares if present is None else squares * present) / counts
        root_means = means.sqrt().masked_fill_(unknown, math.nan)[: self.n_forecasts]
        blames = ((root_means - self.usual) / self.spread).nan_to_num().abs()
        if self.trees is not None:
            blames = torch.cat([blames, self.trees(values, residuals, unknown[self.n_forecasts :])])

        scores = blames.pow(self.powers).mean(1).clamp(min=1e-30).pow(self.roots)
        if length < self.in_window.shape[1]:
            is_short = self.lengths > length
            scores, blames = scores.masked_fill(is_short[:, 0], math.nan), blames.masked_fill(is_short, 0.0)
        return scores.unsqueeze(0), blames.unsqueeze(0)


class _Signals(nn.Module):
    """Rows `[L, D]` to the forecast's values and residuals, and which are present unless all are."""

    def __init__(self, forecaster: Forecaster) -> None:
        super().__init__()
        self.forecaster, self.lags = forecaster, forecaster.lags
        self.is_plain = bool(forecaster.cross_weights.numel() and forecaster.deviation.isfinite().all())
        self.mean, self.deviation, self.scale = forecaster.mean, forecaster.deviation, forecaster.scale
        self.floor, self.cap = -forecaster.cap.double(), forecaster.cap.double()
        self.own_weights = list(forecaster.own_weights.double())
        self.cross_weights = forecaster.cross_weights.double()

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        if not (self.is_plain and math.isfinite(float(rows.sum()))):
            signals = self.forecaster(rows.unsqueeze(0))
            return signals.values[0], signals.residuals[0], signals.present[0].double()
        standard = ((rows - self.mean) / self.deviation).clamp(self.floor, self.cap)
        values = standard[self.lags :]
        errors = torch.addmm(values, standard[self.lags - 1 : -1], self.cross_weights, alpha=-1)
        for index, weights in enumerate(self.own_weights):
            errors.addcmul_(standard[self.lags - 1 - index : -1 - index], weights, value=-1)
        return values, errors / self.scale, None


class _Trees(nn.Module):
    """The forecast's signals `[L, D]`, and the channels `[T, D]` with too few readings, to blame `[T, D]`."""

    def __init__(self, views: list[TreeView]) -> None:
        super().__init__()
        self.lengths = [view.length for view in views]
        self.of_residuals = [view.signal == "residuals" for view in views]
        self.least_squares = LEAST_VARIANCE * torch.tensor(self.lengths, dtype=torch.float64).unsqueeze(1)
        self.limit, self.power = MOST_CORRELATION, 2.0**TreeView.squarings
        self.usual, self.spread = _stacked(views, "usual").atanh(), _stacked(views, "spread")

    def forward(self, values: Tensor, residuals: Tensor, unknown: Tensor) -> Tensor:
        each: list[Tensor] = []
        for index, length in enumerate(self.lengths):
            signal = (residuals if self.of_residuals[index] else values)[-length:]
            centred = signal - signal.sum(0) / signal.shape[0]
            each.append(centred.t().mm(centred))
        products, size = torch.stack(each), values.shape[1]
        scales = (products.diagonal(0, 1, 2) + self.least_squares).rsqrt()
        now = (products * scales.unsqueeze(1) * scales.unsqueeze(2)).clamp(-self.limit, self.limit)
        moved = now.atanh() - self.usual
        moved.masked_fill_(unknown.unsqueeze(1) | unknown.unsqueeze(2), 0.0)

        edges = merging_edges(-(moved.sinh() / self.spread).abs())
        powers = (moved / self.spread).flatten(1).gather(1, edges).pow(self.power)
        totals = (
            torch.zeros_like(scales)
            .scatter_add_(1, edges // size, powers)
            .scatter_add_(1, edges % size, powers)
        )
        return (totals / 2).clamp(min=1e-30).pow(1 / self.power)


def _stacked(views: list[Any], name: str) -> Tensor:
    return torch.stack([getattr(view, name).double() for view in views])
