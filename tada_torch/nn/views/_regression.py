"""The least squares behind `NormalBehaviour`. Targets are `[n, D]`: every channel is fitted at once."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

# Residuals are clipped at this many times their mean size, and the fit is repeated so often (Huber, 1964).
# Stops in the training data then do not bend the curve.
_CLIP, _REFITS = 1.5, 2
# Blocks in time that are held out in turn.
_FOLDS = 4


class OnTheOthers:
    """Each channel's ridge regression on the `features` `[n, D, K]` of all the others, from one inverse.

    Leaving a channel's own features out of a regression on all of them is a correction of rank `K`, by the
    formula for the inverse of a partitioned matrix.
    """

    def __init__(self, features: Tensor, ridges: Tensor) -> None:
        self.shape, self.centre = features.shape[1:], features.flatten(1).mean(0)
        self.centred, self.ridge = features.flatten(1) - self.centre, ridges.repeat(self.shape[0]).diag()
        self.gram = self.centred.T @ self.centred
        self.inverse = _inverse(self.gram + len(features) * self.ridge)

    def coefficients(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Weights `[D K, D]` and offsets `[D]`."""
        weights = self._weights(self.inverse, self.centred.T @ targets)
        return weights, targets.mean(0) - self.centre @ weights

    def fitted(self, targets: Tensor) -> Tensor:
        return self.centred @ self._weights(self.inverse, self.centred.T @ targets) + targets.mean(0)

    def held_out(self, targets: Tensor) -> Tensor:
        """Each block's values from a fit on the other blocks."""
        products, blocks = self.centred.T @ targets, []
        for start, stop in pairwise(np.linspace(0, len(targets), _FOLDS + 1).astype(int)):
            block, count = self.centred[start:stop], len(targets) - (stop - start)
            centre, level = -block.sum(0) / count, (targets.sum(0) - targets[start:stop].sum(0)) / count
            gram = self.gram - block.T @ block + count * (self.ridge - centre.outer(centre))
            rest = products - block.T @ targets[start:stop] - count * centre.outer(level)
            blocks.append((block - centre) @ self._weights(_inverse(gram), rest) + level)
        return torch.cat(blocks)

    def effects(self, weights: Tensor) -> Tensor:
        """`[D, D]`: the sum of squares of what the first channel adds to the second's values."""
        by_channel = weights.view(*self.shape, -1)
        return (by_channel * (self._own_blocks(self.gram) @ by_channel)).sum(1)

    def _weights(self, inverse: Tensor, products: Tensor) -> Tensor:
        on_all = inverse @ products
        own = on_all.view(*self.shape, -1).diagonal(0, 0, 2).T
        amounts = torch.linalg.solve(self._own_blocks(inverse), own)
        return on_all - (inverse.reshape(-1, *self.shape) * amounts).sum(2)

    def _own_blocks(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(*self.shape, *self.shape).diagonal(0, 0, 2).permute(2, 0, 1)


class OnItsOwn:
    """Each channel's ridge regression on `features` `[n, D, F]` of its own, with no offset."""

    def __init__(self, features: Tensor, ridge: float) -> None:
        self.features = features.transpose(0, 1).contiguous()
        identity = torch.eye(features.shape[2], dtype=features.dtype)
        self.gram = self.features.mT @ self.features + len(features) * ridge * identity

    def coefficients(self, targets: Tensor) -> Tensor:
        """`[D, F]`."""
        return torch.linalg.solve(self.gram, self.features.mT @ targets.T.unsqueeze(2)).squeeze(2)

    def fitted(self, targets: Tensor) -> Tensor:
        return (self.features @ self.coefficients(targets).unsqueeze(2)).squeeze(2).T


def robust_targets(fitted: Callable[[Tensor], Tensor], actual: Tensor, first_guess: Tensor) -> Tensor:
    """The `actual` values, pulled in toward their fit. A missing one is its fit, and so has no say."""
    targets, counts = torch.where(actual.isnan(), first_guess, actual), actual.isfinite().sum(0).clamp(min=1)
    for _ in range(_REFITS):
        expected = fitted(targets)
        residuals = (actual - expected).nan_to_num()
        limit = _CLIP * residuals.abs().sum(0) / counts
        targets = expected + residuals.clamp(-limit, limit)
    return targets


def _inverse(gram: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky(gram))
