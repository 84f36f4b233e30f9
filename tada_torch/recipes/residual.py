"""The recipe for any set of views that holds a forecast, pairs or signals view. `auto` builds on it.

Its views are least-squares fits, which a fault would bend, so it looks for faults in the training rows and
fits again without them. Scores are fused by their logarithms. Each row gets two totals: the mean over the
windows that cover it ranks rows best, and the lowest, its envelope, tells where a fault begins and ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.ndimage import label

from tada_torch.nn import Layout, Scorer
from tada_torch.nn.views.abilities import Traits
from tada_torch.nn.views.fusion import Fusion, LogFusion
from tada_torch.recipes import outliers
from tada_torch.recipes.base import Recipe, TrainingData
from tada_torch.recipes.outliers import median_and_deviation
from tada_torch.recipes.rows import RowScores, WindowScores, add_part, merged_runs, spread_over_rows


@dataclass(frozen=True)
class ResidualRecipe(Recipe):
    name = "residual"
    scans_held_out = True

    # Scores of about 1 are well inside the logarithmic part of log(1 + gain * score), and 0 stays finite.
    log_gain: float = 100.0
    # A score must move by about 2 % to count as one deviation, however steady it was in training.
    least_log_deviation: float = 0.02
    # A score on a scale of its own is shifted and stretched until its logarithm has this deviation.
    rescaled_log_deviation: float = 0.1
    # A view with a limit of its own adds `log(1 + (score / limit) ** (1 / this))`, times its weight.
    own_log_deviation: float = 0.6

    # The share of a scanned series that may be faulty. Beyond about half, the faults would be the normal.
    scan_share: float = 0.4
    # A standstill or a plateau lasts this many rows. The fit can take shorter ones.
    least_episode_rows: int = 32
    # A plateau lies this many robust deviations from its channel's median.
    plateau_deviations: float = 8.0
    # More episodes than this in one recording are a habit of the process.
    most_episodes: int = 4
    # An episode is left out of the fit if it scores this many times as high as nearly all other rows.
    scan_factor: float = 2.0
    # Data that is called normal gets the benefit of the doubt: its odd moments keep the threshold honest.
    training_factor: float = 5.0
    # One more episode is left out of the threshold alone, if it scores this many times as high.
    threshold_factor: float = 2.0
    # But not if it touches this share of a view's windows, since too few would be left.
    most_ignored_share: float = 0.75
    # The envelope follows the shortest window, but the longer ones tie its values together for this long.
    least_independent_rows: int = 16

    # A row also alarms if its mean is this many times the threshold: a short fault leaves the envelope low.
    mean_factor: float = 1.6

    # Alarms within this share of the longest window are one event. The envelope blurs less than a mean does.
    merge_share: float = 0.25
    # An event reaches as far as its envelope stays above this quantile of normal rows.
    raised_quantile: float = 0.9
    # Its ends are then cut back to this share of its height, or to this many times the threshold.
    envelope_edge: float = 0.2
    most_edge_factor: float = 2.0
    # An event that is cut from the mean, which slopes over a whole window, ends at this share of its height.
    mean_edge: float = 0.3

    def fusion(self, n_views: int) -> Fusion:
        return LogFusion(n_views, self.log_gain)

    def exclude_before_fit(self, data: TrainingData) -> np.ndarray:
        """In a scan: standstills and plateaus, which a forecast would learn to expect."""
        if not (data.scanned and data.contamination):
            return np.zeros(data.n_rows, dtype=bool)
        find_plateaus = partial(
            outliers.plateaus,
            deviations=self.plateau_deviations,
            least_rows=self.least_episode_rows,
            most=self.most_episodes,
        )
        still = np.concatenate([outliers.standstills(rows, self.least_episode_rows) for rows in data.series])
        far = np.concatenate([find_plateaus(rows) for rows in data.series])
        if (far & ~still).mean() > self.tolerated_share(data.contamination):
            return still
        return still | far

    def exclude_after_fit(
        self, scorer: Scorer, data: TrainingData, held_out: Sequence[Sequence[np.ndarray]]
    ) -> np.ndarray:
        """The few episodes whose held-out scores stand far above the rest."""
        if not data.contamination:
            return np.zeros(data.n_rows, dtype=bool)
        by_view = [np.concatenate(scores) for scores in zip(*held_out, strict=True)]
        self.standardise(scorer, [scores[~np.isnan(scores)] for scores in by_view])
        envelope = self._envelope(scorer, data.series, held_out)
        if not data.scanned:
            return outliers.outlying_runs(
                envelope, self.training_factor, self.most_episodes, data.contamination
            )
        share = self.tolerated_share(data.contamination)
        return outliers.outlying_runs(envelope, self.scan_factor, self.most_episodes * data.scanned, share)

    def exclude_from_threshold(
        self, scorer: Scorer, layouts: Sequence[Layout], scores: Sequence[np.ndarray], contamination: float
    ) -> list[np.ndarray]:
        """The views judge together, and each leaves out its windows that touch the episode."""
        self.standardise(scorer, scores)
        by_view = [layout.split(view_scores) for layout, view_scores in zip(layouts, scores, strict=True)]
        envelope = self._envelope(scorer, layouts[0].series, list(zip(*by_view, strict=True)))
        episode = outliers.outlying_runs(envelope, self.threshold_factor, 1, contamination)
        masks = [layout.touching(episode) for layout in layouts]
        return [mask if mask.mean() < self.most_ignored_share else np.zeros_like(mask) for mask in masks]

    def standardise(self, scorer: Scorer, normal: Sequence[np.ndarray]) -> None:
        """By the median and the robust deviation of each view's logarithm."""
        fusion = scorer.fusion = LogFusion(scorer.n_views, self.log_gain)
        for index, (view, scores) in enumerate(zip(scorer.each_view(), normal, strict=True)):
            if limit := Traits.of(view).own_limit:
                scorer.scales[index] = self.own_log_deviation
                below = self.own_log_deviation * scorer.margins[index]
                scorer.offsets[index] = np.log1p(self.log_gain * limit) - below
                continue
            if not self._suits_logarithm(scores, Traits.of(view)):
                median, deviation = median_and_deviation(scores)
                unit = (deviation or scores.std() or 1.0) / self.rescaled_log_deviation
                fusion.origins[index], fusion.gains[index] = median - unit, self.log_gain / unit
            logarithms = fusion.transform(index, torch.from_numpy(scores)).numpy()
            median, deviation = median_and_deviation(logarithms)
            scorer.offsets[index] = median
            scorer.scales[index] = max(deviation, self.least_log_deviation)

    def independent_rows(self, scorer: Scorer) -> int:
        return max(self.least_rows(scorer), self.least_independent_rows)

    def tolerated_share(self, contamination: float) -> float:
        return max(contamination, self.scan_share)

    def least_rows(self, scorer: Scorer) -> int:
        """The shortest window. A view whose window is longer than the series counts as usual."""
        return min(view.window for view in scorer.each_view())

    def row_scores(
        self, scorer: Scorer, scores: Sequence[WindowScores], length: int, reversal: str
    ) -> RowScores:
        def added(index: int, rule: str) -> np.ndarray:
            # The softplus comes after windows are combined, so that one loud one does not speak for all.
            z = torch.zeros(length, dtype=torch.float64)
            if len(scores[index].regular):
                standardised = partial(scorer.standardised, index)
                z = spread_over_rows(views[index], scores[index], standardised, length, scorer.stride, rule)
            return scorer.weighted(index, z).numpy()

        views = scorer.each_view()
        parts: dict[str, np.ndarray] = {}
        for index, view in enumerate(views):
            add_part(parts, view.name, added(index, reversal))
        plain = RowScores.plain(parts)
        if reversal == "sum":  # The lowest window is on the scale of a mean, and says nothing about a sum.
            return plain
        envelope, longest_part = np.zeros(length), None
        for index, view in enumerate(views):
            lowest = added(index, "lowest")
            envelope += lowest
            if view.window == scorer.window:
                longest_part = lowest
        return RowScores(
            parts, np.maximum(envelope, plain.alarm_score / self.mean_factor), envelope, longest_part
        )

    def reported(self, rows: RowScores, threshold: float, reversal: str) -> RowScores:
        """The mean `s` of a row that does not alarm becomes `s t / (s + t)`: under `t`, in the same order."""
        if reversal == "sum":
            return rows
        factor = np.where(rows.alarm_score > threshold, 1, threshold / (rows.total + threshold))
        return rows._replace(parts={name: part * factor for name, part in rows.parts.items()})

    def merge_gap(self, scorer: Scorer) -> int:
        return int(self.merge_share * scorer.window)

    def event_rows(
        self, rows: RowScores, threshold: float, normal: np.ndarray, merge_gap: int, breaks: Sequence[int]
    ) -> np.ndarray:
        """Ends come from the envelope, or from the mean where the envelope is too faint."""
        alarms, envelope = rows.alarm_score > threshold, rows.envelope
        if rows.longest_part is None:
            return merged_runs(alarms, merge_gap, breaks)
        usual = float(normal[len(normal) // 2])
        raised = float(np.quantile(normal, self.raised_quantile))
        inside = np.zeros(len(alarms), dtype=bool)

        reach = _hysteresis(envelope, min(raised, threshold), threshold)
        for first, last in merged_runs(reach, merge_gap, breaks):
            heights = envelope[first : last + 1]
            peak = np.nanmax(heights)
            edge = min(raised + self.envelope_edge * (peak - raised), self.most_edge_factor * threshold, peak)
            core = first + np.flatnonzero(heights >= edge)
            inside[core[0] : core[-1] + 1] = True

        means = rows.total
        for first, last in merged_runs(alarms, merge_gap, breaks):
            span = slice(first, last + 1)
            found = inside[span]
            # What only the longest window sees fades from the envelope well before its ends.
            is_faint = rows.longest_part[span][found].sum() > envelope[span][found].sum() / 2
            if is_faint or not found.any():
                inside[span] = means[span] >= usual + self.mean_edge * (means[span].max() - usual)

        events = merged_runs(inside, merge_gap, breaks)
        # A gap in time may cut off an end in which no row alarms.
        return events[[alarms[first : last + 1].any() for first, last in events]]

    def _suits_logarithm(self, scores: np.ndarray, traits: Traits) -> bool:
        """Not if scores go below 0, or are on so odd a scale that the least deviation would mute them."""
        if scores.min() < 0:
            return False
        if traits.standard_units:
            return True
        _, deviation = median_and_deviation(np.log1p(self.log_gain * scores))
        return not 0 < deviation < self.least_log_deviation

    def _envelope(
        self, scorer: Scorer, series: Sequence[np.ndarray], scores: Sequence[Sequence[np.ndarray]]
    ) -> np.ndarray:
        """For all the rows, from `scores[series][view]`."""
        envelopes = [
            self.row_scores(scorer, list(map(WindowScores, by_view)), len(rows), "mean").envelope
            for rows, by_view in zip(series, scores, strict=True)
        ]
        return np.concatenate(envelopes)


def _hysteresis(scores: np.ndarray, low: float, high: float) -> np.ndarray:
    """Mask the runs above `low` that somewhere exceed `high`."""
    numbers, _ = label(scores > low)
    return (numbers > 0) & np.isin(numbers, numbers[scores > high])
