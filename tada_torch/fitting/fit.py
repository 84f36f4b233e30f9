"""The one fit. The detector's `fit`, `fit_predict` and `update` call it, and so does Lightning."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d

from tada_torch.fitting.calibration import NormalScores, normal_scores
from tada_torch.fitting.folds import fit_view, held_out_scores
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.profile import Profile
from tada_torch.fitting.schema import InputSchema
from tada_torch.fitting.scoring import layouts_of, scores_of
from tada_torch.fitting.thresholds import DEFAULT_ALPHA
from tada_torch.nn import Layout, Scorer, View
from tada_torch.nn.views import abilities
from tada_torch.nn.views.either import original
from tada_torch.recipes import Recipe, TrainingData
from tada_torch.recipes.rows import runs
from tada_torch.topology.windows import count_windows

# If excluding rows would leave a smaller share of them than this, all are kept.
_LEAST_KEPT_SHARE = 0.2


class Span(NamedTuple):
    series: int
    start: int
    stop: int


@dataclass(frozen=True)
class Fit:
    """A fitted scorer, and how each view scores windows that it has not learned from."""

    scorer: Scorer
    data: TrainingData
    recipe: Recipe
    spans: list[Span]  # the rows of the data that were used
    layouts: list[Layout]  # each view's windows in those rows
    scores: list[np.ndarray]

    def scores_by_series(self) -> list[list[np.ndarray]]:
        """`[series][view]`: a score for every window of the data, NaN where rows were excluded."""
        stride = self.scorer.stride
        placed = [
            [np.full(count_windows(len(rows), layout.window, stride), np.nan) for layout in self.layouts]
            for rows in self.data.series
        ]
        for view, (layout, scores) in enumerate(zip(self.layouts, self.scores, strict=True)):
            for span, part in zip(self.spans, layout.split(scores), strict=True):
                first = span.start // stride
                placed[span.series][view][first : first + len(part)] = part
        return placed

    def normal_scores(self, reversal: str, ignored: list[np.ndarray] | None = None) -> NormalScores:
        """The fused scores, without each view's `ignored` windows."""
        ignored = ignored or [np.zeros(len(scores), dtype=bool) for scores in self.scores]
        limits = [abilities.Traits.of(original(view)).own_limit or np.inf for view in self.scorer.each_view()]
        scores = [
            np.minimum(part, self.recipe.own_normal_share * limit)
            for part, limit in zip(self.scores, limits, strict=True)
        ]
        return normal_scores(self.scorer, self.recipe, self.layouts, scores, ignored, reversal)

    @torch.no_grad()
    def model(
        self, schema: InputSchema, alpha: float, reversal: str, labels: Sequence[np.ndarray] | None = None
    ) -> FittedModel:
        """Put the views on one scale, and set the thresholds. `labels` mark each series' faulty rows."""
        scorer, views = self.scorer, self.scorer.each_view()
        ignored = self._anomalous_windows(labels)
        self.recipe.standardise(scorer, [s[~mask] for s, mask in zip(self.scores, ignored, strict=True)])
        self._weigh_views_with_limits(ignored, reversal)
        baselines = {
            index: abilities.baseline(view, self.layouts[index], np.flatnonzero(~ignored[index]))
            for index, view in enumerate(views)
        }
        _warn_of_unwatched(scorer, self.layouts[0].series)
        for view, layout in zip(views, self.layouts, strict=True):
            _warn_of_two_formulas(view, layout)
        model = FittedModel(
            scorer, self.recipe, schema, baselines=baselines, profile=Profile.of(self.layouts[0])
        )
        model.calibrate(self.normal_scores(reversal, ignored), alpha)
        return model

    def _weigh_views_with_limits(self, ignored: list[np.ndarray], reversal: str) -> None:
        """So that such a view alone takes the total to about its threshold at that limit."""
        scorer = self.scorer
        if not (limited := np.flatnonzero(scorer.margins).tolist()):
            return
        for index in limited:
            scorer.weights[index] = 0.0
        normal = self.normal_scores(reversal, ignored)
        span = normal.thresholds(DEFAULT_ALPHA)[0] - float(np.median(normal.windows))
        for index in limited:
            scorer.weights[index] = self.recipe.own_weight * max(span, 1.0)

    def _anomalous_windows(self, labels: Sequence[np.ndarray] | None) -> list[np.ndarray]:
        """Labels decide where they leave a view some normal windows. Otherwise the recipe does."""
        found = self.recipe.exclude_from_threshold(
            self.scorer, self.layouts, self.scores, self.data.contamination
        )
        if labels is None:
            return found
        faulty = np.concatenate([labels[span.series][span.start : span.stop] for span in self.spans]) > 0
        labelled = [layout.touching(faulty) for layout in self.layouts]
        return [guess if known.all() else known for guess, known in zip(found, labelled, strict=True)]


