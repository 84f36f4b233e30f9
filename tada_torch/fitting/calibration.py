"""From each view's scores on normal data to one scale and to thresholds."""

from dataclasses import dataclass

import numpy as np
import torch

from tada_torch.fitting.scoring import contributions
from tada_torch.fitting.thresholds import anomalous_episodes, tail_threshold
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Layout


@dataclass(frozen=True)
class Calibration:
    """What a detector knows about its alarms, besides the window threshold in its scorer."""

    alpha: float
    row_threshold: float
    independent_windows: float
    reversal: str = "mean"  # the row threshold holds for this one only


def put_on_one_scale(scorer: Scorer, scores: list[np.ndarray], ignored: list[np.ndarray]) -> None:
    for index, (own, mask) in enumerate(zip(scores, ignored, strict=True)):
        # The plain deviation, on purpose: a view whose normal scores have a heavy tail must count for less.
        normal = own[~mask]
        scorer.offsets[index], scorer.scales[index] = normal.mean(), max(normal.std(), 1e-6)


def training_anomalies(
    layouts: list[Layout], scores: list[np.ndarray], contamination: float
) -> list[np.ndarray]:
    """For each view, the windows that its own scores mark as anomalous."""
    return [
        anomalous_episodes(own, layout.overlap, contamination)
        for layout, own in zip(layouts, scores, strict=True)
    ]


def set_thresholds(
    scorer: Scorer,
    layouts: list[Layout],
    scores: list[np.ndarray],
    ignored: list[np.ndarray],
    alpha: float,
    reversal: str,
    delta: float = 0.0,
) -> Calibration:
    """Set the scorer's threshold for windows and return the one for rows, leaving out `ignored` windows.

    The two differ because a row's score averages many windows and so has a lighter tail.
    """
    longest = max(layouts, key=lambda layout: layout.window)
    series, starts = longest.locate(np.arange(longest.count))
    total_rows = sum(len(values) for values in longest.series)
    windows, windows_out = np.zeros(longest.count), np.zeros(longest.count, dtype=bool)
    # One row in each stride is enough, since a row's score changes only where a window starts or ends.
    sampled = slice(None, None, longest.stride)
    rows = np.zeros(len(range(total_rows)[sampled]))
    rows_out = np.zeros(len(rows), dtype=bool)
    for layout, part, mask in zip(layouts, contributions(scorer, scores), ignored, strict=True):
        # The view's window that ends with, or just before, each of the longest windows.
        numbers = layout.bounds[series] + (starts + longest.window - layout.window) // layout.stride
        windows += part[numbers]
        windows_out |= mask[numbers]
        rows += np.concatenate(layout.to_rows(part, reversal))[sampled]
        if mask.any():
            rows_out |= np.concatenate(layout.to_rows(mask.astype(float), "mean"))[sampled] > 0

    def threshold(values: np.ndarray, out: np.ndarray) -> float:
        kept = values if out.mean() > 0.9 else values[~out]
        estimate = tail_threshold(kept, alpha - delta, longest.independent * len(kept) / len(values))
        # The paper's rule is a bound on the share of these very scores that may exceed the threshold.
        return max(estimate, np.quantile(kept, 1 - alpha + delta, method="higher")) if delta else estimate

    # A new tensor, since one that was loaded under inference_mode cannot be written to.
    scorer.threshold = torch.tensor(threshold(windows, windows_out), dtype=torch.float64).to(scorer.threshold)
    return Calibration(
        float(alpha - delta), float(threshold(rows, rows_out)), float(longest.independent), reversal
    )
