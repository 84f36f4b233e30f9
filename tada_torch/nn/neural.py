"""Heads trained by gradient, and an encoder of raw windows.

A head is any module from features `[B, F]` to scores `[B]`, higher meaning more anomalous. It may have
`fit(features)`, called once before training, and `loss(features, labels)`, minimised by gradient.
One with parameters and no `loss` is trained as a classifier whose scores are logits.
An encoder is any module from windows `[B, W, D]` to `[B, E]`, and may have `fit(windows)`.
"""

from typing import Self

import torch
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch.nn._fitted import FittedModule, dtype_for_scales
from tada_torch.topology.graphs import is_complete
from tada_torch.topology.padding import aligned, is_within

__all__ = ["AutoencoderHead", "ConvEncoder", "MlpHead"]


class _Standardised(FittedModule):
    """A network that sees its input at zero mean and unit variance along the last axis."""

    mean: Tensor
    scale: Tensor
    precision: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("scale", torch.ones(width))
        # The mean widens to float64 with the data. This keeps to the dtype of the weights.
        self.register_buffer("precision", torch.empty(0), persistent=False)

    def fit(self, values: Tensor) -> Self:
        """Learn the mean and scale of the input. The weights are learned by gradient."""
        self._check_width(values)
        rows = values.detach().flatten(0, -2).double()
        mean = rows.nanmean(0).nan_to_num()
        scale = (rows - mean).square().nanmean(0).sqrt()
        scale = torch.where(scale > 1e-12 * mean.abs(), scale, 1)
        dtype = dtype_for_scales(scale.cpu().numpy(), values.dtype)
        self._store(dtype, mean=mean, scale=scale, fitted=torch.tensor(True))
        return self

    def _check_width(self, values: Tensor) -> None:
        if values.dim() < 2 or values.shape[-1] != self.mean.shape[0]:
            raise ValueError(f"Expected a last axis of {self.mean.shape[0]}, got shape {list(values.shape)}.")

    def _standardise(self, values: Tensor) -> Tensor:
        self._check_fitted()
        self._check_width(values)
        standard = (values - self.mean) / self.scale
        return standard.masked_fill(~torch.isfinite(standard), 0.0).to(self.precision.dtype)


class AutoencoderHead(_Standardised):
    """Unsupervised: the score is the mean squared error of rebuilding the features through a bottleneck.

    >>> features = torch.randn(64, 10)
    >>> AutoencoderHead(10).fit(features)(features).shape
    torch.Size([64])
    """

    def __init__(self, n_features: int, hidden: int = 32, bottleneck: int = 3) -> None:
        super().__init__(whole_number("n_features", n_features))
        self.n_features, self.hidden = n_features, whole_number("hidden", hidden)
        self.bottleneck = whole_number("bottleneck", bottleneck)
        self.network = nn.Sequential(
            nn.Linear(n_features, hidden),
            nn.Tanh(),
            nn.Linear(hidden, bottleneck),
            nn.Linear(bottleneck, hidden),
            nn.Tanh(),
            nn.Linear(hidden, n_features),
        )

    def forward(self, features: Tensor) -> Tensor:
        standard = self._standardise(features)
        return ((self.network(standard) - standard) ** 2).mean(1)

    def loss(self, features: Tensor, labels: Tensor | None) -> Tensor:
        # The logarithm keeps anomalies in the training data from dominating, and so from being learned.
        return self(features).log1p().mean()


class MlpHead(_Standardised):
    """Supervised: the score is the logit that the window is anomalous.

    >>> features = torch.randn(64, 10)
    >>> MlpHead(10).fit(features)(features).shape
    torch.Size([64])
    """

    def __init__(self, n_features: int, hidden: int = 32, dropout: float = 0.1) -> None:
        super().__init__(whole_number("n_features", n_features))
        self.n_features, self.hidden, self.dropout = n_features, whole_number("hidden", hidden), dropout
        self.network = nn.Sequential(
            nn.Linear(n_features, hidden), nn.ReLU(), nn.Dropout(dropout), nn.Linear(hidden, 1)
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.network(self._standardise(features)).squeeze(1)


class ConvEncoder(_Standardised):
    """A small 1-D CNN from raw windows `[B, W, n_channels]` to `[B, out_features]`, for any `W`.

    A missing value counts as the channel's training mean, and rows of NaN at either end are padding.

    >>> windows = torch.randn(8, 100, 4)
    >>> ConvEncoder(4, out_features=6).fit(windows)(windows).shape
    torch.Size([8, 6])
    """

    def __init__(self, n_channels: int, out_features: int = 8, hidden: int = 16) -> None:
        super().__init__(whole_number("n_channels", n_channels))
        self.n_channels, self.hidden = n_channels, whole_number("hidden", hidden)
        self.out_features = whole_number("out_features", out_features)
        self.network = nn.Sequential(
            nn.Conv1d(n_channels, hidden, 5, stride=2, padding=2),
            nn.ReLU(),
            nn.Conv1d(hidden, out_features, 5, stride=2, padding=2),
            nn.Tanh(),
        )

    def forward(self, windows: Tensor) -> Tensor:
        if windows.dim() != 3:
            raise ValueError(f"Expected windows [B, W, {self.n_channels}], got {list(windows.shape)}.")
        if is_complete(windows):
            return self.network(self._standardise(windows).transpose(1, 2)).mean(2)
        sequences, lengths = aligned(windows)
        values, is_whole = self._standardise(sequences).transpose(1, 2), lengths == windows.shape[1]
        for layer in self.network:
            values = layer(values)
            if hasattr(layer, "in_channels"):
                lengths = (lengths - 1) // layer.stride[0] + 1  # type: ignore[index]
            lengths = torch.where(is_whole, values.shape[2], lengths)
            # Past its end, a sequence alone would have the zeros that a convolution pads with.
            values = values * is_within(lengths, values.shape[2]).unsqueeze(1)
        return values.sum(2) / lengths.unsqueeze(1)

    def as_missing(self, windows: Tensor) -> Tensor:
        """With infinity for NaN, which is missing too, but never padding: a series has none."""
        return windows.masked_fill(windows != windows, torch.inf)
