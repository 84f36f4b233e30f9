"""A linear forecast of each row from the rows before it, which the forecast and pairs views share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tada_torch._compat.modules import ForecasterUpgrade
from tada_torch.nn._fitted import FittedModule, as_arrays
from tada_torch.nn.views._gaussian import filled, symmetric_whitening
from tada_torch.nn.views.counters import find_counters
from tada_torch.nn.views.layout import Layout, Stretch
from tada_torch.topology.graphs import is_complete

LAGS = 4

# For each row, of the regression on all channels (Hoerl and Kennard, 1970), and of a channel's own weights.
_RIDGE, _AUTOREGRESSION_RIDGE = 0.01, 1e-4
# In standard deviations. A signal that is forecast perfectly would alarm at its own rounding.
_LEAST_ERROR = 1e-3
# In standard deviations. A channel that never moved must alarm when it does, but not drown all others.
_CAP, _CONSTANT_CAP = 1e4, 10.0
# The inputs are taken to leave at least this share of an error, which is about what shrinkage leaves others.
_LEAST_LEFT = 0.3
# A channel's own past is used if this many rows, and this share of its readings, have all their lags.
_LEAST_LAGGED_ROWS, _LEAST_LAGGED_SHARE = 20, 0.1


class Signals(NamedTuple):
    """For each row but the first `LAGS`, `[B, W - LAGS, D]`. Missing cells are filled from their row."""

    values: Tensor  # in standard deviations
    residuals: Tensor  # what the forecast missed, in its own standard deviations
    present: Tensor  # whether a residual was measured, and not filled


class Forecaster(ForecasterUpgrade, FittedModule):
    """An AR(4) forecast of each channel, then a ridge regression of its errors on the whole previous row."""

    # In the few rows of a further normal state, a cycle or a slow rise would pass for a counter.
    keeps_counters = False

    inputs: list[int]  # channels that only explain the others
    mean: Tensor
    deviation: Tensor  # infinite for a channel that was never seen
    cap: Tensor  # 0 for a counter, which then always has its mean
    own_weights: Tensor  # [LAGS, D], all zero for a sensor that is too slow to have a recent past
    cross_weights: Tensor
    own_scale: Tensor  # root mean square error of the forecast from a channel's own past
    scale: Tensor  # and of the whole forecast
    rate: Tensor  # the share of rows in which a channel has a residual
    value_whitening: Tensor
    whitening: Tensor  # of the residuals; symmetric, so that each column still stands for its channel

    def __init__(self, n_channels: int, coupled: bool = True, inputs: Sequence[int] = ()) -> None:
        """Unless `coupled`, each channel is forecast alone, and the matrices are empty."""
        super().__init__()
        self.inputs = [int(channel) for channel in inputs]
        self.lags, size = LAGS, n_channels if coupled else 0
        for name in ("mean", "deviation", "cap", "own_scale", "scale", "rate"):
            self.register_buffer(name, torch.ones(n_channels))
        self.register_buffer("own_weights", torch.zeros(LAGS, n_channels))
        for name in ("cross_weights", "value_whitening", "whitening"):
            self.register_buffer(name, torch.zeros(size, size))

    def forward(self, windows: Tensor) -> Signals:
        standard = self._standardise(windows)
        values = filled(standard, self.value_whitening)
        residuals = (self._own_residuals(standard) - self._cross_forecast(values)) / self.scale
        present = torch.isfinite(residuals)
        return Signals(values[:, self.lags :], filled(residuals, self.whitening), present)

    def surprises(self, windows: Tensor) -> Tensor:
        """How many times its usual error each channel's own forecast made in these windows, `[D]`."""
        return (
            _root_mean_square(self._own_residuals(self._standardise(windows)).flatten(0, 1)) / self.own_scale
        )

    def of_stretch(self, stretch: Stretch) -> Signals:
        """The signals `[L - LAGS, D]` of a stretch, computed once for all views with this very forecast."""
        return stretch.once(
            ("signals", self.key()), lambda: Signals(*(t[0] for t in self(stretch.rows[None])))
        )

    def quick(self) -> Callable[[np.ndarray, dict], tuple[np.ndarray, np.ndarray]]:
        """`forward` in NumPy for complete rows: values and residuals, found once for all views."""
        mean, deviation, cap, scale = as_arrays(self.mean, self.deviation, self.cap, self.scale)
        own_weights, cross_weights = as_arrays(self.own_weights, self.cross_weights)
        first_lag = np.diag(own_weights[0]) + (cross_weights if cross_weights.size else 0)
        key, lags = self.key(), self.lags

        def signals(rows: np.ndarray, shared: dict) -> tuple[np.ndarray, np.ndarray]:
            if key not in shared:
                values = np.minimum(np.maximum((rows - mean) / deviation, -cap), cap)
                residuals = values[lags:] - values[lags - 1 : -1] @ first_lag
                for lag in range(2, lags + 1):
                    residuals -= values[lags - lag : -lag] * own_weights[lag - 1]
                shared[key] = values[lags:], residuals / scale
            return shared[key]

        return signals

    def slow_channels(self) -> Tensor:
        """Those that vary, and are compared with their mean for want of a recent past."""
        return ~self.own_weights.any(0) & (self.cap > _CONSTANT_CAP)

    def key(self) -> bytes:
        return torch.cat([self.mean, self.deviation, self.scale]).double().numpy().tobytes()

    def prepare(self, layout: Layout) -> None:
        key = ("forecaster", layout.identity, len(self.whitening), *self.inputs)
        if key not in layout.shared.results:
            self._learn(layout.sample(gap=LAGS))
            layout.shared.results[key] = {name: value.clone() for name, value in self.named_buffers()}
        self._store(torch.float64, **layout.shared.results[key])

    def _learn(self, rows: Tensor) -> None:
        present = rows.isfinite()
        counts, n_rows = present.sum(0), max(1, int(present.any(1).sum()))
        mean = rows.nansum(0) / counts.clamp(min=1)
        deviation, least = _root_mean_square(rows - mean), 1e-13 * mean.abs() + 1e-150
        constant = deviation <= least
        # Rounding to float32 is no move, but a change in the sixth digit is.
        deviation = torch.where(constant, 1e-6 * mean.abs() + 1e-30, deviation).masked_fill(
            counts == 0, torch.inf
        )
        if self.keeps_counters:
            is_counter = self.cap == 0
        else:
            is_counter = torch.from_numpy(find_counters(rows.numpy(), self.inputs))
        cap = torch.where(constant, _CONSTANT_CAP, _CAP) * ~is_counter
        self._store(torch.float64, mean=mean, deviation=deviation, cap=cap, fitted=torch.tensor(1.0))

        standard = self._standardise(rows[None])
        own_weights = _autoregression(standard[0], counts, n_rows)
        self._store(torch.float64, own_weights=own_weights)

        errors = self._own_residuals(standard)[0]
        self._store(
            torch.float64,
            own_scale=_root_mean_square(errors).clamp(min=_LEAST_ERROR).masked_fill(constant, 1.0),
        )
        if not len(self.whitening):
            self._store(torch.float64, scale=self.own_scale, rate=errors.isfinite().sum(0) / n_rows)
            return
        self._store(torch.float64, value_whitening=symmetric_whitening(standard[0]))
        measured = errors.isfinite().any(1, keepdim=True)
        previous = filled(standard, self.value_whitening)[0, LAGS - 1 : -1] * measured
        gram = previous.T @ previous + _RIDGE * n_rows * torch.eye(len(mean), dtype=rows.dtype)
        cross_weights = torch.linalg.solve(gram, previous.T @ errors.nan_to_num()) * ~self.slow_channels()
        residuals = errors - previous @ cross_weights
        scale = _root_mean_square(residuals).clamp(min=_LEAST_ERROR).masked_fill(constant, 1.0)
        rate = residuals.isfinite().sum(0) / n_rows
        whitening = _whitening_given(residuals / scale, self.inputs)
        self._store(torch.float64, cross_weights=cross_weights, scale=scale, rate=rate, whitening=whitening)

    def _standardise(self, windows: Tensor) -> Tensor:
        cap = self.cap.to(windows.dtype)
        standard = torch.maximum(torch.minimum((windows - self.mean) / self.deviation, cap), -cap)
        if is_complete(windows) and is_complete(self.deviation):
            return standard
        return standard.masked_fill(~(torch.isfinite(windows) & torch.isfinite(self.deviation)), torch.nan)

    def _own_residuals(self, standard: Tensor) -> Tensor:
        weights, length = self.own_weights.to(standard.dtype), standard.shape[1]
        residuals = standard[:, self.lags :]
        if not is_complete(standard):
            standard = standard.masked_fill(weights.abs().sum(0) == 0, 0.0)
        for lag in range(1, self.lags + 1):
            residuals = torch.addcmul(
                residuals, standard[:, self.lags - lag : length - lag], -weights[lag - 1]
            )
        return residuals

    def _cross_forecast(self, values: Tensor) -> Tensor:
        if self.cross_weights.shape[0] == 0:
            return torch.zeros_like(values[:, :1])
        return values[:, self.lags - 1 : -1] @ self.cross_weights.to(values.dtype)


