"""The paper's view as an export scores a single window: with a third of the usual operations.

One window of a few channels is so small that the number of tensor operations sets its cost.
"""

import math
from typing import Any

import torch
from torch import Tensor

from tada_torch.nn import AtolLayer, MahalanobisHead, Scorer, TopologyView
from tada_torch.topology import CorrelationGraph
from tada_torch.topology.portable import portable_bars


def speed_up(scorer: Scorer) -> Scorer:
    """Changes the topology views that have only the paper's parts, in place."""
    for view in scorer.each_view():
        if type(view) is TopologyView and _is_plain(view):
            view.__class__ = _OneWindowView
    return scorer


def _is_plain(view: Any) -> bool:
    kinds = type(view.graph), type(view.atol), type(view.head), view.encoder
    is_default = kinds == (CorrelationGraph, AtolLayer, MahalanobisHead, None)
    return is_default and not view.graph.absolute and view.atol.weighting == "constant"


class _OneWindowView(TopologyView):
    def forward(self, windows: Tensor) -> Tensor:
        if windows.shape[0] == 1 and windows.is_cpu and not windows.requires_grad:
            centred = windows[0].double() - windows[0, 0]  # So a constant channel is exactly 0.
            centred = centred - centred.sum(0) / centred.shape[0]
            products = centred.t().mm(centred)
            scales = products.diagonal().rsqrt()
            graph = 1 - products * scales.outer(scales)
            if math.isfinite(float(graph.sum())):  # No channel is constant, and no value is missing.
                bars = portable_bars(graph, self.max_dim, self.min_persistence)
                return windows.new_full([1], self._distance(bars) + self._penalty(bars))
        return self.score(self.summarise(windows))

    def _distance(self, bars: list[list[float]]) -> float:
        """`head(atol(diagrams))`."""
        width = max([len(ends) for ends in bars])
        padded = [ends + [math.inf] * (width - len(ends)) for ends in bars]  # No kernel reaches so far.
        points = torch.tensor(padded, dtype=torch.float64).view(len(bars), 1, -1, 2)
        offsets = (points - self.atol.centers.unsqueeze(2)) / self.atol.log_bandwidths.exp()[:, :, None, None]
        exponents = (offsets * offsets).sum(3)
        if self.atol.kernel == "laplacian":
            exponents = exponents.sqrt()
        deviation = (-exponents).exp().sum(2).view(1, -1) - self.head.mean  # type: ignore[operator]
        whitened = deviation.mm(self.head.whitening.double())  # type: ignore[arg-type]
        return float(whitened.mm(whitened.t()))

    def _penalty(self, bars: list[list[float]]) -> float:
        if self.guard is None:
            return 0.0
        loops = bars[1] if len(bars) > 1 else [0.0, 0.0]
        lengths = [loops[index + 1] - loops[index] for index in range(0, len(loops), 2)]
        return self.guard.of_one_diagram(bars[0][1::2], lengths)
