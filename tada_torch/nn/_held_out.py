"""A `MahalanobisHead`'s threshold: which rows are held out together, and the tail of their scores."""

from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

# Fewer folds would leave each estimate much worse than the whole one, and more would be too short to part
# overlapping windows from their neighbours.
_FOLDS = 20
# The chance that a row is taken for a repeat of some row that it has nothing to do with.
_CHANCE_REPEAT = 0.01
# A score is an anomaly if it lies this many times further above the normal ones than those spread, by ratio.
_FENCE = 4
# The tail is fitted to this many of the highest scores. With fewer, the alarm rate varies more between fits.
_TAIL_SCORES = 50
# A thousandth of a deviation, squared. Lower scores are rounding.
_LEAST_SCORE = 1e-6
# The tail of a few wild scores could pass what float32 holds.
_HIGHEST_SCORE = 1e30


def blocks(count: int) -> Tensor:
    """A fold for each of `count` rows. Neighbours share one, since they may be overlapping windows."""
    return torch.arange(count) * _FOLDS // count


def blocks_with_repeats(standard: Tensor) -> Tensor:
    """`blocks` for rows `[n, F]` from several epochs. An example's repeats are held out with it.

    A repeat lies nearer to an earlier row than chance would put it, even if the encoder has moved a little.
    """
    from scipy.special import gammaincinv

    count, centred = len(standard), standard - standard.mean(0)
    covariance = centred.T @ centred / count
    variance = float(covariance.trace())
    if not variance:
        return blocks(count)
    # The squared distance of two unrelated rows is about chi-squared (Satterthwaite, 1946).
    freedom = variance**2 / float(covariance.square().sum())
    near = 4 * variance / freedom * gammaincinv(freedom / 2, _CHANCE_REPEAT / count)
    is_near = torch.cat([torch.cdist(part, centred).square() <= near for part in centred.split(1024)])
    first = is_near.fill_diagonal_(True).byte().argmax(1)
    # Rows that would fill a fold alone are a state that the data keeps coming back to, not one example.
    first = torch.where(first.bincount()[first] * _FOLDS > count, torch.arange(count), first)
    examples, numbers = first.unique(return_inverse=True)
    return blocks(len(examples))[numbers]


def threshold_of(scores: np.ndarray, alpha: float, contamination: float) -> tuple[float, int]:
    """The score that a fresh normal row exceeds with probability `alpha`, and the count of anomalies.

    Past the highest few held-out scores it follows a log-normal tail, which suits squared distances.
    """
    logs = _without_anomalies(np.log(np.sort(scores).clip(_LEAST_SCORE)), contamination)
    tail = min(_TAIL_SCORES, (len(logs) + 1) // 2)
    share = min(tail / len(logs), 0.5)
    log = np.quantile(logs, 1 - max(share, alpha))
    if alpha < share:
        gaussian = NormalDist()
        start, end = -gaussian.inv_cdf(share), -gaussian.inv_cdf(alpha)
        mean_excess = gaussian.pdf(start) / share - start
        log += (logs[-tail:].mean() - log) * (end - start) / mean_excess
    return float(np.exp(min(log, np.log(_HIGHEST_SCORE))) + _LEAST_SCORE), len(scores) - len(logs)


def _without_anomalies(logs: np.ndarray, contamination: float) -> np.ndarray:
    """Of the highest share of sorted log scores, drop those that are plainly not the tail of the others.

    They lie beyond a fence, or beyond a gap that is wider than the middle half of the others.
    """
    sure = len(logs) - int(contamination * len(logs))
    lower, middle, upper, highest = np.quantile(logs[:sure], [0.25, 0.5, 0.75, 1])
    is_far = logs[sure:] > highest + _FENCE * (highest - middle)
    is_apart = np.diff(logs[sure - 1 :]) > upper - lower
    return logs[: sure + np.append(is_far | is_apart, True).argmax()]