@torch.no_grad()
def fit(scorer: Scorer, data: TrainingData, recipe: Recipe) -> Fit:
    """Fit every view in place, on the rows that the recipe takes as normal."""
    recipe.equip(scorer)
    data = recipe.screen(scorer, data)
    excluded = recipe.exclude_before_fit(data)
    result = _fit_without(scorer, data, recipe, excluded)
    outlying = recipe.exclude_after_fit(scorer, data, result.scores_by_series())
    if outlying.any():
        result = _fit_without(scorer, data, recipe, excluded | outlying)
    recipe.finish(scorer)
    return result


@torch.no_grad()
def rescore(scorer: Scorer, data: TrainingData, recipe: Recipe, *, is_unseen: bool) -> Fit:
    """The `Fit` of views that are fitted already. Data that they have seen is held out block by block."""
    layouts = layouts_of(scorer, data.series, data.shared)
    scores = list(map(scores_of if is_unseen else held_out_scores, scorer.each_view(), layouts))
    return Fit(scorer, data, recipe, _whole_series(data), layouts, scores)


def _fit_without(scorer: Scorer, data: TrainingData, recipe: Recipe, excluded: np.ndarray) -> Fit:
    spans = _kept_spans(scorer, data, excluded, margin=recipe.least_rows(scorer))
    layouts = layouts_of(
        scorer, [data.series[index][start:stop] for index, start, stop in spans], data.shared
    )
    return Fit(scorer, data, recipe, spans, layouts, list(map(fit_view, scorer.each_view(), layouts)))


def _kept_spans(scorer: Scorer, data: TrainingData, excluded: np.ndarray, margin: int) -> list[Span]:
    """The runs that hold a window, `margin` rows clear of excluded ones: a fault's ends are known roughly."""
    if not excluded.any():
        return _whole_series(data)
    spans, ends = [], np.cumsum([len(rows) for rows in data.series])
    for index, mask in enumerate(np.split(excluded, ends[:-1])):
        for start, stop in runs(~maximum_filter1d(mask, 2 * margin + 1)):
            start += -start % scorer.stride  # On to a whole stride, where the series' own windows start.
            if stop - start >= scorer.window:
                spans.append(Span(index, start, stop))
    if sum(span.stop - span.start for span in spans) < _LEAST_KEPT_SHARE * data.n_rows:
        return _whole_series(data)
    return spans


def _whole_series(data: TrainingData) -> list[Span]:
    return [Span(index, 0, len(rows)) for index, rows in enumerate(data.series)]


def _warn_of_unwatched(scorer: Scorer, series: Sequence[np.ndarray]) -> None:
    needed = min(abilities.Traits.of(view).least_readings / view.window for view in scorer.each_view())
    if not needed:
        return
    shares = 1 - np.isnan(Layout(series, scorer.window, 1).sample(gap=0).numpy()).mean(0)
    slow = [name for name, share in zip(scorer.channels, shares, strict=True) if 0 < share < needed]
    if slow:
        warnings.warn(
            f"A window holds too few readings of {', '.join(map(repr, slow[:8]))} for these views to watch. "
            "Add the level view, use TadaDetector.auto() or --auto, or lengthen the window.",
            stacklevel=5,
        )


def _warn_of_two_formulas(view: View, layout: Layout) -> None:
    """Whole series are scored by stretches, and streams and exports by `forward`. A user's may disagree."""
    if type(view).__module__.startswith("tada_torch."):
        return
    some = layout.within(range(2))
    if not np.allclose(view(some.take(np.arange(some.count))), scores_of(view, some), rtol=1e-3, atol=1e-6):
        warnings.warn(
            f"The {view.name} view scores a window differently alone and in a series, so streams and exports "
            "will not give the detector's scores. Put its formula in summarise and score, not in forward, "
            "and have summarise_stretch give what summarise does.",
            stacklevel=5,
        )
