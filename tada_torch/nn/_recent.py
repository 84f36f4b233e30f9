"""The latest training rows of a lazy `MahalanobisHead`."""

import torch
from torch import Tensor

from tada_torch.nn._fitted import FittedModule, state_dtype

# An estimate is due when this share of the rows is new. That bounds the work for each row.
_NEW_SHARE = 1 / 8


class RecentRows(FittedModule):
    rows: Tensor  # the last `count` are filled, the oldest first
    count: Tensor
    unused: Tensor  # how many of those came after the last estimate

    def __init__(self, capacity: int, width: int) -> None:
        super().__init__()
        del self.fitted  # The head knows that.
        self.register_buffer("rows", torch.zeros(capacity, width, dtype=state_dtype()))
        for name in ("count", "unused"):
            self.register_buffer(name, torch.tensor(0.0, dtype=torch.float32))

    def filled(self) -> Tensor:
        return self.rows[len(self.rows) - int(self.count) :].cpu()

    def add(self, rows: Tensor) -> bool:
        """Keep these rows too, or as many as fit, evenly spread. Returns whether an estimate is due."""
        capacity = len(self.rows)
        if len(rows) > capacity:
            rows = rows[torch.arange(capacity, device="cpu") * len(rows) // capacity]
        self._store(rows.dtype, rows=torch.cat([self.rows[len(rows) :], rows.to(self.rows.device)]))
        self.count.add_(len(rows)).clamp_(max=capacity)
        is_due = bool(self.unused.add_(len(rows)) >= _NEW_SHARE * self.count)
        if is_due:
            self.unused.zero_()
        return is_due
