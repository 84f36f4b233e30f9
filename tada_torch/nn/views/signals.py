"""The view of each channel's own waveform: the paper's pipeline on the persistence of single signals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch.nn.atol import AtolLayer
from tada_torch.nn.mahalanobis import MahalanobisHead
from tada_torch.nn.views.base import View
from tada_torch.nn.views.layout import Layout, spread_evenly
from tada_torch.nn.views.sums import column_quantiles
from tada_torch.nn.views.topology import DEFAULT_MIN_STD, fit_for_view
from tada_torch.topology import Diagrams, signal_diagrams
from tada_torch.topology.series import SIGNALS
from tada_torch.topology.windows import CHUNK_VALUES

__all__ = ["SignalsView"]

# Features of nearby centres move as one, and real drift breaks such ties first.
_SHRINKAGE = 0.1
# The centres are placed from this many windows, or fewer long ones: some thousands of bars for each channel.
_SAMPLE_WINDOWS, _SAMPLE_ROWS = 500, 16_000


class SignalsView(View):
    """`head(sqrt(atol(signal_diagrams(windows))))` for each channel by itself: `[B, W, D]` to `[B]`.

    A bar is placed by its middle and the logarithm of its length, in the channel's training deviations. It
    counts twice: as it is, which shows a level, and less the mean middle of its window, which shows a shape
    at any level. The score is the mean over channels of the squared Mahalanobis distance for each feature.

    >>> windows = torch.randn(200, 32, 3)
    >>> view = SignalsView(32, 3).fit(windows)
    >>> windows[:, :, 1] = windows[:, :, 1].cumsum(1) / 3
    >>> int(view.channel_scores(windows).mean(0).argmax())
    1
    """

    standard_units = True
    # Its heads are plain, since a robust one would drop a channel's rare normal states. This asks for the
    # recipe that finds faults in the training data and fits again without them.
    logarithmic = True

    origin: Tensor
    unit: Tensor
    usual_count: Tensor  # of readings in a window

    def __init__(
        self,
        window: int,
        n_channels: int,
        n_centers: int = 6,
        *,
        random_state: int | None = 0,
    ) -> None:
        super().__init__("signals", window)
        self.n_channels = whole_number("n_channels", n_channels)
        self.n_centers, self.random_state = n_centers, random_state
        # Each channel has centres of its own for both forms. The heavy tail still tells far bars apart.
        self.atol = AtolLayer(
            n_centers, 2 * n_channels, kernel="laplacian", restarts=1, random_state=random_state
        )
        self.heads: Any = nn.ModuleList(
            MahalanobisHead(2 * n_centers, 0, shrinkage=_SHRINKAGE) for _ in range(n_channels)
        )
        # In deviations. It keeps the logarithm finite for a channel that stands still.
        self.least_length = 0.01
        # Under a root, this keeps the gradient finite where a centre has no bars near it.
        self.least_mass = 1e-12
        for name in ("origin", "unit", "usual_count"):
            self.register_buffer(name, torch.ones(n_channels, dtype=torch.float64))

    def summarise(self, windows: Tensor) -> Tensor:
        """`[B, D, 2 * n_centers + 1]`: each channel's features, and whether it has its usual readings."""
        return self._summaries(signal_diagrams(windows), windows)

    def summarise_series(self, layout: Layout) -> Iterator[Tensor]:
        first, step = 0, max(1, CHUNK_VALUES // 4 // (layout.window * layout.n_channels))
        for chunk in layout.diagrams(SIGNALS, 0):
            for start in range(0, len(chunk.points), step):
                part = chunk.select(slice(start, start + step))
                yield self._summaries(part, layout.take(first + start + np.arange(len(part.points))))
            first += len(chunk.points)

    def prepare(self, layout: Layout) -> None:
        """Learn each channel's unit, and place its centres."""
        rows = layout.sample().numpy()
        low, origin, high = np.nan_to_num(column_quantiles(rows, [0.01, 0.5, 0.99]))
        # The middle 98 %, as a Gaussian's deviation. A flag that is seldom set has its rare moves instead.
        unit = np.where(high > low, (high - low) / 4.65, np.fmax.reduce(np.abs(rows - origin), initial=0))
        # A channel that never moved must alarm when it does, but not for being rounded to float32.
        unit = np.where(unit > 0, unit, 1e-5 * np.where(origin == 0, 1, np.abs(origin)))
        most = min(_SAMPLE_WINDOWS, max(self.n_centers, _SAMPLE_ROWS // layout.window))
        windows = layout.take(spread_evenly(np.arange(layout.count), most))
        counts = windows.isfinite().sum(1).double()
        usual_count = counts.masked_fill(counts == 0, torch.nan).nanmedian(0).values.nan_to_num()
        self.store(origin=torch.from_numpy(origin), unit=torch.from_numpy(unit), usual_count=usual_count)
        self.atol.fit(self._placed(signal_diagrams(windows)))

    def estimate(self, summaries: Tensor) -> None:
        for head, own in zip(self.heads, summaries.unbind(1), strict=True):
            usual = own[own[:, -1] > 0]
            rows = usual if len(usual) > 1 else own.repeat(2, 1)  # Such a channel is hardly ever judged.
            fit_for_view(head, rows[:, :-1], DEFAULT_MIN_STD)

    def score(self, summaries: Tensor) -> Tensor:
        return self._squared_distances(summaries).mean(1)

    def blame(self, summaries: Tensor) -> Tensor:
        return self._squared_distances(summaries).sqrt()

    def usual_values(self) -> Tensor:
        return self.origin

    def feature_names(self) -> list[str]:
        forms, centers = ("level", "shape"), range(self.n_centers)
        return [f"signal{at}_{form}_{k}" for at in range(self.n_channels) for form in forms for k in centers]

    def features_of(self, summaries: Tensor) -> Tensor:
        return summaries[:, :, :-1].flatten(1)

    def _placed(self, diagrams: Diagrams) -> Diagrams:
        """From bars `[B, D, P, 2]` to the points `[B, 2 D, P, 2]` of both forms."""
        bars = (diagrams.points - self.origin[:, None, None]) / self.unit[:, None, None]
        births, deaths = bars.clamp(-1e12, 1e12).unbind(3)
        weights = diagrams.weights
        middles, sizes = (births + deaths) / 2, (deaths - births + self.least_length).log() / 2
        mean = (middles * weights).sum(2, keepdim=True) / weights.sum(2, keepdim=True).clamp(min=1.0)
        forms = [torch.stack([places, sizes], dim=3) for places in (middles, middles - mean)]
        return Diagrams(torch.stack(forms, 2).flatten(1, 2), torch.stack([weights, weights], 2).flatten(1, 2))

    def _summaries(self, diagrams: Diagrams, windows: Tensor) -> Tensor:
        features = (self.atol(self._placed(diagrams)) + self.least_mass).sqrt()
        counts = torch.isfinite(windows).to(features.dtype).sum(1)
        # Bars go missing with the readings, so a window is judged only if it has half of the usual ones.
        is_usual = (2 * counts >= self.usual_count) & (self.usual_count > 0)
        features = features.reshape(-1, self.n_channels, 2 * self.n_centers)
        return torch.cat([features, is_usual.to(features.dtype).unsqueeze(2)], dim=2)

    def _squared_distances(self, summaries: Tensor) -> Tensor:
        """`[B, D]`, about 1 for a normal window."""
        features, distances = summaries[:, :, :-1].unbind(1), []
        for channel, head in enumerate(self.heads):
            distances.append(head(features[channel]))
        return torch.stack(distances, dim=1) * summaries[:, :, -1] / (2 * self.n_centers)
