"""The limits of the checks, and those checks that one window can show."""

import math

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch._compat.modules import PlainChecksUpgrade
from tada_torch._modes import is_transformed
from tada_torch.nn._fitted import FittedModule
from tada_torch.nn.checks import statistics
from tada_torch.nn.checks.runs import previous_readings, run_sums, still_counts
from tada_torch.nn.checks.statistics import CheckRules


class PlainChecks(PlainChecksUpgrade, FittedModule):
    """From windows `[B, W, D]` to the strength `[B]` of the worst check at their last row. It fires above 1.

    A strength is the distance of a statistic from its training range, in margins. A whole series or a stream
    also sees runs and means that are longer than a window.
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
        self.take_rules(CheckRules())

    def take_rules(self, rules: CheckRules) -> None:
        self.least_run, self.least_still, self.run_factor = (
            rules.least_run,
            rules.least_still,
            rules.run_factor,
        )
        self.least_readings, self.across_holes = rules.least_readings, rules.across_holes
        self.most_turns = rules.most_turns

    def forward(self, windows: Tensor, stride: int) -> Tensor:
        """`windows` have been `unwrapped`. The last `stride` rows are the step."""
        self._check_fitted()
        length, nothing = windows.shape[1], torch.full_like(windows[:, :1], math.nan)
        previous, zeros = previous_readings(windows, nothing)[:, :-1], torch.zeros_like(nothing)
        runs = self.runs(windows, previous, zeros.expand(statistics.LEVEL, -1, -1, -1))[:, :, -1:]
        end = torch.full([1], length, device=windows.device)
        measured = self.measure(windows, runs, end, end, torch.full_like(end, stride), min(stride, length))
        before = previous[:, 1:] if self.across_holes else windows[:, :-1]
        still = still_counts(windows[:, 1:], before, zeros[:, :, :1])[:, -1, 0]
        return torch.maximum(self.strengths(measured).flatten(1).amax(1), self.standstill_strengths(still))

    def runs(self, rows: Tensor, previous: Tensor, before: Tensor) -> Tensor:
        """`[4, ..., n, D]`: at each row, the run of missing values, and of equal, high and low readings."""
        values, present = rows - self.frame[statistics.CENTRE], torch.isfinite(rows)
        is_high = present & (values > self.frame[statistics.DIVIDE])
        is_low, is_new = present & ~is_high, present & (values != previous - self.frame[statistics.CENTRE])
        counts = torch.stack([~present, present, is_high, is_low]).to(rows.dtype)
        return run_sums(torch.stack([present, is_new, is_low, is_high]), counts, before)

    def measure(
        self, rows: Tensor, runs: Tensor, ends: Tensor, seen: Tensor, lengths: Tensor, longest: int
    ) -> Tensor:
        """The `STATISTICS` `[..., k, S, D]` at `k` steps. NaN or infinity is unknown.

        `ends` count `rows` `[..., L, D]`, and `seen` the rows of the whole series. `runs` are those at the
        ends, and the steps have these `lengths`, of at most `longest`.
        """
        values, scales = (
            rows - self.frame[statistics.CENTRE],
            torch.tensor(list(statistics.SCALES), device=rows.device),
        )
        rate, resolution = self.frame[statistics.RATE], self.frame[statistics.RESOLUTION]
        count, total, n_near, near, squares, n_changes, changes = self._sums(values, ends, scales).unbind(0)
        # A mean needs all of its rows, and half of their usual readings.
        least = (scales.unsqueeze(1) / 2 * rate).clamp(min=1.0)
        least = torch.where((seen.unsqueeze(1) >= scales).unsqueeze(2), least, math.inf)
        levels = (total / count).masked_fill(count < least, math.nan)

        has_few = n_near < least.clamp(min=self.least_readings)
        variances = (squares / n_near - (near / n_near).square()).clamp(min=0.0)
        swings = ((variances + resolution * resolution).log() / 2).masked_fill(has_few, math.nan)
        has_few = has_few | (n_changes < self.least_readings)
        roughness = (changes / n_changes + resolution).log().masked_fill(has_few, math.nan)

        ages = torch.arange(longest, device=rows.device)
        step = _rows_at(values, (ends.unsqueeze(1) - 1 - ages).clamp(min=0))
        absent = ~torch.isfinite(step) | (ages >= lengths.unsqueeze(1)).unsqueeze(2)
        peaks = step.masked_fill(absent, -math.inf).amax(-2, keepdim=True)
        troughs = step.masked_fill(absent, math.inf).amin(-2, keepdim=True)
        runs = runs.movedim(0, -2).clamp(min=self.least_run).log()
        # The shortest scale has too few rows for a spread.
        return torch.cat([runs, levels, peaks, troughs, roughness[..., 1:, :], swings[..., 1:, :]], -2)

    def strengths(self, measured: Tensor) -> Tensor:
        """How many margins each statistic is out of its range. One that is unknown has 0."""
        low, high, below, above = self.limits.unbind(0)
        strengths = torch.maximum((measured - high) / above, (low - measured) / below)
        return strengths.masked_fill(~((measured.abs() < math.inf) & (strengths > 0)), 0.0)

    def standstill_strengths(self, counts: Tensor) -> Tensor:
        """Of standstills of so many rows. One that fires is never chance, so it starts at 2."""
        excess = counts.clamp(min=self.least_still).log() - self.still_limit
        strengths = excess / math.log(self.run_factor)
        return (strengths + 1).masked_fill(strengths <= 1, 0.0)

    def unwrapped(self, values: Tensor) -> Tensor:
        """Angles without their jump at north: cut opposite to their usual values, or else folded in two."""
        return _unwrapped(values, self.turns[0], self.turns[1], self.folds, self.most_turns)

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
            torch.tensor(values, dtype=torch.float64),
            turn,
            middle,
            self.folds[channel].cpu(),
            self.most_turns,
        ).numpy()

    def _sums(self, values: Tensor, ends: Tensor, scales: Tensor) -> Tensor:
        """Only the library has several `ends`, and its rows are on the CPU."""
        if not torch.jit.is_scripting():  # noqa: SIM102  TorchScript skips only a lone test like this.
            if values.dim() == 2 and values.is_cpu and (len(ends) > 1 or not is_transformed()):
                return self._sums_by_kernel(values, ends, scales)
        return _last_sums(self._terms(values), ends, scales)

    @torch.jit.unused
    def _sums_by_kernel(self, values: Tensor, ends: Tensor, scales: Tensor) -> Tensor:
        from tada_torch.nn.checks._sum_kernel import last_sums

        bounds = self.frame[statistics.FLOOR : statistics.DIVIDE].double()
        return torch.from_numpy(last_sums(values.numpy(), bounds.numpy(), ends.numpy(), scales.numpy()))

    def _terms(self, values: Tensor) -> Tensor:
        """What each row, less the centres, adds to the sums that `measure` takes."""
        floor, ceiling, spread_floor, spread_ceiling = self.frame[
            statistics.FLOOR : statistics.DIVIDE
        ].unbind(0)
        present = values.abs() < math.inf
        clipped = torch.minimum(torch.maximum(values, floor), ceiling).masked_fill(~present, 0.0)
        is_near = (values >= spread_floor) & (values <= spread_ceiling)
        near, readings = values.masked_fill(~is_near, 0.0), is_near.to(values.dtype)
        # The first row has no change.
        both = readings * torch.cat([torch.zeros_like(readings[..., :1, :]), readings[..., :-1, :]], -2)
        changes = (near - near.roll(1, -2)).abs() * both
        return torch.stack([present.to(values.dtype), clipped, readings, near, near * near, both, changes])


def _last_sums(terms: Tensor, ends: Tensor, scales: Tensor) -> Tensor:
    """From `[..., L, D]` to the sums `[..., 1, scales, D]` of the last rows before one end."""
    ages = ends - torch.arange(terms.shape[-2], device=terms.device)
    return (((ages > 0) & (ages <= scales.unsqueeze(1))).to(terms.dtype) @ terms).unsqueeze(-3)


def _rows_at(values: Tensor, places: Tensor) -> Tensor:
    return values.index_select(-2, places.flatten()).unflatten(-2, places.shape)


def _unwrapped(values: Tensor, turn: Tensor, middle: Tensor, folds: Tensor, most_turns: float) -> Tensor:
    period = turn.masked_fill(turn == 0, 1.0)
    offset = values - middle
    offset = offset - period * (offset / period + 0.5).floor()
    return torch.where(
        (turn == 0) | (values.abs() > most_turns * turn),
        values,
        middle + torch.where(folds > 0, offset.abs(), offset),
    )
