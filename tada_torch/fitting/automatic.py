"""The views and windows of `TadaDetector.auto()`. docs/accuracy.md shows what each of them is worth."""

from collections.abc import Sequence

import numpy as np

from tada_torch.nn import ForecastView, PairsView, View

_WINDOWS = (16, 64, 256)
_SHORTEST = 8
# A correlation needs this many rows to say anything.
_SHORTEST_FOR_PAIRS = 32


def choose(series: Sequence[np.ndarray], given: list[int] | None) -> tuple[list[View], list[float], int]:
    """Views, their weights and a stride. A single `given` window is the longest of three."""
    if given is None:
        sizes = [size for size in _WINDOWS if size <= _longest(series)] or [max(_SHORTEST, _longest(series))]
    elif len(given) == 1:
        sizes = [*(given[0] // part for part in (16, 4) if given[0] // part >= _SHORTEST), given[0]]
    else:
        sizes = sorted(given)
    n_channels = series[0].shape[1]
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
    return views, weights, max(1, sizes[0] // 2)


def plain_windows(series: Sequence[np.ndarray]) -> list[int]:
    """What `window="auto"` means for views that the user names."""
    return [size for size in _WINDOWS[1:] if size <= _longest(series)] or [max(16, _longest(series))]


def _longest(series: Sequence[np.ndarray]) -> int:
    """A window must fit six times into the data for its usual scores to be known, and into every series."""
    return min(max(16, sum(map(len, series)) // 6), *map(len, series))
