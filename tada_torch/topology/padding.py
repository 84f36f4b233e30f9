"""Sequences of different lengths in one batch `[B, W, D]`.

Rows that are NaN in every channel, before a sequence's first reading or after its last, are padding.
"""

import torch
from torch import Tensor


def spans_of(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Each sequence's first row and its length, both `[B]`. One that is all NaN has all the rows."""
    rows = torch.arange(windows.shape[1], device=windows.device)
    is_empty = (windows != windows).all(2)
    is_empty = is_empty & ~is_empty.all(1, keepdim=True)
    first = torch.where(is_empty, windows.shape[1], rows).amin(1)
    return first, torch.where(is_empty, 0, rows).amax(1) + 1 - first


def aligned(windows: Tensor) -> tuple[Tensor, Tensor]:
    """The sequences with all their padding at the end, and their lengths."""
    first, lengths = spans_of(windows)
    sources = (torch.arange(windows.shape[1], device=windows.device) + first.unsqueeze(1)) % windows.shape[1]
    return windows.gather(1, sources.unsqueeze(2).expand_as(windows)), lengths


def is_within(lengths: Tensor, size: int) -> Tensor:
    """`[B, size]`: which places belong to sequences of these lengths."""
    return torch.arange(size, device=lengths.device) < lengths.unsqueeze(1)
