"""Runs along the rows of `[..., n, D]`. Each function goes on from what earlier rows left, `[..., 1, D]`."""

import numpy as np
import torch
from torch import Tensor

from tada_torch._modes import is_transformed


def run_sums(breaks: Tensor, counts: Tensor, before: Tensor) -> Tensor:
    """At each row, the sum of the `counts` from the last of the `breaks` on. No count is negative."""
    if breaks.shape[-2] == 1:
        return before.masked_fill(breaks, 0.0) + counts
    if not torch.jit.is_scripting():  # noqa: SIM102  TorchScript skips only a lone test like this.
        if counts.is_cpu and not is_transformed():
            return _by_kernel(breaks, counts, before)
    totals = counts.cumsum(-2) + before
    return totals - _running_maximum((totals - counts) * breaks)


def previous_readings(rows: Tensor, last: Tensor) -> Tensor:
    """`[..., n + 1, D]`: each channel's latest reading before each row, and then that after them all."""
    rows = torch.cat([last, rows], -2)
    if not is_transformed() and bool(rows.detach().sum().isfinite()):
        return rows
    is_missing = ~torch.isfinite(rows)
    ages = run_sums(~is_missing, is_missing.to(rows.dtype), torch.zeros_like(last)).long()
    return rows.gather(
        -2, (torch.arange(rows.shape[-2], device=rows.device).unsqueeze(1) - ages).clamp(min=0)
    )


def still_counts(rows: Tensor, previous: Tensor, before: Tensor) -> Tensor:
    """`[..., n, 1]`: for how many rows nothing has moved from its `previous`. A missing value is no move."""
    is_still = ~_moved(rows, previous)
    return run_sums(~is_still, is_still.to(rows.dtype), before)


def moves(rows: np.ndarray, across_holes: bool = False) -> np.ndarray:
    """`[L - 1]`: whether each row after the first has moved, from the row before or the last readings."""
    values = torch.from_numpy(np.array(rows, dtype=np.float64))
    previous = previous_readings(values[1:], values[:1]) if across_holes else values
    return _moved(values[1:], previous[:-1])[:, 0].numpy()


def _moved(rows: Tensor, previous: Tensor) -> Tensor:
    return ((rows > previous) | (rows < previous)).any(-1, keepdim=True)


def _running_maximum(values: Tensor) -> Tensor:
    if torch.jit.is_scripting() or not torch.compiler.is_compiling():
        return values.cummax(-2)[0]
    reach = 1
    while reach < values.shape[-2]:  # ONNX has no such operator, so the reach doubles at each step.
        values = torch.maximum(values, torch.cat([values[..., :reach, :], values[..., :-reach, :]], -2))
        reach *= 2
    return values


@torch.jit.unused
def _by_kernel(breaks: Tensor, counts: Tensor, before: Tensor) -> Tensor:
    from tada_torch.nn.checks._run_kernel import add_up

    sums = np.array(counts.detach().numpy(), order="C")
    shape = -1, *sums.shape[-2:]
    starts = np.ascontiguousarray(before.detach().numpy(), sums.dtype).reshape(-1, sums.shape[-1])
    add_up(np.ascontiguousarray(breaks.numpy()).reshape(shape), starts, sums.reshape(shape))
    return torch.from_numpy(sums)
