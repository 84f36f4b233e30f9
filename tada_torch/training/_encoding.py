"""Train an encoder without labels, for a head that has no loss of its own."""

import torch
from torch import Tensor

ENCODER_LOSSES = ("reconstruction",)

# Keeps the decoder's equations solvable for codes that repeat each other. It is a share of their variance.
_RIDGE = 1e-3


def reconstruction_loss(codes: Tensor, windows: Tensor) -> Tensor:
    """The share of the windows' variance that the best linear decoder cannot rebuild from their codes.

    The decoder is solved for in each batch, so it has no weights to train or store, and suits any encoder.
    Each window is rebuilt by the decoder of the others, so a small batch cannot be learned by heart.
    Codes that collapse explain nothing, and have the highest loss. Their scale makes no difference.
    """
    with torch.autocast(codes.device.type, enabled=False):
        inputs = _standardised(codes.double(), (0,))
        # Each channel counts alike, and a missing value as its mean.
        targets = _standardised(windows.double().nan_to_num(torch.nan, torch.nan, torch.nan), (0, 1))
        targets = targets.nan_to_num().flatten(1)
        count, width = inputs.shape
        ridge = _RIDGE * count * torch.eye(width, dtype=inputs.dtype, device=inputs.device)
        decoder = torch.linalg.solve(inputs.T @ inputs + ridge, inputs.T)
        leverage = (inputs * decoder.T).sum(1, keepdim=True)
        errors = (targets - inputs @ (decoder @ targets)) / (1 - leverage)  # Leave one out (Allen, 1974).
        # The logarithm keeps anomalies in the training data from dominating, and so from being learned.
        return errors.square().mean(1).log1p().mean()


def _standardised(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    centred = values - values.nanmean(dims, keepdim=True)
    variance = centred.square().nanmean(dims, keepdim=True)
    return centred / variance.masked_fill(variance == 0, 1.0).sqrt()
