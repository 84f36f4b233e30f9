"""The limits of the checks, and those checks that one window can show."""

import math

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch.nn._fitted import FittedModule
from tada_torch.nn.checks import statistics


class PlainChecks(FittedModule):
    """From windows `[B, W, D]` to the strength `[B]` of the worst check at their last row. It fires above 1.

    A strength is the distance of a statistic from its training range, in margins. A whole series or a stream
    also sees runs and means that are longer than a window, by `kernels.Meter`.
    """

    frame: Tensor  # [8, D], with the rows that `statistics` names
    limits: Tensor  # [4, S, D]: the low and the high end of each range, and the margins below and above it
    still_limit: Tensor  # the logarithm of the longest standstill in training
    turns: Tensor  # [2, D]: for an angle, a full turn and the middle of its usual values; otherwise 0
    folds: Tensor  # [D]: 1 for an angle that goes all the way round

    def __init__(self, n_channels: int) -> None:
        super().__init__()
        self.n_channels = whole_number("n_channels", n_channels)
        shapes = {"frame": (8,), "limits": (4, len(statistics.STATISTICS)), "turns": (2,), "folds": ()}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(*shape, n_channels, dtype=torch.float64))
        self.register_buffer("still_limit", torch.tensor(0.0, dtype=torch.float64))

    def forward(self, windows: Tensor, stride: int) -> Tensor:
        """`windows` have been `unwrapped`. The last `stride` rows are the step."""
        self._check_fitted()
        values = windows - self.frame[statistics.CENTRE]
        in_scale = last_rows(windows.shape[1], self.frame.device).to(values.dtype)
        sums = [in_scale @ term for term in self.terms(values)]
        strengths = self.strengths(
            self.measure(self._runs(values), sums, values[:, -stride:], windows.shape[1])
        )
        later, earlier = windows[:, 1:], windows[:, :-1]
        moved = ((later > earlier) | (later < earlier)).to(windows.dtype).amax(2, keepdim=True) > 0
        still = _since(moved, torch.ones_like(later[:, :, :1]))[:, 0]
        return torch.maximum(strengths.flatten(1).amax(1), self.standstill_strengths(still))

    def terms(self, values: Tensor) -> list[Tensor]:
        """What each row of `[..., W, D]`, less the centres, adds to the sums that `measure` takes."""
        floor, ceiling = self.frame[statistics.FLOOR], self.frame[statistics.CEILING]
        spread_floor, spread_ceiling = (
            self.frame[statistics.SPREAD_FLOOR],
            self.frame[statistics.SPREAD_CEILING],
        )
        present = values.abs() < math.inf
        clipped = torch.minimum(torch.maximum(values, floor), ceiling).masked_fill(~present, 0.0)
        is_near = present & (values >= spread_floor) & (values <= spread_ceiling)
        near, readings = values.masked_fill(~is_near, 0.0), is_near.to(values.dtype)
        # The first row has no change.
        both = readings * torch.cat([torch.zeros_like(readings[..., :1, :]), readings[..., :-1, :]], -2)
        changes = (near - near.roll(1, -2)).abs() * both
        return [present.to(values.dtype), clipped, readings, near, near * near, both, changes]

    def measure(self, runs: Tensor, sums: list[Tensor], step: Tensor, length: int) -> Tensor:
        """The `STATISTICS` `[B, S, D]` after `length` rows. NaN or infinity is unknown.

        `runs` has the lengths of the present runs, `sums` each term's sum at every scale, and `step` the
        step's rows less the centres.
        """
        rate, resolution = self.frame[statistics.RATE], self.frame[statistics.RESOLUTION]
        count, total, n_near, near, squares, n_changes, changes = sums
        # A mean needs all of its rows, and half of their usual readings.
        halves = [rows / 2 if rows <= length else math.nan for rows in statistics.SCALES]
        least = (torch.tensor(halves, device=rate.device).unsqueeze(1) * rate).clamp(min=1.0)
        levels = (total / count).masked_fill(~(count >= least), math.nan)

        has_few = ~(n_near >= least.clamp(min=statistics.LEAST_READINGS))
        variances = (squares / n_near - (near / n_near).square()).clamp(min=0.0)
        swings = ((variances + resolution * resolution).log() / 2).masked_fill(has_few, math.nan)
        has_few = has_few | (n_changes < statistics.LEAST_READINGS)
        roughness = (changes / n_changes + resolution).log().masked_fill(has_few, math.nan)

        absent = ~(step.abs() < math.inf)
        peaks = step.masked_fill(absent, -math.inf).amax(1, keepdim=True)
        troughs = step.masked_fill(absent, math.inf).amin(1, keepdim=True)
        runs = runs.clamp(min=statistics.LEAST_RUN).log()
        # The shortest scale has too few rows for a spread.
        return torch.cat([runs, levels, peaks, troughs, roughness[:, 1:], swings[:, 1:]], 1)

    def strengths(self, measured: Tensor) -> Tensor:
        """How many margins each statistic is out of its range. One that is unknown has 0."""
        low, high, below, above = self.limits.unbind(0)
        strengths = torch.maximum((measured - high) / above, (low - measured) / below)
        return strengths.masked_fill(~((measured.abs() < math.inf) & (strengths > 0)), 0.0)

    def standstill_strengths(self, counts: Tensor) -> Tensor:
        """Of standstills of so many rows. One that fires is never chance, so it starts at 2."""
        excess = counts.clamp(min=statistics.LEAST_STILL).log() - self.still_limit
        strengths = excess / math.log(statistics.RUN_FACTOR)
        return (strengths + 1).masked_fill(strengths <= 1, 0.0)

    def unwrapped(self, values: Tensor) -> Tensor:
        """Angles without their jump at north: cut opposite to their usual values, or else folded in two."""
        return _unwrapped(values, self.turns[0], self.turns[1], self.folds)

    def unwrapped_rows(self, rows: np.ndarray) -> np.ndarray:
        """The same for NumPy. Without angles, these are the very same rows."""
        if not self.turns.any():
            return rows
        return self.unwrapped(torch.from_numpy(np.array(rows, dtype=np.float64))).numpy()

    def unwrapped_channel(self, values: np.ndarray, channel: int) -> np.ndarray:
        turn, middle = self.turns[:, channel].cpu()
        if not turn:
            return values
        return _unwrapped(
            torch.tensor(values, dtype=torch.float64), turn, middle, self.folds[channel].cpu()
        ).numpy()

    def still_strengths(self, counts: np.ndarray) -> np.ndarray:
        """`standstill_strengths` for NumPy."""
        excess = np.log(np.maximum(counts, statistics.LEAST_STILL)) - float(self.still_limit)
        strengths = excess / math.log(statistics.RUN_FACTOR)
        return np.where(strengths > 1, strengths + 1, 0.0)

    def _runs(self, values: Tensor) -> Tensor:
        """`[B, 4, D]`, as far as the windows show them."""
        present, divide = torch.isfinite(values), self.frame[statistics.DIVIDE]
        readings = present.to(values.dtype)
        is_latest = present & (readings.cumsum(1) == readings.sum(1, keepdim=True))
        latest = values.masked_fill(~is_latest, 0.0).sum(1, keepdim=True)
        is_high = latest > divide
        on_one_side = _since(present & ((values > divide) ^ is_high), readings)
        runs = [
            _since(present, 1 - readings),
            _since(present & (values != latest), readings),
            on_one_side.masked_fill(~is_high[:, 0], 0.0),
            on_one_side.masked_fill(is_high[:, 0], 0.0),
        ]
        return torch.stack(runs, dim=1)


def last_rows(length: int, device: torch.device) -> Tensor:
    """`[scales, length]`: whether each row is in each scale. A product with it sums the last rows."""
    scales = torch.tensor(list(statistics.SCALES), device=device)
    return torch.arange(length, 0, -1, device=device) <= scales.unsqueeze(1)


def _unwrapped(values: Tensor, turn: Tensor, middle: Tensor, folds: Tensor) -> Tensor:
    period = turn.masked_fill(turn == 0, 1.0)
    offset = values - middle
    offset = offset - period * (offset / period + 0.5).floor()
    return torch.where(turn == 0, values, middle + torch.where(folds > 0, offset.abs(), offset))


def _since(breaks: Tensor, counts: Tensor) -> Tensor:
    """`[B, D]`: the sum of the `counts` after the last of the `breaks`."""
    marks = breaks.to(counts.dtype)
    is_after = (marks.cumsum(1) == marks.sum(1, keepdim=True)) & ~breaks
    return counts.masked_fill(~is_after, 0.0).sum(1)
