"""A batch of persistence diagrams as two padded tensors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import _register_namedtuple

__all__ = ["Diagrams", "collate_diagrams"]

# Bars above H0 that are no longer than this are rounding noise.
MIN_PERSISTENCE = 1e-6


class Diagrams(NamedTuple):
    """`B` items with `H` weighted point sets each, one for each homology dimension.

    `points` is `[B, H, P, 2]` (birth, death) and `weights` is `[B, H, P]`. Weight 0 marks padding.
    Measures in another space have another last dimension.

    >>> diagrams = Diagrams.from_lists([[[(0, 0.5), (0, float("inf"))], []]])
    >>> diagrams.weights
    tensor([[[1.],
             [0.]]], dtype=torch.float64)
    """

    points: Tensor
    weights: Tensor

    @classmethod
    def from_lists(cls, items: Sequence[Sequence[Any]], dtype: torch.dtype = torch.float64) -> "Diagrams":
        """Pad `items[b][h]`, arrays `[n, 2]` as GUDHI and ripser.py give them. Infinite bars are dropped."""
        arrays = [[np.asarray(points, dtype=np.float64) for points in item] for item in items]
        filled = [points for item in arrays for points in item if points.size]
        if len({len(item) for item in arrays}) != 1 or len({p.shape[1:] for p in filled}) > 1:
            raise ValueError("Give at least one item, all with the same homology dimensions and coordinates.")
        if any(points.ndim != 2 for points in filled):
            raise ValueError(
                "Expected items[window][homology dimension] to be an array [points, 2]. "
                "Wrap the diagrams of a single window in a list."
            )
        if any(np.isnan(points).any() for points in filled):
            raise ValueError("A diagram holds NaN. Remove those points.")
        width = filled[0].shape[1] if filled else 2
        finite = [[p[np.isfinite(p).all(1)] if p.size else np.empty((0, width)) for p in i] for i in arrays]
        size = max([1, *(len(points) for item in finite for points in item)])
        padded = np.zeros((len(finite), len(finite[0]), size, width))
        weights = np.zeros(padded.shape[:3])
        for index, item in enumerate(finite):
            for dim, points in enumerate(item):
                padded[index, dim, : len(points)] = points
                weights[index, dim, : len(points)] = 1
        return cls(torch.from_numpy(padded).to(dtype), torch.from_numpy(weights).to(dtype))

    def to_lists(self) -> list[list[np.ndarray]]:
        """The points of non-zero weight, as `items[b][h]` arrays `[n, 2]`."""
        points = self.points.detach().cpu().double().numpy()
        present = (self.weights != 0).cpu().numpy()
        return [
            [dim_points[kept] for dim_points, kept in zip(item, mask, strict=True)]
            for item, mask in zip(points, present, strict=True)
        ]

    def select(self, index: Any) -> "Diagrams":
        """Index the batch dimension. Plain `diagrams[i]` indexes the tuple."""
        return Diagrams(self.points[index], self.weights[index])

    def to(self, *args: Any, **kwargs: Any) -> "Diagrams":
        """Apply `Tensor.to` to both tensors."""
        return Diagrams(self.points.to(*args, **kwargs), self.weights.to(*args, **kwargs))


# So that `torch.load` opens them with `weights_only`, and `torch.export.save` can name them.
torch.serialization.add_safe_globals([Diagrams])
_register_namedtuple(Diagrams, serialized_type_name="tada_torch.Diagrams")


def collate_diagrams(items: Sequence[Diagrams]) -> Diagrams:
    """Join batches, or single items without a batch dimension, into one batch. Serves as a `collate_fn`."""
    batches = [item if item.weights.dim() == 3 else item.select(None) for item in items]
    if len({(batch.points.shape[1], batch.points.shape[3]) for batch in batches}) != 1:
        raise ValueError("Give at least one item, all with the same homology dimensions and coordinates.")
    size = max(batch.weights.shape[2] for batch in batches)
    pad = torch.nn.functional.pad
    return Diagrams(
        torch.cat([pad(points, (0, 0, 0, size - points.shape[2])) for points, _ in batches]),
        torch.cat([pad(weights, (0, size - weights.shape[2])) for _, weights in batches]),
    )
