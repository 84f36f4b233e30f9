"""A normal behaviour model: each channel's expected value, given the others at the same moment.

A model stores all that it has learned, so these constants need no place in its recipe.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tada_torch._modes import is_transformed
from tada_torch.nn._fitted import FittedModule
from tada_torch.nn.views._gaussian import filled, symmetric_whitening
from tada_torch.nn.views._regression import OnItsOwn, OnTheOthers, robust_targets
from tada_torch.nn.views.counters import find_counters
from tada_torch.nn.views.sums import column_quantiles
from tada_torch.topology.graphs import is_complete

# A curve bends at this many quantiles, or at fewer if all channels would have more features than this.
_HINGES, _MOST_FEATURES = 4, 320
# For each row. The ridge is stiffer on the hinges, so that a straight line stays one.
_RIDGE, _HINGE_RIDGE = 1e-3, 3e-3
# Hinges are flat beyond the training range. The straight line goes on for this many such ranges, so that an
# error code moves the others only so far. An input may well go further.
_REACH, _INPUT_REACH = 1.0, 4.0
# More rows make the fit no better, and a mode has few weights.
_MOST_ROWS, _MOST_MODE_ROWS = 4096, 1024
# A channel is explained if its held-out error is at most this share of its spread. Else drift would alarm.
_MOST_UNEXPLAINED = 0.5
# A mode is taken into account if that leaves at most this share of the error.
_MOST_LEFT_BY_MODE = 0.7
# So many channels, those most like a switch, are tried as modes.
_MODES_TRIED = 4
# It saturates if this share of its readings lie within this share of its range from an end.
_SATURATED_SHARE, _SATURATED_SPAN, _FAR = 0.02, 0.01, 1e30
# The usual error of a row is at least this share of its mean over all rows, and this many deviations.
_LEAST_LOCAL_ERROR, _LEAST_ERROR = 0.5, 0.05


class Expectation(NamedTuple):
    """`[..., D]`, in standard deviations from each channel's mean."""

    actual: Tensor
    expected: Tensor
    error: Tensor  # the usual size of their difference, in a row like this one
    is_known: Tensor  # whether the channel is explained, and its chief explainer has a reading


