"""The views and windows of `TadaDetector.auto()`. docs/accuracy.md shows what each of them is worth."""

from tada_torch.nn import ForecastView, PairsView, View
from tada_torch.nn.views.forecaster import LAGS

_WINDOWS = (16 + LAGS, 64 + LAGS, 256 + LAGS)
_SHORTEST = 8
# A correlation needs this many rows to say anything.
_SHORTEST_FOR_PAIRS = 32


def choose(n_channels: int, longest: int, given: list[int] | None) -> tuple[list[View], list[float], int]:
    """Views, their weights and a stride. A single `given` window is the longest of three."""
    if given is None:
        sizes = [size for size in _WINDOWS if size <= longest] or [max(_SHORTEST, longest)]
    elif len(given) == 1:
        sizes = [*(given[0] // part for part in (16, 4) if given[0] // part >= _SHORTEST), given[0]]
    else:
        sizes = sorted(given)
    views: list[View] = [ForecastView(size, n_channels) for size in sizes]
    weights = [1.0] * len(views)
    paired = [size for size in sizes if size >= _SHORTEST_FOR_PAIRS and n_channels > 1]
    if paired:
        views += [
            *(PairsView(size, n_channels) for size in paired),
            PairsView(paired[0], n_channels, "values"),
        ]
        # Only the longest window sees a small change in one pair, so the others must not outvote it.
        weights += [2.0 if size == paired[-1] != paired[0] else 1.0 for size in paired] + [1.0]
    return views, weights, max(1, (sizes[0] - LAGS) // 2)


def plain_windows(longest: int) -> list[int]:
    """What `window="auto"` means for views that the user names."""
    return [size for size in _WINDOWS[1:] if size <= longest] or [max(16, longest)]


def longest_window(shortest: int, n_rows: int) -> int:
    """A window must fit six times into the data for its usual scores to be known, and into every series."""
    return min(max(_WINDOWS[0], n_rows // 6 + LAGS), shortest)
