"""Thresholds for a chosen false alarm rate, from scores of overlapping windows."""

import math
import warnings

import numpy as np

__all__ = ["FewWindowsWarning"]

DEFAULT_ALPHA = 0.01

# Independent windows wanted above a threshold before the empirical quantile is trusted alone.
_TAIL_WINDOWS = 8
# An exponential tail is fitted to at most this share of the scores, since lower down it no longer holds.
_MOST_TAIL_SHARE = 0.25


class FewWindowsWarning(UserWarning):
    """The data was too short to vouch for the false alarm rate that was asked for."""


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
    understate the tail, so an exponential one is fitted above a lower quantile and followed from there
    (peaks over threshold: Davison and Smith, 1990).
    """
    share = max(alpha, min(_MOST_TAIL_SHARE, _TAIL_WINDOWS / max(independent, 1)))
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
