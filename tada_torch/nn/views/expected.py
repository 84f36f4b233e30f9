"""The view of a channel that is wrong for the others at the same moment."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tada_torch._modes import is_transformed
from tada_torch.nn.views.abilities import QuickBlame
from tada_torch.nn.views.base import View
from tada_torch.nn.views.behaviour import NormalBehaviour
from tada_torch.nn.views.forecast import power_mean
from tada_torch.nn.views.layout import Layout, Stretch
from tada_torch.nn.views.sums import column_quantiles, window_sums

# A channel's limit is this many times this quantile of its held-out means, and this many usual errors more.
# A higher quantile would be raised by the very stops that it is to find.
_LIMIT_FACTOR, _LIMIT_QUANTILE, _LIMIT_ERRORS = 2.0, 0.9, 2.0
# The blame at the limit, which is about that of a channel which alarms in another view.
BLAME_AT_LIMIT = 4.0
# The score is a power mean with the exponent 2 ** this, so that one channel stands out among hundreds.
_SQUARINGS = 3
# Rows are judged in blocks of about this many values, whose features stay in the cache.
_BLOCK_VALUES = 1 << 15


class ExpectedView(View):
    """Score channels that stay away from what the others predict for them: `[B, W, D]` to `[B]`.

    A channel's summary is the mean of `(actual - expected) / usual error` over the window, and its blame is
    the size of that against its limit. Unlike a forecast, this does not get used to a lasting break.
    """

    logarithmic = True
    standard_units = True
    squarings = _SQUARINGS
    # All is learned by `prepare`, which holds blocks out itself.
    n_folds = 1

    limits: Tensor
    is_further: Tensor  # whether this is a state that an update has added

    def __init__(self, window: int, n_channels: int, inputs: Sequence[int] = ()) -> None:
        super().__init__("expected", window)
        self.n_channels, self.behaviour = n_channels, NormalBehaviour(n_channels, inputs)
        self.inputs, self.blame_at_limit = self.behaviour.inputs, BLAME_AT_LIMIT
        self.own_limit = BLAME_AT_LIMIT / n_channels**0.5**_SQUARINGS
        # In usual errors. An error code must alarm, but its powers must stay finite.
        self.most_residual = 1e4
        self.least_blame = 2.0**-10  # The power mean has a floor, which this stays clear of.
        self.register_buffer("limits", torch.ones(n_channels))
        self.register_buffer("is_further", torch.tensor(0.0))

    def become_further_state(self) -> None:
        self.store(is_further=torch.tensor(1.0))

    def prepare(self, layout: Layout) -> None:
        rows = layout.sample()
        residuals = self.behaviour.learn(rows, bool(self.is_further))
        length = max(1, self.window * len(residuals) // len(rows))  # Only some rows may have been used.
        means = residuals.unfold(0, length, max(1, length // 8)).nanmean(2).abs()
        (high,) = torch.from_numpy(column_quantiles(means.numpy(), [_LIMIT_QUANTILE]))
        self.store(limits=_LIMIT_FACTOR * high.nan_to_num() + _LIMIT_ERRORS)

    def summarise(self, windows: Tensor) -> Tensor:
        if not is_transformed() and not bool(self.behaviour.is_explained.any()):
            return torch.zeros_like(windows[:, 0])
        return self._means(self._terms(windows).sum(1))

    def summarise_stretch(self, stretch: Stretch) -> Tensor:
        if not self.behaviour.is_explained.any():
            return stretch.rows.new_zeros([stretch.count, self.n_channels])
        blocks = stretch.rows.split(max(self.window, _BLOCK_VALUES // self.n_channels))
        return self._means(
            window_sums(torch.cat(list(map(self._terms, blocks))), self.window, stretch.stride, stretch.count)
        )

    def estimate(self, summaries: Tensor) -> None:
        pass

    def score(self, summaries: Tensor, squarings: int = _SQUARINGS) -> Tensor:
        return power_mean(self.blame(summaries), squarings)

    def blame(self, summaries: Tensor) -> Tensor:
        return (summaries.abs() * (self.blame_at_limit / self.limits)).clamp(min=self.least_blame)

    def quick_blame(self) -> QuickBlame:
        if not self.behaviour.is_explained.any():
            return lambda rows, _: np.full(self.n_channels, self.least_blame)
        return lambda rows, _: self.blame(self.summarise(torch.tensor(rows[None, -self.window :])))[0].numpy()

    def in_units(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For rows `[L, D]`: the expected values, their margins, and the residuals in those margins."""
        model = self.behaviour
        _, expected, error, is_known = model(rows)
        values = (model.mean + model.deviation * expected).masked_fill(~is_known, torch.nan)
        return values, model.deviation * error * self.limits, self._terms(rows)[:, 0] / self.limits

    def following(self, channels: list[int]) -> list[int]:
        """The explained channels whose chief is one of these."""
        follows = torch.isin(self.behaviour.chief, torch.tensor(channels)) & (self.behaviour.is_explained > 0)
        return follows.nonzero()[:, 0].tolist()

    def _terms(self, rows: Tensor) -> Tensor:
        """`[..., 2, D]`: each residual in usual errors, and whether there is one."""
        actual, expected, error, is_known = self.behaviour(rows)
        residuals = ((actual - expected) / error).clamp(-self.most_residual, self.most_residual)
        if is_transformed() or bool(self.is_further):
            # A state that was learned in a calm must not excuse a stop in a gale.
            is_foreign = self.behaviour.is_out_of_reach(actual) & (self.is_further > 0)
            residuals = residuals.masked_fill(is_foreign, self.most_residual)
        is_known = is_known & torch.isfinite(rows)
        return torch.stack([residuals.masked_fill(~is_known, 0.0), is_known.to(rows.dtype)], -2)

    def _means(self, sums: Tensor) -> Tensor:
        """A few readings count for less than a window of them."""
        return sums[:, 0] / sums[:, 1].clamp(min=self.window / 2)
