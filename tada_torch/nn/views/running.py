"""When the machine runs, as its owner has said."""

import numpy as np
import torch
from torch import Tensor, nn

# For each comparison, whether the machine is off below the value, at it, and above it.
COMPARISONS = {
    ">=": (True, False, False),
    "<=": (False, False, True),
    "==": (True, False, True),
    "!=": (False, True, False),
    ">": (True, True, False),
    "<": (False, True, True),
}


class Running(nn.Module):
    """From rows `[..., D]` to whether the machine is off, `[...]`. A missing reading does not say so.

    It compares in float32, so that 0.1 is the same number in data of either precision.
    """

    level: Tensor

    def __init__(self, channel: int, comparison: str, value: float) -> None:
        super().__init__()
        self.channel, self.comparison, self.value = channel, comparison, value
        self.is_off_below, self.is_off_at, self.is_off_above = COMPARISONS[comparison]
        self.register_buffer("level", torch.tensor(value, dtype=torch.float32))

    def forward(self, rows: Tensor) -> Tensor:
        readings = rows.select(-1, self.channel).float()
        is_off = torch.zeros_like(readings) > 0
        if self.is_off_below:
            is_off = is_off | (readings < self.level)
        if self.is_off_at:
            is_off = is_off | (readings == self.level)
        if self.is_off_above:
            is_off = is_off | (readings > self.level)
        return is_off

    def off_rows(self, rows: np.ndarray) -> np.ndarray:
        """The same for NumPy, without a copy of the other channels."""
        with np.errstate(over="ignore"):
            readings, level = rows[:, self.channel].astype(np.float32), np.float32(self.value)
        sides = np.stack([readings < level, readings == level, readings > level])
        return np.logical_or.reduce(sides[list(COMPARISONS[self.comparison])])
