"""The view of the pairs that persistence chooses: the edges at which H0 classes die."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from tada_torch._checks import one_of
from tada_torch.nn.views.abilities import QuickBlame
from tada_torch.nn.views.base import Edges, Evidence
from tada_torch.nn.views.forecast import ResidualView, power_mean, winsorised_moments
from tada_torch.nn.views.forecaster import Signals
from tada_torch.nn.views.layout import Layout, Stretch, spread_evenly
from tada_torch.nn.views.pairs import (
    LEAST_SPREAD,
    LEAST_VARIANCE,
    MOST_CORRELATION,
    SIGNALS,
    WINSORISINGS,
    fisher,
)
from tada_torch.topology.graphs import is_complete
from tada_torch.topology.spanning import merging_edges

# Up to this many channels, overlapping windows share their sums. Beyond, those would take too much memory.
_MOST_SHARING = 512
# The training windows that each pair is measured in: as many as this many rows hold, within these bounds.
_SAMPLED_ROWS, _LEAST_WINDOWS, _MOST_WINDOWS = 12_000, 8, 192
# Pairs are measured in pieces of about this many values, to bound the memory.
_PIECE_VALUES = 1 << 21
# The spread of a pair that is not judged.
_UNWATCHED = 1e30
# The score is a power mean with the exponent 2 ** this, so that one edge stands out among thousands.
_SQUARINGS = 3


class TreeView(ResidualView):
    """Score the pairs that H0 persistence picks from the graph of changes: `[B, W, D]` to `[B]`.

    A pair's `z` is the change of its Fisher transform in training deviations, and its edge is the shorter
    the greater `|z|` is. H0 classes then die at the `D - 1` edges of the spanning tree of the greatest
    changes, which holds each channel's greatest. The score is about `mean(z ** 8) ** (1 / 8)` over those,
    and a summary holds each channel's share of it.

    A tree of the correlations themselves would miss a new link that is weaker than the usual ones round it.
    """

    least_readings = 3
    squarings = _SQUARINGS
    # All is learned by `prepare`, which each fold therefore runs again.
    most_summaries = 0

    usual: Tensor  # [D, D] correlations
    spread: Tensor  # of their Fisher transforms

    def __init__(
        self,
        window: int,
        n_channels: int,
        signal: str = "residuals",
        coupled: bool = True,
        inputs: Sequence[int] = (),
    ) -> None:
        super().__init__("pairs", window, n_channels, 0, coupled, inputs)
        self.signal = one_of("signal", signal, SIGNALS)
        self.least_variance, self.limit = LEAST_VARIANCE, MOST_CORRELATION
        # About the median of the greatest |z| among a channel's pairs.
        self.chance_blame = float(ndtri(1 - 0.25 / max(1, n_channels - 1)))
        self.usual, self.spread = torch.from_numpy(np.zeros((2, n_channels, n_channels), np.float32))

    def prepare(self, layout: Layout) -> None:
        super().prepare(layout)
        self.re_prepare(layout)

    def re_prepare(self, layout: Layout) -> None:
        """Each pair's usual correlation, and the deviation of its transform."""
        layout = replace(layout, series=[rows for rows in layout.series if len(rows) >= self.window])
        if not layout.series:  # A fold of very short data. The fit on all of it stands in.
            return
        wanted = min(_SAMPLED_ROWS // self.window, int(4 * layout.independent), _MOST_WINDOWS)
        signals = self._signals(
            layout.take(spread_evenly(np.arange(layout.count), max(wanted, _LEAST_WINDOWS)))
        )
        units = self._units(signals).float()
        known = ~self._too_few(signals.present.sum(1))
        # Float32 and a few rows at a time, since these grow with the square of the channels.
        usual, spread = torch.empty(2, self.n_channels, self.n_channels, dtype=torch.float32)
        step, has_holes = max(1, _PIECE_VALUES // (len(units) * self.n_channels)), not bool(known.all())
        for first in range(0, self.n_channels, step):
            rows, later = slice(first, first + step), slice(first, None)
            features = fisher(units[:, :, rows].mT @ units[:, :, later])
            is_known = known[:, rows, None] & known[:, None, later] if has_holes else known[:, :1, None]
            moments = winsorised_moments(features, is_known, WINSORISINGS[self.signal])
            for matrix, part in zip((usual, spread), moments, strict=True):
                matrix[rows, later], matrix[later, rows] = part, part.T
        self.usual = usual.nan_to_num_().tanh_()
        self.spread = spread.square_().add_(LEAST_SPREAD**2 / self.length).sqrt_().nan_to_num_(_UNWATCHED)
        self.spread[self.inputs] = self.spread[:, self.inputs] = _UNWATCHED

    def summarise(self, windows: Tensor) -> Tensor:
        signals = self._signals(windows)
        units = self._units(signals)
        unknown = self._too_few(signals.present.to(windows.dtype).sum(1))
        now = (units.transpose(1, 2) @ units).clamp(-self.limit, self.limit)
        usual, spread = self.usual.to(now.dtype), self.spread.to(now.dtype)
        # The squared sinh of the transform's change: about z ** 2, with no logarithm for every pair.
        changes = (now - usual).square() / ((1 - now.square()) * (1 - usual.square()) * spread.square())
        is_unknown = unknown.unsqueeze(1) | unknown.unsqueeze(2)
        lengths = (1 / (1 + changes)).masked_fill(is_unknown, 2.0)
        edges = merging_edges(torch.minimum(lengths, lengths.transpose(1, 2)))
        moved = fisher(now.flatten(1).gather(1, edges)) - fisher(usual.flatten()[edges])
        z = moved / spread.flatten()[edges]
        one, other = edges // self.n_channels, edges % self.n_channels
        # An exported tree may be padded with edges from channel 0 to itself.
        is_void = unknown.gather(1, one) | unknown.gather(1, other) | (one == other)
        powers = z.square().square().square().masked_fill(is_void, 0.0)
        totals = torch.zeros_like(now[:, 0]).scatter_add(1, one, powers).scatter_add(1, other, powers)
        return (totals / 2).clamp(min=1e-30).sqrt().sqrt().sqrt()

    def summarise_stretch(self, stretch: Stretch) -> Tensor:
        from tada_torch.nn.views._correlations import window_correlations
        from tada_torch.nn.views._trees import tree_powers_of_pairs

        signals = self.forecaster.of_stretch(stretch)
        values, size = self._chosen(signals).numpy(), self.n_channels
        known = ~self._too_few(self._counts(signals.present, stretch)).numpy()
        if size > _MOST_SHARING:
            windows = (values[index * stretch.stride :][: self.length] for index in range(stretch.count))
            return torch.from_numpy(np.stack(list(map(self._blame_of_rows, windows, known))))
        n_pairs, powers = size * (size - 1) // 2, np.zeros((stretch.count, size))
        pairs = window_correlations(
            values, self.length, stretch.stride, stretch.count, n_pairs, self.least_variance, self.limit
        )
        tree_powers_of_pairs(pairs, known, *self._arrays(), powers)
        return torch.from_numpy(_blame(powers))

    def estimate(self, summaries: Tensor) -> None:
        pass

    def score(self, summaries: Tensor, squarings: int = _SQUARINGS) -> Tensor:
        return power_mean(summaries, squarings)

    def blame(self, summaries: Tensor) -> Tensor:
        return summaries

    def evidence(self, windows: Tensor, baseline: dict[str, Tensor]) -> Evidence:
        blame = self.summarise(windows).mean(0).numpy()
        if self.n_channels > _MOST_SHARING:
            return Evidence(blame)
        units = self._units(self._signals(windows))
        now = fisher(units.mT @ units).mean(0)
        scores = ((now - fisher(self.usual)) / self.spread).abs().fill_diagonal_(0)
        return Evidence(
            blame, Edges(*(part.double().numpy() for part in (1 - self.usual, 1 - now.tanh(), scores)))
        )

    def quick_blame(self) -> QuickBlame | None:
        if not is_complete(self.forecaster.deviation):
            return None
        signals, uses_residuals = self.forecaster.quick(), self.signal == "residuals"
        known = np.ones(self.n_channels, dtype=bool)

        def blame(rows: np.ndarray, shared: dict) -> np.ndarray:
            values, residuals = signals(rows, shared)
            return self._blame_of_rows((residuals if uses_residuals else values)[-self.length :], known)

        return blame

    def _chosen(self, signals: Signals) -> Tensor:
        return signals.residuals if self.signal == "residuals" else signals.values

    def _units(self, signals: Signals) -> Tensor:
        values = self._chosen(signals)
        centred = values - values.mean(1, keepdim=True)
        return centred / ((centred * centred).sum(1, keepdim=True) + self.least_variance * self.length).sqrt()

    def _blame_of_rows(self, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
        """One window's summary, from its chosen signal."""
        from tada_torch.nn.views._trees import tree_powers

        centred = rows - rows.sum(0) / self.length
        units = centred / np.sqrt(np.einsum("ij,ij->j", centred, centred) + self.least_variance * self.length)
        if self.n_channels > _MOST_SHARING:
            units = units.astype(np.float32)
        correlations = units.T @ units
        powers = np.zeros(self.n_channels)
        tree_powers(correlations, known, *self._arrays(), powers)
        return _blame(powers)

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, float]:
        return self.usual.cpu().float().numpy(), self.spread.cpu().float().numpy(), self.limit


def _blame(powers: np.ndarray) -> np.ndarray:
    """Each end of an edge has half of its power."""
    return np.maximum(powers / 2, 1e-30) ** 0.5**_SQUARINGS
