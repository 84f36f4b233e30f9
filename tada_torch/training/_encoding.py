"""Train an encoder without labels, for a head that has no loss of its own."""

import torch
from torch import Tensor

ENCODER_LOSSES = ("reconstruction",)

# A share of the codes' variance. With it, a code that nearly repeats another adds next to nothing.
_RIDGE = 0.01


def reconstruction_loss(codes: Tensor, windows: Tensor) -> Tensor:
    """How badly the best linear decoder rebuilds each channel's level, spread and mean step from the codes.

    An encoder that pools over time cannot keep the rows themselves, and did worse for trying.
    The decoder is solved for in each batch, so it has no weights to train or store, and suits any encoder.
    Codes that collapse explain less of any batch than others do. Their scale makes no difference.
    """
    with torch.autocast(codes.device.type, enabled=False):
        # Each target counts alike, and a missing one as its mean.
        inputs, targets = _standardised(codes.double()), _standardised(_outline(windows)).nan_to_num()
        count, width = inputs.shape
        ridge = _RIDGE * count * torch.eye(width, dtype=inputs.dtype, device=inputs.device)
        decoder = torch.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ targets)
        # The logarithm keeps anomalies in the training data from dominating, and so from being learned.
        return (targets - inputs @ decoder).square().mean(1).log1p().mean()


def _outline(windows: Tensor) -> Tensor:
    """`[B, 3 D]`, from the readings that are there."""
    values = windows.double().nan_to_num(torch.nan, torch.nan, torch.nan)
    levels = values.nanmean(1)
    spreads = (values - levels.unsqueeze(1)).square().nanmean(1).sqrt()
    return torch.cat([levels, spreads, values.diff(dim=1).abs().nanmean(1)], dim=1)


def _standardised(values: Tensor) -> Tensor:
    centred = values - values.nanmean(0)
    variance = centred.square().nanmean(0)
    return centred / variance.masked_fill(variance == 0, 1.0).sqrt()
