"""Rows of the training data that are no example of normal running."""

import numpy as np

from tada_torch.nn.views.sums import column_quantiles

_LEAST_ROWS = 32
_PLATEAU_DEVIATIONS = 8
# More stretches than this are a habit of the process.
_MOST_EPISODES = 4


def runs(mask: np.ndarray) -> np.ndarray:
    """`[n, 2]`: the start and the stop of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def standstills(values: np.ndarray) -> np.ndarray:
    """Long stretches in which nothing changes, in data that otherwise changes at nearly every row."""
    still = np.ones(len(values), dtype=bool)
    for start in range(1, len(values), 1 << 14):
        rows = values[start - 1 : start + (1 << 14)]
        still[start : start + (1 << 14)] = ~((rows[1:] > rows[:-1]) | (rows[1:] < rows[:-1])).any(1)
    found = np.zeros(len(values), dtype=bool)
    for start, stop in runs(still):
        found[max(0, start - 1) : stop] |= stop - start >= _LEAST_ROWS
    return found & (found.mean() < 0.75 and still[~found].mean() < 0.1)


def plateaus(values: np.ndarray) -> np.ndarray:
    """The few stretches in which a channel stays far from its median. A forecast would learn them."""
    sample = np.asarray(values[:: max(1, len(values) // 4096)], dtype=np.float64)
    (median,) = column_quantiles(sample, [0.5])
    (deviation,) = 1.4826 * column_quantiles(np.abs(sample - median), [0.5])
    found = np.zeros(len(values), dtype=bool)
    for channel in np.flatnonzero(deviation > 0):
        far = runs(np.abs(values[:, channel] - median[channel]) > _PLATEAU_DEVIATIONS * deviation[channel])
        far = far[far[:, 1] - far[:, 0] >= _LEAST_ROWS]
        for start, stop in far if len(far) <= _MOST_EPISODES else ():
            found[start:stop] = True
    return found


def towering(
    scores: np.ndarray, known: np.ndarray, most_share: float, factor: float, most: int = _MOST_EPISODES
) -> np.ndarray:
    """The few runs of scores, outside the `known` rows, that are `factor` times nearly all the rest."""
    found = runs((scores > 1.5 * np.median(scores[~known])) & ~known)
    sums = np.concatenate([[0], np.cumsum(np.where(known, 0, scores))])
    chosen = trial = np.zeros_like(known)
    lowest = np.inf
    for start, stop in found[np.argsort(sums[found[:, 0]] - sums[found[:, 1]])[:most]]:
        trial, lowest = trial.copy(), min(lowest, scores[start:stop].max())
        trial[start:stop] = True
        if trial.mean() <= most_share and lowest > factor * np.quantile(scores[~(trial | known)], 0.99):
            chosen = trial
    return chosen
