"""The blame that an adapting model measures against the recent past.

A channel that has drifted out of its range upsets the forecasts of its partners, and ever more so.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tada_torch._modes import is_transformed
from tada_torch.engine.core import Block
from tada_torch.nn import Scorer
from tada_torch.nn.checks import statistics


class SetAside(nn.Module):
    """The views judge again, with the readings of shifted (1) and of frozen or quiet (2) channels as missing.

    In the short views, a channel that is only shifted keeps its own blame.
    """

    def __init__(self, scorer: Scorer, views: Any, is_short: Tensor) -> None:
        super().__init__()
        assert scorer.checks is not None
        low, _, below, _ = scorer.checks.limits[:, statistics.ROUGHNESS :].double()
        self.views, self.quiet = views, low - below
        self.windows = torch.tensor([view.window for view in scorer.each_view()])
        self.is_short = is_short.unsqueeze(1)

    def start(self, kept: int) -> dict[str, Tensor]:
        aside = self.quiet.new_zeros([kept, self.quiet.shape[1]])
        return {"aside": aside, "past.reasons": aside[:1]}

    def forward(
        self, block: Block, measured: Tensor, checks: Tensor, blames: Tensor, state: dict[str, Tensor]
    ) -> Tensor:
        is_frozen = (checks[:, statistics.FROZEN] > 1) & (checks[:, statistics.SILENT] <= 1)
        is_lifeless = is_frozen | (measured[:, statistics.ROUGHNESS :] < self.quiet).any(1)
        is_shifted = checks[:, statistics.LEVEL : statistics.PEAK].amax(1) > 1
        reasons = torch.cat([state["past.reasons"], is_shifted.double().masked_fill(is_lifeless, 2.0)])
        # Each new row goes by the last step before it.
        kept = state["aside"].shape[0]
        marks = torch.zeros(block.rows.shape[0] + 1, dtype=torch.int64).scatter(0, block.ends, 1)
        aside = torch.cat([state["aside"], reasons.index_select(0, marks.cumsum(0)[kept:-1])])
        state["aside"], state["past.reasons"] = aside[-kept:], reasons[-1:]
        if not is_transformed() and not bool(aside.any()):
            return blames
        apart = self.views(block.rows.masked_fill(aside > 0, math.nan), block.ends, block.seen)[1]
        counts = torch.stack([aside == 1, aside == 2]).double().cumsum(1)
        counts = torch.cat([torch.zeros_like(counts[:, :1]), counts], 1)
        holds = counts[:, block.ends].unsqueeze(2) > counts[:, block.ends.unsqueeze(1) - self.windows]
        return torch.where(holds[0] & ~holds[1] & self.is_short, blames, apart)
