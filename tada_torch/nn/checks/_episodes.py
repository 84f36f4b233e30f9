"""Find the faults in one statistic of the training data, so that they do not widen its own limits."""

from typing import NamedTuple

import numpy as np

from tada_torch._jit import kernel


class Rule(NamedTuple):
    """Which episodes are faults."""

    level: float  # an episode is a run of values above this
    reach: int  # runs this close are one episode, which starts so many values before its first run
    least_gap: float  # by which their peaks stand above all other values,
    spans: float  # and by this many times the range of those
    most: int  # episodes. More are a habit of the process,
    most_gross: int  # unless they are at most this many, and stand `GROSS` times as clear
    most_share: float  # of the values


GROSS = 30.0
# So many episodes that fill this share of the data are one of its states, such as daylight.
_AGAIN_AND_AGAIN, _STATE_SHARE = 3, 0.2


def episodes(values: np.ndarray, rule: Rule) -> np.ndarray:
    """A mask of the outlying episodes among `values`, whose middle is 0.

    The largest set that stands clear is taken, so that faults cannot mask each other (as in Rosner, 1983).
    """
    starts, stops, peaks = _runs(np.asarray(values, dtype=np.float64), float(rule.level), rule.reach)
    return _marked(len(values), starts, stops, peaks, rule)


def long_runs(lengths: np.ndarray, step: int, rule: Rule) -> np.ndarray:
    """The same for the logarithm of a run's length at every `step`-th row. Each run is an episode."""
    is_last = np.append(lengths[1:] <= lengths[:-1], True) & (lengths > rule.level)
    stops = np.flatnonzero(is_last) + 1
    starts = np.maximum(stops - np.ceil(np.exp(lengths[is_last]) / step).astype(int), 0)
    return _marked(len(lengths), starts, stops, lengths[is_last], rule)


def _marked(length: int, starts: np.ndarray, stops: np.ndarray, peaks: np.ndarray, rule: Rule) -> np.ndarray:
    order = np.argsort(-peaks)
    rest = np.append(peaks[order][1:], rule.level)
    gaps = np.maximum(rule.least_gap, rule.spans * 2 * rest)
    gaps[rule.most :] *= GROSS
    is_clear = peaks[order] - rest > gaps
    shares = (stops - starts)[order].cumsum() / length
    is_clear &= shares <= rule.most_share
    is_clear[_AGAIN_AND_AGAIN - 1 :] &= shares[_AGAIN_AND_AGAIN - 1 :] <= _STATE_SHARE
    count = np.flatnonzero(is_clear[: max(rule.most, rule.most_gross)]).max(initial=-1) + 1
    marked = np.zeros(length, dtype=bool)
    for run in order[:count]:
        marked[max(0, starts[run] - rule.reach) : stops[run]] = True
    return marked


@kernel()
def _runs(values: np.ndarray, level: float, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, stops = np.empty(len(values) // 2 + 1, np.int64), np.empty(len(values) // 2 + 1, np.int64)
    peaks, count = np.empty(len(starts)), 0
    for index in range(len(values)):
        if values[index] > level:
            if count == 0 or index - stops[count - 1] > reach:
                starts[count], peaks[count] = index, values[index]
                count += 1
            stops[count - 1], peaks[count - 1] = index + 1, max(peaks[count - 1], values[index])
    return starts[:count], stops[:count], peaks[:count]