class NormalBehaviour(FittedModule):
    """From rows `[..., D]` to their `Expectation`. `inputs` number the channels that only explain others.

    A channel's value is a sum of curves, one of each other channel. One of those, its mode, may also scale
    that sum and change the slope on one partner. The size of the error is a sum of curves too.
    """

    mean: Tensor
    deviation: Tensor  # infinite for a constant
    whitening: Tensor  # to fill a missing cell from its row
    bounds: Tensor  # [2, D, K]: a feature is its channel's value, clipped to these
    weights: Tensor  # [D K, 2 D], for the values and then for the errors
    offsets: Tensor
    pairs: Tensor  # [2, D] the numbers of each channel's mode and partner
    mode_weights: Tensor  # zeros unless the mode helps
    stops: Tensor  # [2, D] the values at which a channel saturates, if it does
    least_error: Tensor
    chief: Tensor  # [D] the channel that explains most
    is_explained: Tensor

    def __init__(self, n_channels: int, inputs: Sequence[int] = ()) -> None:
        super().__init__()
        self.inputs = [int(channel) for channel in inputs]
        self.least_share = 2.0**-6  # of an expected value. Far out, a slope that is a little off would alarm.
        size = 1 + max(0, min(_HINGES, _MOST_FEATURES // n_channels - 1))
        for name in ("mean", "deviation", "least_error"):
            self.register_buffer(name, torch.ones(n_channels))
        for name in ("chief", "is_explained"):
            self.register_buffer(name, torch.zeros(n_channels, dtype=torch.int64))
        self.register_buffer("whitening", torch.zeros(n_channels, n_channels))
        self.register_buffer("bounds", torch.zeros(2, n_channels, size))
        self.register_buffer("weights", torch.zeros(n_channels * size, 2 * n_channels))
        self.register_buffer("offsets", torch.zeros(2 * n_channels))
        self.register_buffer("mode_weights", torch.zeros(n_channels, 3 * (size + 1)))
        self.register_buffer("stops", torch.zeros(2, n_channels))
        self.register_buffer("pairs", torch.zeros(2, n_channels, dtype=torch.int64))

    def forward(self, rows: Tensor) -> Expectation:
        actual = (rows - self.mean) / self.deviation
        features = self._features(actual)
        sums, error = (features.flatten(-2) @ self.weights.to(rows.dtype) + self.offsets).chunk(2, -1)
        is_known = (self.is_explained > 0).expand_as(actual)
        if not is_complete(actual):
            is_known = is_known & torch.isfinite(actual).index_select(-1, self.chief)
        expected = self._values(sums, features)
        error = error.maximum(self.least_error).maximum(self.least_share * expected.abs())
        return Expectation(actual, expected, error, is_known)

    def is_out_of_reach(self, actual: Tensor) -> Tensor:
        """Whether each channel's chief lies beyond its straight line, by more than a usual error."""
        low, high = self.bounds[:, :, 0].unbind(0)
        return ((low - actual).maximum(actual - high) > self.least_error).index_select(-1, self.chief)

    def learn(self, rows: Tensor, is_further: bool = False) -> Tensor:
        """Fit on rows `[L, D]`. Returns some of their residuals in usual errors, each as if held out.

        A further normal state keeps the present one's units, counters, explained channels and chiefs.
        """
        if not is_further:
            deviation = (rows - rows.nanmean(0)).square().nanmean(0).sqrt()
            moves = deviation > 1e-13 * rows.nanmean(0).abs() + 1e-150
            mean, deviation = rows.nanmean(0).nan_to_num(), torch.where(moves, deviation, torch.inf)
            self._store(torch.float64, mean=mean, deviation=deviation)
        may_be_explained = self._learn_features(rows, is_further)
        used = rows.isfinite().any(1).nonzero()[:, 0]
        used = used[:: len(used) // _MOST_ROWS + 1 | 1]  # Odd, so that no cycle is seen at one phase only.
        actual = (rows[used] - self.mean) / self.deviation
        features = self._features(actual)
        ridges = torch.tensor([_RIDGE] + [_HINGE_RIDGE] * (features.shape[2] - 1), dtype=torch.float64)
        on_others = OnTheOthers(features, ridges)

        targets = robust_targets(on_others.fitted, actual, features[:, :, 0])
        weights, offsets = on_others.coefficients(targets)
        sums = features.flatten(1) @ weights + offsets
        some = slice(None, None, len(actual) // _MOST_MODE_ROWS + 1 | 1)
        self._learn_modes(actual[some], sums[some], features[some])
        residuals = actual - self._values(on_others.held_out(targets), features)

        sizes = (actual - self._values(sums, features)).abs()
        error_weights, error_offsets = on_others.coefficients(
            torch.where(sizes.isnan(), _mean_size(sizes), sizes)
        )
        if not is_further:
            spread = _mean_size(actual - actual.nanmedian(0)[0])
            is_explained = may_be_explained & (_mean_size(residuals) < _MOST_UNEXPLAINED * spread)
            self._store(torch.float64, chief=on_others.effects(weights).argmax(0), is_explained=is_explained)
            self.mode_weights[~is_explained] = 0
        self._store(
            torch.float64,
            weights=torch.cat([weights, error_weights], 1),
            offsets=torch.cat([offsets, error_offsets]),
            least_error=(_LEAST_LOCAL_ERROR * _mean_size(residuals)).clamp(min=_LEAST_ERROR),
            fitted=torch.tensor(1.0),
        )
        seen = self(rows[used])
        return (residuals / seen.error).masked_fill(~seen.is_known, torch.nan)

    def _features(self, actual: Tensor) -> Tensor:
        low, high = self.bounds.unbind(0)
        near = actual.maximum(low[:, 0]).minimum(high[:, 0])
        repeated = filled(near, self.whitening).unsqueeze(-1).expand(list(near.shape) + [low.shape[1]])  # noqa: RUF005
        # Flat, since torch is slow on so short a last axis.
        return repeated.flatten(-2).maximum(low.flatten()).minimum(high.flatten()).unflatten(-1, low.shape)

    def _values(self, sums: Tensor, features: Tensor) -> Tensor:
        return self._in_mode(sums, features).maximum(self.stops[0]).minimum(self.stops[1])

    def _in_mode(self, sums: Tensor, features: Tensor) -> Tensor:
        if is_transformed():
            return sums + (_mode_features(sums, features, self.pairs) * self.mode_weights).sum(-1)
        channels = self.mode_weights.any(1).nonzero()[:, 0]  # Few have a mode.
        if channels.shape[0] == 0:
            return sums
        of_modes = _mode_features(sums.index_select(-1, channels), features, self.pairs[:, channels])
        return sums.index_add(-1, channels, (of_modes * self.mode_weights[channels]).sum(-1))

    def _learn_features(self, rows: Tensor, is_further: bool) -> Tensor:
        """Returns which channels may be explained: those that are no inputs or counters."""
        present, size = rows.isfinite(), self.bounds.shape[2]
        is_input = torch.isin(torch.arange(rows.shape[1]), torch.tensor(self.inputs))
        if is_further:  # In so few rows, a cycle or a slow rise would pass for a counter.
            is_counter = ~self.bounds.any(2).any(0)
        else:
            is_counter = torch.from_numpy(find_counters(rows.numpy(), self.inputs))
        # A channel that is mostly filled from the others would give their values away.
        explains = ~is_counter & (2 * present.sum(0) >= present.any(1).sum())

        actual = (rows - self.mean) / self.deviation
        knots = torch.from_numpy(column_quantiles(actual.numpy(), np.linspace(0, 1, size + 1).tolist())).T
        bounds = torch.stack([knots[:, :-1], knots[:, -1:].expand(-1, size)])
        reach = torch.where(is_input, _INPUT_REACH, _REACH) * (knots[:, -1] - knots[:, 0])
        bounds[:, :, 0] += torch.stack([-reach, reach])
        self._store(
            torch.float64,
            stops=_stops(actual),
            bounds=bounds.masked_fill(~explains[:, None], 0.0),
            whitening=symmetric_whitening(actual * explains),
        )
        return ~is_counter & ~is_input

    def _learn_modes(self, actual: Tensor, sums: Tensor, features: Tensor) -> None:
        residuals = actual - sums
        self._store(torch.float64, pairs=_telling_pairs(residuals.nan_to_num(), features[:, :, 0]))
        on_mode = OnItsOwn(_mode_features(sums, features, self.pairs), _RIDGE)
        targets = robust_targets(on_mode.fitted, residuals, torch.zeros_like(sums))
        helps = _mean_size(residuals - on_mode.fitted(targets)) < _MOST_LEFT_BY_MODE * _mean_size(residuals)
        self._store(torch.float64, mode_weights=on_mode.coefficients(targets) * helps[:, None])


def _stops(actual: Tensor) -> Tensor:
    """A channel saturates at an end of its range that it often rests at, as a rated power or a shut valve."""
    shares = [0, _SATURATED_SHARE, 1 - _SATURATED_SHARE, 1]
    lowest, low, high, highest = torch.from_numpy(column_quantiles(actual.numpy(), shares))
    near = _SATURATED_SPAN * (highest - lowest)
    return torch.stack([lowest.where(low - lowest < near, -_FAR), highest.where(highest - high < near, _FAR)])


def _mode_features(sums: Tensor, features: Tensor, pairs: Tensor) -> Tensor:
    """`[..., D, 3 (K + 1)]`: 1 and the mode's features, each times 1, the partner and the sum."""
    mode, partner = pairs.unbind(0)
    ones = torch.ones_like(sums)
    of_mode = torch.cat([ones.unsqueeze(-1), features.index_select(-2, mode)], -1)
    factors = torch.stack([ones, features.select(-1, 0).index_select(-1, partner), sums], -1)
    return (factors.unsqueeze(-1) * of_mode.unsqueeze(-2)).flatten(-2)


def _telling_pairs(residuals: Tensor, values: Tensor) -> Tensor:
    """`[2, D]`: for each channel, the mode and the partner whose product goes best with its residuals."""
    width, centred = values.shape[1], values - values.mean(0)
    units = centred / centred.square().mean(0).sqrt().clamp(min=1e-9)
    # Kurtosis less squared skewness is lowest, at 1, for a channel with two states (Pearson, 1916).
    squares = units.square()
    shapes = squares.square().mean(0) - (squares * units).mean(0).square()
    modes = shapes.masked_fill(shapes < 0.5, torch.inf).argsort()[:_MODES_TRIED]
    fits = torch.stack([((residuals * units[:, [mode]]).T @ units).abs() for mode in modes], 1)
    channels = torch.arange(width)
    fits[channels, :, channels] = fits[modes, torch.arange(len(modes))] = -1.0  # None explains itself.
    # A product comes twice. The first, whose mode is more like one, wins.
    best = fits.float().flatten(1).argmax(1)
    return torch.stack([modes[best // width], best % width])


def _mean_size(values: Tensor) -> Tensor:
    return values.abs().nanmean(0).nan_to_num()
