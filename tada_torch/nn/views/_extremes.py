"""A score for the points that ATOL cannot see."""

from typing import Self

import torch
from torch import Tensor

from tada_torch._compat.modules import ExtremesUpgrade
from tada_torch.nn._fitted import FittedModule
from tada_torch.topology import Diagrams

N_EXTREMES = 4

# Robust deviations within which an extreme is ordinary.
_FENCE = 4
# Beyond the fence the score is `height * z ** power`: steep enough to outweigh a heavy tail of normal scores.
_HEIGHT, _POWER = 10.0, 4


class Extremes(ExtremesUpgrade, FittedModule):
    """Score the first merge, the last merge and the longest loop, once far outside their normal range.

    When a channel leaves a tight group, its H0 point moves out of reach of every kernel. ATOL then counts
    one point fewer among many, which is lost in the noise. The same holds when two unrelated channels
    join, or a long loop opens where there were only short ones. Each adds `10 (z - 4)^4` beyond four
    robust deviations, and 0 for ordinary windows. So does having fewer merges than any training window,
    which means that a channel froze or went missing.
    """

    limits: Tensor
    deviations: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("limits", torch.zeros(N_EXTREMES, dtype=torch.float64))
        self.register_buffer("deviations", torch.ones(N_EXTREMES, dtype=torch.float64))

    def forward(self, extremes: Tensor) -> Tensor:
        self._check_fitted()
        return _penalty((extremes - self.limits) / self.deviations)

    def of_one_diagram(
        self, merges: list[float], loops: list[float], height: float = _HEIGHT, power: int = _POWER
    ) -> float:
        """`forward` in plain numbers, from the heights of a diagram's merges and the lengths of its loops."""
        limits: list[float] = self.limits.tolist()
        deviations: list[float] = self.deviations.tolist()
        heights = merges if len(merges) > 0 else [0.0]
        extremes = [max(heights), -min(heights), max(loops) if len(loops) > 0 else 0.0, -float(len(merges))]
        excess = [max(value - limits[index], 0.0) / deviations[index] for index, value in enumerate(extremes)]
        return height * sum([z**power for z in excess])

    def fit(self, extremes: Tensor) -> Self:
        ordered = extremes.detach().sort(0)[0]
        median, upper = (ordered[round(share * (len(ordered) - 1))] for share in (0.5, 0.85))
        deviations = (upper - median).clamp(min=1e-4)
        # Most windows may have no loop at all, so loops are allowed to vary at least as much as merges do.
        deviations[2] = deviations[2].maximum(deviations[0])
        limits = median + _FENCE * deviations
        # Some sensors stand still now and then, so only a count never seen is odd.
        limits[3], deviations[3] = ordered[-1, 3], 0.1
        self._store(extremes.dtype, limits=limits, deviations=deviations, fitted=torch.tensor(True))
        return self


def _penalty(excess: Tensor, height: float = _HEIGHT, power: int = _POWER) -> Tensor:
    # The constants come as defaults, since TorchScript cannot read a module's variables.
    return height * (excess.clamp(min=0.0) ** power).sum(1)


def extremes_of(diagrams: Diagrams) -> Tensor:
    """`[B, 4]`: the last merge, the first, the longest loop and the merge count, signed so high is odd."""
    points, absent = diagrams.points, diagrams.weights == 0
    largest = points[:, 0, :, 1].masked_fill(absent[:, 0], 0.0).amax(1, keepdim=True)
    smallest = torch.where(absent[:, 0], largest, points[:, 0, :, 1]).amin(1, keepdim=True)
    lengths = (points[:, :, :, 1] - points[:, :, :, 0]).masked_fill(absent, 0.0).amax(2)
    longest = torch.cat([torch.zeros_like(largest), lengths[:, 1:]], dim=1).amax(1, keepdim=True)
    return torch.cat(
        [largest, -smallest, longest, -(~absent[:, 0]).sum(1, keepdim=True).to(points.dtype)], dim=1
    )
