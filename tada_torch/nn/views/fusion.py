"""How the scores of several views come onto one scale, to be added."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch.nn._fitted import sparing_buffers
from tada_torch.nn.views.base import View
from tada_torch.nn.views.either import original

# The values for a `Scorer` that is built by hand. A fit takes them from its recipe.
LINEAR_MARGIN = 2.0
LOG_GAIN = 100.0


class Fusion(nn.Module):
    """A view adds `softplus(z - margin)`, where `z` is its transformed score in normal deviations.

    So a quiet view adds next to nothing, and a loud one is not compressed. Here the transform is none.
    """

    def __init__(self, margin: float = LINEAR_MARGIN) -> None:
        super().__init__()
        self.margin = float(margin)

    def transform(self, index: int, scores: Tensor) -> Tensor:
        """The scores of view `index`, on the scale on which they are standardised."""
        return scores

    def invert(self, index: int, value: float) -> float:
        """The score that `transform` maps to this value."""
        return value

    def transform_all(self, scores: Tensor) -> Tensor:
        """`transform` for a score of each view, `[..., V]`."""
        return scores

    def invert_all(self, values: Tensor) -> Tensor:
        return values

    def quick_transform(self) -> Callable[[np.ndarray], np.ndarray]:
        """`transform` in NumPy, for one score of each view."""
        return lambda scores: scores

    def softplus(self, z: Tensor) -> Tensor:
        excess = z - self.margin
        # Spelled out, because ONNX Runtime has no softplus in float64.
        return excess.clamp(min=0.0) + (1 + (-excess.abs()).exp()).log()


class LogFusion(Fusion):
    """The transform is `sign(x) log(1 + |x|)` with `x = gain * (score - origin)`, and there is no margin.

    The logarithm tames the heavy tails that real data gives to every view (John and Draper, 1980).
    """

    origins: Tensor
    gains: Tensor

    def __init__(self, n_views: int, gain: float = LOG_GAIN) -> None:
        super().__init__(margin=0.0)
        self.register_buffer("origins", torch.zeros(n_views, dtype=torch.float64))
        self.register_buffer("gains", torch.full((n_views,), gain, dtype=torch.float64))

    def transform(self, index: int, scores: Tensor) -> Tensor:
        return _signed_log((scores - self.origins[index]) * self.gains[index])

    def invert(self, index: int, value: float) -> float:
        scaled = math.copysign(math.expm1(abs(value)), value)
        return float(self.origins[index]) + scaled / float(self.gains[index])

    def transform_all(self, scores: Tensor) -> Tensor:
        return _signed_log((scores - self.origins) * self.gains)

    def invert_all(self, values: Tensor) -> Tensor:
        return self.origins + values.sign() * values.abs().expm1() / self.gains

    def quick_transform(self) -> Callable[[np.ndarray], np.ndarray]:
        origins, gains = self.origins.cpu().numpy(), self.gains.cpu().numpy()

        def transform(scores: np.ndarray) -> np.ndarray:
            scaled = (scores - origins) * gains
            return np.copysign(np.log1p(np.abs(scaled)), scaled)

        return transform

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(sparing_buffers(self, fn), recurse)


def _signed_log(values: Tensor) -> Tensor:
    return values.sign() * (1 + values.abs()).log()


def implied_fusion(views: Sequence[View]) -> Fusion:
    """The fusion that these views ask for, which also decides the recipe of a new fit."""
    if any(getattr(original(view), "logarithmic", False) for view in views):
        return LogFusion(len(views))
    return Fusion()
