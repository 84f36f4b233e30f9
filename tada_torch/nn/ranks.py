"""Work shared between the processes of torch.distributed, with one process as the plain case."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import distributed


@dataclass(frozen=True)
class Ranks:
    index: int = 0
    count: int = 1
    group: Any = None

    @classmethod
    def current(cls, group: Any = None) -> "Ranks":
        """This process group, by default that of all, or a lone process if there is none."""
        if distributed.is_available() and distributed.is_initialized():
            return cls(distributed.get_rank(group), distributed.get_world_size(group), group)
        return cls()

    def share(self, total: int) -> slice:
        """This rank's part of `total` items. Parts are contiguous and in rank order, and may be empty."""
        return slice(total * self.index // self.count, total * (self.index + 1) // self.count)

    def sum(self, values: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return values
        total = torch.tensor(values, device="cuda" if distributed.get_backend() == "nccl" else "cpu")
        distributed.all_reduce(total, group=self.group)
        return total.cpu().numpy()

    def gather(self, item: Any) -> list[Any]:
        """Every rank's item, in rank order, on every rank."""
        items = [item] * self.count
        if self.count > 1:
            distributed.all_gather_object(items, item, self.group)
        return items


ONE_PROCESS = Ranks()
