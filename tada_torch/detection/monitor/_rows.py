"""What a monitor keeps of its rows: the latest ones, and what the checks measure of them."""

import math

import torch
from torch import Tensor, nn

from tada_torch.nn.checks import statistics
from tada_torch.nn.checks.plain import PlainChecks, last_rows


class Tail(nn.Module):
    """The latest `kept` rows, and for how many rows nothing has moved."""

    def __init__(self, kept: int, n_channels: int) -> None:
        super().__init__()
        self.kept, self.n_channels = kept, n_channels
        self.restart()

    def restart(self) -> None:
        self.rows, self.still = torch.zeros(0, self.n_channels, dtype=torch.float64), 0

    def forward(self, new_rows: Tensor) -> Tensor:
        rows = torch.cat([self.rows, new_rows])
        self.rows = rows[-self.kept :]
        changes = rows[-1 - new_rows.shape[0] :].diff(dim=0)
        moves: list[bool] = (changes.abs() > 0).any(1).tolist()
        for moved in moves:
            self.still = 0 if moved else self.still + 1
        return self.rows

    def is_dead(self) -> bool:
        """Whether the last row holds no reading."""
        return bool(self.rows[-1].isnan().all())


class Meter(nn.Module):
    """New rows `[n, D]` to the checks' `STATISTICS` `[S, D]` after the last. It knows runs of any length."""

    def __init__(self, checks: PlainChecks) -> None:
        super().__init__()
        self.checks, self.centres = checks, checks.frame[statistics.CENTRE].clone()
        self.divides: list[float] = checks.frame[statistics.DIVIDE].tolist()
        self.in_scale = last_rows(max(statistics.SCALES), torch.device("cpu")).double()
        self.no_terms = torch.cat(checks.terms(torch.full_like(self.centres[None], math.nan)), 1)
        self.restart()

    def restart(self) -> None:
        self.previous, self.seen = torch.full_like(self.centres[None], math.nan), 0
        self.terms = self.no_terms.expand(self.in_scale.shape[1], -1)  # of the latest rows, side by side
        self.last = [math.nan for _ in self.divides]  # each channel's last reading
        self.silent, self.frozen = [0 for _ in self.divides], [0 for _ in self.divides]
        self.high, self.low = [0 for _ in self.divides], [0 for _ in self.divides]

    def forward(self, rows: Tensor) -> Tensor:
        values = rows - self.centres
        terms = torch.cat(self.checks.terms(torch.cat([self.previous, values])), 1)[1:]
        self.terms = torch.cat([self.terms, terms])[rows.shape[0] :]
        self.previous, self.seen = values[-1:], self.seen + rows.shape[0]
        sums = self.in_scale.mm(self.terms).unsqueeze(0).split(rows.shape[1], 2)
        return self.checks.measure(self._runs(values), sums, values.unsqueeze(0), self.seen)[0]

    def _runs(self, rows: Tensor) -> Tensor:
        columns: list[list[float]] = rows.t().tolist()
        for channel, values in enumerate(columns):
            last, divide = self.last[channel], self.divides[channel]
            silent, frozen = self.silent[channel], self.frozen[channel]
            high, low = self.high[channel], self.low[channel]
            for value in values:
                if not math.isfinite(value):  # torch 2.6 gets both `isnan` and `value != value` wrong.
                    silent += 1
                else:
                    silent, frozen, last = 0, frozen + 1 if value == last else 1, value
                    high = high + 1 if value > divide else 0
                    low = 0 if value > divide else low + 1
            self.last[channel], self.silent[channel], self.frozen[channel] = last, silent, frozen
            self.high[channel], self.low[channel] = high, low
        return torch.tensor([[self.silent, self.frozen, self.high, self.low]]).double()
