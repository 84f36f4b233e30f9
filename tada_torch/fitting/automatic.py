"""The views and windows of `TadaDetector.auto()`. docs/accuracy.md shows what each of them is worth."""

from tada_torch.nn import ForecastView, PairsView, View
from tada_torch.nn.views.forecaster import LAGS

_FORECASTS = (8 + LAGS, 32 + LAGS, 128 + LAGS)
_VALUE_PAIRS, _RESIDUAL_PAIRS = 64 + LAGS, 256 + LAGS
_STRIDE = 8
LEAST_ROWS = 64
# A correlation needs this many rows to say anything.
_SHORTEST_FOR_PAIRS = 32


def choose(n_channels: int, longest: int, given: list[int] | None) -> tuple[list[View], list[float], int]:
    """Views, their weights and a stride. A single `given` window is the longest, and sets the others."""
    forecasts = [size for size in _FORECASTS if size <= longest] or [max(longest, LAGS + 2)]
    values, residuals = ([size] * (size <= longest) for size in (_VALUE_PAIRS, _RESIDUAL_PAIRS))
    if given is not None:
        top = max(given)
        scaled = sorted({max(top // part, _FORECASTS[0]) for part in (32, 8, 2) if top >= _FORECASTS[0]})
        paired = n_channels > 1 and top >= _SHORTEST_FOR_PAIRS
        forecasts = sorted({*(given if len(given) > 1 else scaled), *[top] * (not paired)})
        values, residuals = ([max(top // 4, _SHORTEST_FOR_PAIRS)], [top]) if paired else ([], [])
    views: list[View] = [ForecastView(size, n_channels) for size in forecasts]
    views += [PairsView(size, n_channels, "values") for size in values if n_channels > 1]
    longest_pairs = [PairsView(size, n_channels) for size in residuals if n_channels > 1]
    # Only that view sees a small change in one pair, so the others must not outvote it.
    weights = [1.0] * len(views) + [2.0] * len(longest_pairs)
    return (
        [*views, *longest_pairs],
        weights,
        max(1, min(forecasts[0] - LAGS, max(_STRIDE, forecasts[0] // 2))),
    )


def plain_windows(longest: int) -> list[int]:
    """What `window="auto"` means for views that the user names."""
    return [size for size in (_VALUE_PAIRS, _RESIDUAL_PAIRS) if size <= longest] or [max(16, longest)]


def longest_window(shortest: int, n_rows: int) -> int:
    """A window must fit six times into the data for its usual scores to be known, and into every series."""
    return min(max(16, n_rows // 6 + LAGS), shortest)
