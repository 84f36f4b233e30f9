"""Thresholds for a chosen false alarm rate, from scores of overlapping windows."""

import math
import warnings

import numpy as np
from scipy.ndimage import find_objects, label, maximum, maximum_filter1d, median_filter

__all__ = ["FewWindowsWarning"]

DEFAULT_ALPHA = 0.01

# Independent windows wanted above a threshold before the empirical quantile is trusted alone.
_TAIL_WINDOWS = 8
_FENCE = 3.0
# Episodes recur if there are this many, within this factor of each other, over half of the data.
_RECURRENCES, _ALIKE = 5, 4.0


class FewWindowsWarning(UserWarning):
    """The data was too short to vouch for the false alarm rate that was asked for."""


def check_alpha(alpha: float, delta: float = 0.0) -> None:
    if not isinstance(alpha, int | float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha is a false alarm rate, above 0 and below 1 (0.01 is 1 %), got {alpha!r}.")
    if not 0 <= delta < alpha:
        raise ValueError(f"delta must be at least 0 and below alpha ({alpha}), got {delta}.")


def warn_if_few(independent: float, alpha: float, window: int) -> None:
    if independent * alpha < 1:
        # With this little, no block can be held out, and scores on the training data itself are far too low.
        doubt = "approximate" if independent >= 4 else "unknown: all new data may alarm"
        warnings.warn(
            f"The threshold rests on {independent:.0f} independent windows, and alpha={alpha:g} needs "
            f"{math.ceil(1 / alpha)} ({math.ceil(1 / alpha) * window} rows), so the false alarm rate is "
            f"{doubt}. Give more normal data, or use a shorter window or a larger alpha.",
            FewWindowsWarning,
            stacklevel=4,
        )


def tail_threshold(scores: np.ndarray, alpha: float, independent: float) -> float:
    """The value that a fresh score exceeds with probability `alpha`.

    With enough independent windows this is the empirical quantile. With fewer, the largest scores seen
    understate the tail, so an exponential one is fitted above a lower quantile and followed from there.
    """
    share = max(alpha, min(0.25, _TAIL_WINDOWS / max(independent, 1)))
    threshold = float(np.quantile(scores, 1 - share, method="higher"))
    excess = scores[scores > threshold] - threshold
    if len(excess):
        # The predictive quantile when the mean excess itself rests on few peaks, about two to a window.
        peaks = max(2.0, 2 * share * independent)
        threshold += float(excess.mean()) * peaks * ((share / alpha) ** (1 / peaks) - 1)
    if independent * alpha >= 2:  # A few enormous scores would carry the mean excess past all the data.
        threshold = min(threshold, float(np.quantile(scores, 1 - alpha / 2, method="higher")))
    # Scores that are all equal but for rounding must not alarm.
    return threshold + 1e-9 * max(abs(threshold), 1.0)


def anomalous_episodes(scores: np.ndarray, overlap: int, contamination: float) -> np.ndarray:
    """Mask the windows in and round the training data's own anomalies, which a threshold must ignore.

    An anomaly touches all `overlap` windows that cover it, so an episode is a run whose scores stay far
    above the usual for half that long, and above the brief peaks that make up the normal scores' tail.
    The worst episodes go first, until they cover the share `contamination`. What recurs throughout the data,
    such as a valve's switching, is normal.
    """
    median, upper = np.quantile(scores, [0.5, 0.8])
    deviation = max((upper - median) / 0.8416, 1e-3 * abs(median), 1e-9)
    span = overlap | 1
    sustained = median_filter(scores, size=span, mode="mirror")
    runs, count = label(sustained > median + _FENCE * deviation)
    others = scores[~maximum_filter1d(runs > 0, span)]
    if count == 0 or len(others) < len(scores) / 4:
        return np.zeros(len(scores), dtype=bool)
    heights = maximum(sustained, runs, np.arange(1, count + 1))
    worst_first = np.argsort(-heights)
    sizes = np.bincount(runs)[worst_first + 1]
    affordable = np.cumsum(sizes) - sizes < contamination * len(scores)
    places = np.array([run[0].start for run in find_objects(runs)]) / len(scores)
    least = max(np.quantile(others, 0.995), median + _recurring_height(heights - median, places))
    chosen = worst_first[affordable & (heights[worst_first] > least)]
    return maximum_filter1d(np.isin(runs, chosen + 1), span)


def _recurring_height(heights: np.ndarray, places: np.ndarray) -> float:
    """The height up to which episodes are of a kind that recurs. `places` run from 0 to 1."""
    order = np.argsort(-heights)
    spans = np.maximum.accumulate(places[order]) - np.minimum.accumulate(places[order])
    enough = np.flatnonzero((np.arange(len(order)) >= _RECURRENCES - 1) & (spans > 0.5))
    return _ALIKE * float(heights[order[enough[0]]]) if len(enough) else 0.0
