"""The views and windows of `TadaDetector.auto()`. docs/accuracy.md shows what each of them is worth.

A model stores the views that were chosen, so these constants need no place in its recipe.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tada_torch.nn import ForecastView, View
from tada_torch.nn.views.expected import ExpectedView
from tada_torch.nn.views.forecaster import LAGS
from tada_torch.nn.views.tree import TreeView

# Four times apart, so that a fault of any length from a few rows on fills a good part of one of them.
_FORECAST_WINDOWS = (8 + LAGS, 32 + LAGS, 128 + LAGS)
# A correlation takes more rows to measure than an error does, and a small change in it takes the most.
_VALUE_PAIRS_WINDOW, _RESIDUAL_PAIRS_WINDOW = 64 + LAGS, 256 + LAGS
_SHORTEST_PAIRS_WINDOW = 32
# Only that view sees a small change in one pair, so the others must not outvote it.
_RESIDUAL_PAIRS_WEIGHT = 2.0
# Expected values are compared over the forecast window nearest to this. Shorter ones are no more telling.
_EXPECTED_WINDOW = 36
# The scored rows of the shortest window, so that no row goes unseen.
_STRIDE = 8
# A window must fit this many times into the data for its usual scores to be known.
_WINDOWS_IN_DATA = 6
_SHORTEST_WINDOW = 16
# Forecasting channels from each other takes time that grows with their cube, so more are each forecast alone.
_MOST_COUPLED = 512
# A waveform shows in fewer rows than a correlation does. The stride is a quarter of the shorter window.
_SIGNALS_WINDOWS, SIGNALS_STRIDE = (16, 64), 4
# With fewer rows, any threshold would be a guess.
LEAST_TRAINING_ROWS = 64


class Choice(NamedTuple):
    views: list[View]
    weights: list[float]
    stride: int


def choose(n_channels: int, longest: int, given: list[int] | None, inputs: Sequence[int] = ()) -> Choice:
    """Views with windows of at most `longest`. A single `given` window is the longest, and sets the rest."""
    if given is None:
        forecasts = [size for size in _FORECAST_WINDOWS if size <= longest] or [max(longest, LAGS + 2)]
        pairs = {"values": _VALUE_PAIRS_WINDOW, "residuals": _RESIDUAL_PAIRS_WINDOW}
        pairs = {signal: size for signal, size in pairs.items() if size <= longest and n_channels > 1}
    else:
        forecasts, pairs = _scaled_to(given, n_channels)
    coupled = n_channels <= _MOST_COUPLED
    views: list[View] = [ForecastView(size, n_channels, coupled, inputs) for size in forecasts]
    weights = [1.0] * len(views)
    for signal, size in pairs.items():
        views.append(TreeView(size, n_channels, signal, coupled, inputs))
        weights.append(_RESIDUAL_PAIRS_WEIGHT if signal == "residuals" else 1.0)
    if coupled and n_channels > 1:
        size = min(forecasts, key=lambda size: abs(size - _EXPECTED_WINDOW))
        views.append(ExpectedView(size, n_channels, inputs))
        weights.append(1.0)  # The fit sets it.
    stride = min(forecasts[0] - LAGS, max(_STRIDE, forecasts[0] // 2))
    return Choice(views, weights, max(1, stride))


def plain_windows(longest: int) -> list[int]:
    """What `window="auto"` means for views that the user names."""
    sizes = [size for size in (_VALUE_PAIRS_WINDOW, _RESIDUAL_PAIRS_WINDOW) if size <= longest]
    return sizes or [max(_SHORTEST_WINDOW, longest)]


def signal_windows(longest: int) -> list[int]:
    """What it means for the view of signals."""
    return [size for size in _SIGNALS_WINDOWS if size <= max(_SHORTEST_WINDOW, longest)]


def longest_window(lengths: Sequence[int], n_rows: int) -> int:
    """The longest window that suits `n_rows` training rows, and fits into series of these lengths.

    A series under a quarter as long as the longest is not allowed to decide. It is refused by name instead.
    """
    by_rows = max(_SHORTEST_WINDOW, n_rows // _WINDOWS_IN_DATA + LAGS)
    return min(by_rows, *(length for length in lengths if 4 * length >= max(lengths)))


def _scaled_to(given: list[int], n_channels: int) -> tuple[list[int], dict[str, int]]:
    """Windows for forecasts and for pairs, in the usual proportions to the longest given one."""
    top, shortest = max(given), _FORECAST_WINDOWS[0]
    if len(given) > 1:
        forecasts = set(given)
    elif top >= shortest:
        forecasts = {max(top // part, shortest) for part in (32, 8, 2)}
    else:
        forecasts = set()
    if n_channels == 1 or top < _SHORTEST_PAIRS_WINDOW:
        return sorted(forecasts | {top}), {}
    return sorted(forecasts), {"values": max(top // 4, _SHORTEST_PAIRS_WINDOW), "residuals": top}
