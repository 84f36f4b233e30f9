"""Ways to find rows of the training data that are no example of normal running."""

import numpy as np

from tada_torch.nn.checks.runs import moves
from tada_torch.nn.views.sums import column_quantiles
from tada_torch.recipes.rows import runs

# Times the median absolute deviation, this gives a Gaussian's standard deviation (Hampel, 1974).
MAD_TO_DEVIATION = 1.4826

_SAMPLED_ROWS = 4096
# A series that is still in more of its rows than this, in all or between standstills, is just a slow one.
_MOST_STILL, _MOST_STILL_BETWEEN = 0.75, 0.1
# A run of scores starts at this many times their median, and is compared with this quantile of the rest.
_RUN_FACTOR, _REST_QUANTILE = 1.5, 0.99


def median_and_deviation(values: np.ndarray) -> tuple[float, float]:
    median = float(np.median(values))
    return median, MAD_TO_DEVIATION * float(np.median(np.abs(values - median)))


def standstills(values: np.ndarray, least_rows: int) -> np.ndarray:
    """Long stretches in which nothing changes, in data that otherwise changes at nearly every row."""
    still = np.append(True, ~moves(values))
    found = np.zeros(len(values), dtype=bool)
    for start, stop in runs(still):
        if stop - start >= least_rows:
            found[max(0, start - 1) : stop] = True
    if found.mean() < _MOST_STILL and still[~found].mean() < _MOST_STILL_BETWEEN:
        return found
    return np.zeros_like(found)


def plateaus(values: np.ndarray, deviations: float, least_rows: int, most: int) -> np.ndarray:
    """Stretches in which a channel stays far from its median, unless it has more than `most` of them."""
    sample = np.asarray(values[:: max(1, len(values) // _SAMPLED_ROWS)], dtype=np.float64)
    (median,) = column_quantiles(sample, [0.5])
    (deviation,) = MAD_TO_DEVIATION * column_quantiles(np.abs(sample - median), [0.5])
    found = np.zeros(len(values), dtype=bool)
    for channel in np.flatnonzero(deviation > 0):
        far = runs(np.abs(values[:, channel] - median[channel]) > deviations * deviation[channel])
        lasting = far[far[:, 1] - far[:, 0] >= least_rows]
        if len(lasting) <= most:
            for start, stop in lasting:
                found[start:stop] = True
    return found


def outlying_runs(scores: np.ndarray, factor: float, most: int, most_share: float) -> np.ndarray:
    """Mask up to `most` runs of scores whose peaks are all `factor` times nearly all the other scores.

    The largest such set is taken, so that runs cannot mask each other (as in Rosner's test, 1983).
    A NaN is a row that has been left out already.
    """
    is_scored = ~np.isnan(scores)
    candidates = runs(scores > _RUN_FACTOR * np.median(scores[is_scored]))
    running_sum = np.append(0, np.cumsum(np.where(is_scored, scores, 0)))
    areas = running_sum[candidates[:, 1]] - running_sum[candidates[:, 0]]
    chosen, tried = np.zeros((2, len(scores)), dtype=bool)
    lowest_peak = np.inf
    for start, stop in candidates[np.argsort(-areas)[:most]]:
        tried[start:stop] = True
        lowest_peak = min(lowest_peak, scores[start:stop].max())
        if tried.mean() > most_share:
            break
        if lowest_peak > factor * np.quantile(scores[is_scored & ~tried], _REST_QUANTILE):
            chosen = tried.copy()
    return chosen
