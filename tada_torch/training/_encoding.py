"""Train an encoder without labels, for a head that has no loss of its own."""

import torch
from torch import Tensor

ENCODER_LOSSES = ("reconstruction",)

# A share of the codes' variance. With it, a code that nearly repeats another adds next to nothing.
_RIDGE = 0.01


def reconstruction_loss(codes: Tensor, windows: Tensor) -> Tensor:
    """How badly the best linear decoder rebuilds the standardised windows from their codes.

    The decoder is solved for in each batch, so it has no weights to train or store, and suits any encoder.
    Codes that collapse explain less of any batch than others do. Their scale makes no difference.
    """
    with torch.autocast(codes.device.type, enabled=False):
        inputs = _standardised(codes.double(), (0,))
        # Each channel counts alike, and a missing value as its mean.
        targets = _standardised(windows.double().nan_to_num(torch.nan, torch.nan, torch.nan), (0, 1))
        targets = targets.nan_to_num().flatten(1)
        count, width = inputs.shape
        ridge = _RIDGE * count * torch.eye(width, dtype=inputs.dtype, device=inputs.device)
        decoder = torch.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ targets)
        # The logarithm keeps anomalies in the training data from dominating, and so from being learned.
        return (targets - inputs @ decoder).square().mean(1).log1p().mean()


def _standardised(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    centred = values - values.nanmean(dims, keepdim=True)
    variance = centred.square().nanmean(dims, keepdim=True)
    return centred / variance.masked_fill(variance == 0, 1.0).sqrt()
