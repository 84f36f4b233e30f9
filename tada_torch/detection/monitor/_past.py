"""`RecentPast` in torch, for all views and checks at once."""

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch.detection import recent
from tada_torch.detection.recent import RecentPast


class Pasts(nn.Module):
    """Features `[G, D]` to the lesser of each and of its distance from the recent past, in its spreads.

    It starts from these `pasts`. Each gives a row for each `D` of its features, or fills a row with its one.
    """

    def __init__(self, pasts: list[RecentPast], n_rows: list[int], n_channels: int) -> None:
        super().__init__()

        def joined(arrays: list[np.ndarray]) -> Tensor:
            parts = [
                torch.tensor(array).unflatten(-1, (count, -1)).expand(*array.shape[:-1], count, n_channels)
                for array, count in zip(arrays, n_rows, strict=True)
            ]
            return torch.cat(parts, -2)

        by_row = [past for past, count in zip(pasts, n_rows, strict=True) for _ in range(count)]
        self.first_blocks = joined([past.blocks for past in pasts])
        self.first_usual = joined([past.usual for past in pasts])
        self.first_count = int(pasts[0].count[0])
        self.block_steps = [past.block_steps for past in by_row]
        self.normal = torch.tensor([past.normal for past in by_row], dtype=torch.float64).t().unsqueeze(2)
        self.forget()

    def forget(self) -> None:
        self.blocks, self.sums = self.first_blocks[:-1], self.first_blocks[-1]
        self.centre, self.spread, self.count = self.first_usual[0], self.first_usual[1], self.first_count

    def forward(self, features: Tensor) -> Tensor:
        discounted = torch.minimum(features, (features - self.centre).abs() / self.spread)
        held = features.clamp(max=recent.MOST_HELD)
        self.sums = self.sums + torch.stack([held, held * held])
        self.count += 1
        is_due = [self.count % steps == 0 for steps in self.block_steps]
        if any(is_due):
            self._close_blocks(torch.tensor(is_due).unsqueeze(1))
        return discounted

    def _close_blocks(self, is_due: Tensor) -> None:
        mean, square = (self.sums / torch.tensor(self.block_steps).unsqueeze(1)).unbind(0)
        newest = torch.stack([mean, (square - mean * mean).clamp(min=0.0)])
        self.blocks = torch.where(is_due, torch.cat([self.blocks[1:], newest.unsqueeze(0)]), self.blocks)
        self.sums = self.sums.masked_fill(is_due, 0.0)

        means, variances = self.blocks.unbind(1)
        normal_centre, normal_spread, growth = self.normal.unbind(0)
        centre = means.median(0)[0]
        spread = (variances + (means - centre).square()).median(0)[0].sqrt()
        self.centre = (centre - normal_centre).clamp(min=0.0)
        self.spread = torch.maximum(spread / normal_spread, growth * centre).clamp(min=1.0)