def _whitening_given(residuals: Tensor, inputs: list[int]) -> Tensor:
    """The other channels are first rid of what the inputs explain, so that following those is no surprise."""
    if not inputs:
        return symmetric_whitening(residuals)
    residuals, removal = residuals.nan_to_num(), torch.eye(residuals.shape[1], dtype=residuals.dtype)
    causes, identity = residuals[:, inputs], torch.eye(len(inputs), dtype=residuals.dtype)
    gram = causes.T @ causes + _AUTOREGRESSION_RIDGE * len(causes) * identity
    slopes = torch.linalg.solve(gram, causes.T @ residuals)
    slopes[:, inputs] = 0
    removal[inputs] -= slopes
    removal /= _root_mean_square(residuals @ removal).clamp(min=_LEAST_LEFT)
    return removal @ symmetric_whitening(residuals @ removal)


def _root_mean_square(rows: Tensor) -> Tensor:
    return (rows.square().nansum(0) / rows.isfinite().sum(0).clamp(min=1)).sqrt()


def _autoregression(standard: Tensor, counts: Tensor, n_rows: int) -> Tensor:
    """Least-squares weights `[LAGS, D]`, from the rows at which a channel has all its lags."""
    columns = standard.T.contiguous()
    known, length = columns.isfinite(), columns.shape[1]
    spans = [slice(LAGS - lag, length - lag) for lag in range(LAGS + 1)]
    usable = torch.stack([known[:, span] for span in spans]).all(0)
    has_enough = usable.sum(1) >= (_LEAST_LAGGED_SHARE * counts).clamp(min=_LEAST_LAGGED_ROWS)
    usable &= (has_enough & ~_is_held(columns.numpy()))[:, None]
    lagged = torch.stack([columns.nan_to_num_()[:, span] for span in spans], dim=1).mul_(usable[:, None])
    products = lagged @ lagged.mT
    gram = products[:, 1:, 1:] + _AUTOREGRESSION_RIDGE * n_rows * torch.eye(LAGS, dtype=standard.dtype)
    return torch.linalg.solve(gram, products[:, 1:, 0]).T


def _is_held(columns: np.ndarray) -> Tensor:
    """Which channels are sample-and-hold: read seldom, at a steady pace, and repeated in between.

    Forecast from its last row, such a sensor would have no error, and then a large one at each reading.
    """
    changes = np.abs(np.diff(columns)) > 0
    counts = changes.sum(1)
    held = np.zeros(len(columns), dtype=bool)
    changes_seldom = (counts >= 10) & (counts < 0.05 * columns.shape[1])
    for channel in np.flatnonzero(changes_seldom):
        readings = columns[channel, 1:][changes[channel]]
        intervals = np.diff(np.flatnonzero(changes[channel]))
        is_steady = np.ptp(np.quantile(intervals, [0.25, 0.75])) <= 2
        # A counter creeps and a switch has few states. Their last row does forecast them.
        jumps_about = np.diff(readings).var() > 0.2 * readings.var() and len(set(readings)) > 4
        held[channel] = is_steady and jumps_about
    return torch.from_numpy(held)
