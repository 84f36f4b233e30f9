"""From each view's scores on normal data to one scale and to thresholds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from tada_torch.fitting import suspects
from tada_torch.fitting.rows import RowScores, to_rows
from tada_torch.fitting.scoring import contributions
from tada_torch.fitting.thresholds import anomalous_episodes, tail_threshold
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Layout

_LEAST_LOG_DEVIATION = 0.02


@dataclass(frozen=True)
class Calibration:
    """What a detector knows about its alarms, besides the window threshold in its scorer."""

    alpha: float
    row_threshold: float
    independent_windows: float
    reversal: str = "mean"  # the row threshold holds for this one only


def put_on_one_scale(scorer: Scorer, scores: list[np.ndarray], ignored: list[np.ndarray]) -> None:
    for index, (own, mask) in enumerate(zip(scores, ignored, strict=True)):
        normal = scorer.rescaled(torch.from_numpy(own[~mask])).numpy()
        if scorer.logarithmic:
            middle = np.median(normal)
            offset, scale = middle, max(1.4826 * np.median(np.abs(normal - middle)), _LEAST_LOG_DEVIATION)
        else:
            # The plain deviation, on purpose: a view whose normal scores have a heavy tail counts for less.
            offset, scale = normal.mean(), max(normal.std(), 1e-6)
        scorer.offsets[index], scorer.scales[index] = offset, scale


def training_anomalies(
    scorer: Scorer, layouts: list[Layout], scores: list[np.ndarray], contamination: float
) -> list[np.ndarray]:
    """For each view, the windows that its own scores mark as anomalous.

    The views of a logarithmic scorer judge together, and leave out only a stretch that towers over the rest.
    """
    if scorer.logarithmic:
        none = [np.zeros(len(own), dtype=bool) for own in scores]
        put_on_one_scale(scorer, scores, none)
        sharp = np.concatenate([rows.sharp for rows in _row_scores(scorer, layouts, scores, "mean")])
        odd = suspects.towering(sharp, np.zeros(len(sharp), dtype=bool), contamination, 2.0, most=1)
        return [_touching(layout, odd) for layout in layouts] if odd.any() else none
    return [
        anomalous_episodes(own, layout.overlap, contamination)
        for layout, own in zip(layouts, scores, strict=True)
    ]


class NormalScores(NamedTuple):
    """Fused scores of normal data, from which thresholds follow for any false alarm rate.

    Windows and rows differ because a row's score averages many windows and so has a lighter tail.
    """

    windows: np.ndarray
    rows: np.ndarray
    independent: np.ndarray  # how many windows that do not overlap are behind these two, and in all the data
    reversal: str

    def thresholds(self, alpha: float, delta: float = 0.0) -> tuple[float, Calibration]:
        """The threshold for windows, and what goes with the one for rows."""
        found = []
        for scores, independent in zip((self.windows, self.rows), self.independent, strict=False):
            estimate = tail_threshold(scores, alpha - delta, independent)
            # The paper's rule is a bound on the share of these very scores that may exceed the threshold.
            bound = np.quantile(scores, 1 - alpha + delta, method="higher") if delta else -np.inf
            found.append(float(max(estimate, bound)))
        if not np.isfinite(found).all():
            raise ValueError(
                "The scores of normal data are not finite, so the model could never alarm. A trained head "
                "may have diverged, or have run in half precision."
            )
        return found[0], Calibration(
            float(alpha - delta), found[1], float(self.independent[2]), self.reversal
        )


def normal_scores(
    scorer: Scorer, layouts: list[Layout], scores: list[np.ndarray], ignored: list[np.ndarray], reversal: str
) -> NormalScores:
    """Fuse each view's scores, leaving out `ignored` windows."""
    longest = max(layouts, key=lambda layout: layout.window)
    series, starts = longest.locate(np.arange(longest.count))
    windows, windows_out = np.zeros(longest.count), np.zeros(longest.count, dtype=bool)
    # One row in each stride is enough, since a row's score changes only where a window starts or ends.
    sampled = slice(None, None, longest.stride)
    rows = np.concatenate([own.level for own in _row_scores(scorer, layouts, scores, reversal)])[
        sampled
    ].copy()
    rows_out = np.zeros(len(rows), dtype=bool)
    for layout, part, mask in zip(layouts, contributions(scorer, scores), ignored, strict=True):
        # The view's window that ends with, or just before, each of the longest windows.
        numbers = layout.bounds[series] + (starts + longest.window - layout.window) // layout.stride
        windows += part[numbers]
        windows_out |= mask[numbers]
        if mask.any():
            rows_out |= np.concatenate(layout.to_rows(mask.astype(float), "mean"))[sampled] > 0
    kept = [
        values if out.mean() > 0.9 else values[~out]
        for values, out in ((windows, windows_out), (rows, rows_out))
    ]
    independent = min(longest.count, longest.n_rows / independent_rows(scorer))
    shares = np.array([len(kept[0]) / len(windows), len(kept[1]) / len(rows), 1])
    return NormalScores(kept[0], kept[1], independent * shares, reversal)


def _row_scores(
    scorer: Scorer, layouts: list[Layout], scores: list[np.ndarray], reversal: str
) -> list[RowScores]:
    by_series = zip(*(layout.split(own) for layout, own in zip(layouts, scores, strict=True)), strict=True)
    each = zip(by_series, layouts[0].series, strict=True)
    return [to_rows(scorer, own, len(values), reversal) for own, values in each]


def _touching(layout: Layout, rows: np.ndarray) -> np.ndarray:
    """Which windows hold one of the marked rows of all the series."""
    series, starts = layout.locate(np.arange(layout.count))
    starts, marked = starts + np.cumsum([0, *map(len, layout.series)])[series], np.append(0, rows.cumsum())
    touching = marked[starts + layout.window] > marked[starts]
    return touching & (touching.mean() < 0.75)


def independent_rows(scorer: Scorer) -> int:
    """About how many rows apart two scores have little in common."""
    return max(alarm_window(scorer), 16 if scorer.logarithmic else 0)


def alarm_window(scorer: Scorer) -> int:
    """The fewest rows that can be scored. A logarithmic scorer can do with its shortest window."""
    return min(view.window for view in scorer.each_view()) if scorer.logarithmic else scorer.window
