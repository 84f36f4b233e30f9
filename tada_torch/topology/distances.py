"""A distance between diagrams that can serve as a loss."""

import math

import torch
from torch import Tensor

from tada_torch._modes import is_transformed
from tada_torch.topology._matching import wasserstein
from tada_torch.topology.diagrams import Diagrams

__all__ = ["diagram_distance"]


def diagram_distance(a: Diagrams, b: Diagrams, n_directions: int = 10, exact: bool = False) -> Tensor:
    """The sliced Wasserstein distance `[B]` (Carrière, Cuturi and Oudot, 2017), summed over the second axis.

    Each diagram is joined by the other's projection on the diagonal. Both are projected on lines and sorted,
    and the distance is the mean over the lines of their summed differences. It equals GUDHI's
    `SlicedWassersteinDistance(n_directions)`, which takes all but the last of that many evenly spaced lines.
    Infinite bars are left out. A batch of one is compared with all others.

    With `exact`, it is the 1-Wasserstein distance itself, as GUDHI's `wasserstein_distance` gives it: the
    least sum of moves that takes each bar to a partner or to the diagonal. A move costs the larger change of
    its two ends. That takes up to 5,000 bars in a diagram, and does not go into TorchScript or ONNX.

    >>> one, other = Diagrams.from_lists([[[(0, 1)]]]), Diagrams.from_lists([[[(0, 1)]], [[(0, 2)]]])
    >>> diagram_distance(one, other).round(decimals=2)
    tensor([0.0000, 0.7900], dtype=torch.float64)
    >>> diagram_distance(one, other, exact=True)
    tensor([0., 1.], dtype=torch.float64)
    """
    first, second = _bars(a), _bars(b)
    counts = first.shape[0], second.shape[0]
    if first.shape[1] != second.shape[1] or (counts[0] != counts[1] and counts[0] != 1 and counts[1] != 1):
        raise ValueError(
            f"Cannot pair diagrams {list(first.shape[:2])} with {list(second.shape[:2])}. Give both the same "
            "homology dimensions or channels, and the same batch size or a batch of one."
        )
    if n_directions < 2:
        raise ValueError(f"n_directions must be at least 2, got {n_directions}.")
    count = counts[1] if counts[0] == 1 else counts[0]
    first, second = first.expand(count, -1, -1, -1), second.expand(count, -1, -1, -1)
    if exact:
        if n_directions != 10:
            raise ValueError("The exact distance has no directions. Leave out n_directions, or exact=True.")
        if torch.jit.is_scripting():
            raise ValueError(
                "exact=True needs SciPy, so it cannot run in TorchScript. Use the sliced distance."
            )
        return wasserstein(first, second)
    one = _sorted_projections(first, second, n_directions)
    other = _sorted_projections(second, first, n_directions)
    return (one - other).abs().sum(3).mean(2).sum(1)


def _bars(diagrams: Diagrams) -> Tensor:
    """Padding goes to the origin. A point on the diagonal joins both sides, and so changes nothing."""
    if not torch.jit.is_scripting():
        _check(diagrams)
    points = diagrams.points
    points = points if points.dtype == torch.float64 else points.float()
    is_absent = (diagrams.weights == 0) | points.isinf().any(3)
    return points.masked_fill(is_absent.unsqueeze(3), 0.0)


@torch.jit.unused
def _check(diagrams: Diagrams) -> None:
    if not isinstance(diagrams, Diagrams):
        raise TypeError("Expected Diagrams. Make them with rips_diagrams or Diagrams.from_lists.")
    points, weights = diagrams
    if points.dim() != 4 or points.shape[3] != 2 or points.shape[:3] != weights.shape:
        raise ValueError(
            f"Expected points [B, H, P, 2] and weights [B, H, P], got {list(points.shape)} and "
            f"{list(weights.shape)}. Use diagrams.select(None) for one item."
        )
    if not is_transformed() and bool(((weights != 0) & (weights != 1)).any()):
        raise ValueError("diagram_distance counts each bar once. Give bars the weight 1, and padding 0.")


def _sorted_projections(own: Tensor, other: Tensor, n_directions: int) -> Tensor:
    """`[B, H, lines, P + Q]`, of one's points and of the diagonal's nearest to the other's."""
    points = torch.cat([own, other.mean(3, keepdim=True).expand_as(other)], dim=2).unsqueeze(2)
    steps = torch.arange(n_directions - 1, dtype=points.dtype, device=points.device).unsqueeze(1)
    angles = math.pi * (steps / n_directions - 0.5)
    # Not a matrix product, which autocast would round.
    return (points[:, :, :, :, 0] * angles.cos() + points[:, :, :, :, 1] * angles.sin()).sort(dim=3)[0]
