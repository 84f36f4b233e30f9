"""The measures of one run."""

import numpy as np
from aeon.benchmarking.metrics.anomaly_detection import range_pr_auc_score
from scipy.ndimage import maximum_filter1d
from sklearn.metrics import average_precision_score, roc_auc_score

_THRESHOLDS = 250


def measure(labels: np.ndarray, scores: np.ndarray, buffer: int) -> dict[str, float]:
    """Range-PR-AUC is that of Paparrizos et al. (2022). Like aeon, both range measures give a constant 0."""
    constant = scores.min() == scores.max()
    return {
        "range_pr_auc": 0.0 if constant else range_pr_auc_score(labels, scores, buffer_size=buffer),
        "vus_pr": 0.0 if constant else vus_pr(labels, scores, buffer),
        "roc_auc": roc_auc_score(labels, scores),
        "average_precision": average_precision_score(labels, scores),
    }


def vus_pr(labels: np.ndarray, scores: np.ndarray, largest_buffer: int) -> float:
    """The mean Range-PR-AUC over buffers 0 to `largest_buffer`.

    It equals aeon's `range_pr_vus_score`, which passes over the series for every buffer and threshold
    and would take longer than all the detectors together.
    """
    length = len(scores)
    descending = np.sort(scores)[::-1]
    thresholds = descending[np.linspace(0, length - 1, _THRESHOLDS, dtype=int)]
    # The first threshold, from the top, that flags each row.
    level = np.searchsorted(-thresholds, -scores)
    flagged = np.bincount(level, minlength=_THRESHOLDS).cumsum()
    # Rows farther than any buffer from an anomaly count only as flagged, which is known by now.
    near = maximum_filter1d(labels, largest_buffer + 3) > 0
    labels, level, length = labels[near], level[near], near.sum()
    anomalies = _runs(labels > 0)
    areas = []
    for buffer in range(largest_buffer + 1):
        soft = labels.astype(float)
        for start, stop in anomalies if buffer > 1 else ():
            before = np.arange(max(0, start - buffer // 2), start)
            after = np.arange(stop - 1, min(length, stop - 1 + buffer // 2))
            soft[before] += np.sqrt(1 - (start - before) / buffer)
            soft[after] += np.sqrt(1 - (after - stop + 1) / buffer)
        soft = soft.clip(max=1)
        hits = np.bincount(level, soft, _THRESHOLDS).cumsum()
        found_at = np.array([level[start:stop].min() for start, stop in _runs(soft > 0)])
        found = (found_at[:, None] <= np.arange(_THRESHOLDS)).mean(0)
        recall = np.minimum(2 * hits / (labels.sum() + soft.sum()), 1) * found
        areas.append(np.trapezoid([1, *(hits / flagged)], [0, *recall]))
    return float(np.mean(areas))


def _runs(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
