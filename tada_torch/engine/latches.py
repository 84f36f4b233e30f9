"""From strengths to latches: flags that set above 1, and hold until the evidence has stayed away."""

import torch
from torch import Tensor, nn

from tada_torch._modes import is_transformed
from tada_torch.nn.checks.runs import run_sums


class Latches(nn.Module):
    """Strengths `[k, F]` at `k` steps to whether each latch is on. The state `[3, 1, F]` starts as zeros.

    A latch sets once its strengths over 1, in a row, add up to more than its `confirm`. It is released at the
    `patience`-th step in a row whose strength is not over `hold`.
    """

    def __init__(self, confirm: Tensor, hold: float, patience: int) -> None:
        super().__init__()
        self.confirm, self.hold, self.patience = confirm, hold, patience

    def forward(self, strengths: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        excess, quiet, on = state.unbind(0)
        if not is_transformed() and float(on.max()) == 0 and float(strengths.max()) <= 1:
            return strengths > 1, torch.zeros_like(state)  # Most steps, in a quarter of the operations.
        # The cap changes no latch, and keeps a huge strength from rounding the sums after it.
        excess = run_sums(strengths <= 1, (strengths - 1).clamp(0.0, 1.0), excess)
        holds = strengths > self.hold
        quiet = run_sums(holds, (~holds).to(strengths.dtype), quiet)
        on = run_sums(quiet >= self.patience, (excess > self.confirm).to(strengths.dtype), on)
        return on > 0, torch.stack([excess[-1:], quiet[-1:], on[-1:]])
