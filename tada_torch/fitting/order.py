"""From a detector's parameters and training data to a fitted model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from tada_torch._checks import number_between
from tada_torch.fitting import suspects
from tada_torch.fitting.assembly import assemble
from tada_torch.fitting.calibration import alarm_window, put_on_one_scale, training_anomalies
from tada_torch.fitting.folds import fit_view
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.rows import RowScores, to_rows
from tada_torch.fitting.scoring import layouts_of
from tada_torch.fitting.tables import Reading, Table, long_pieces, naming, series_name
from tada_torch.fitting.thresholds import DEFAULT_ALPHA
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Layout, Shared
from tada_torch.topology.windows import count_windows

# The share of a series that may be faulty when there is no other data to learn from.
ALONE_SHARE = 0.4
# How many times as high as the rest a stretch must score to be left out. Data that the user calls normal gets
# the benefit of the doubt: its odd moments are what keeps the threshold honest.
_TOWERS_ALONE, _TOWERS_IN_TRAINING = 2.0, 5.0


def unbroken(tables: Sequence[Table], window: int) -> list[np.ndarray]:
    """The stretches of all the tables that hold a window."""
    stretches = []
    for index, table in enumerate(tables):
        with naming(series_name(table, index) if len(tables) > 1 else None):
            stretches += [table.values[start:stop] for start, stop in long_pieces(table, window)]
    return stretches


def fit_model(params: Mapping[str, Any], tables: Sequence[Table], shared: Shared) -> FittedModel:
    """Fit on data that is mostly normal."""
    return _fit(params, tables, shared, alone=False)[0]


def fit_alone(params: Mapping[str, Any], table: Table, shared: Shared) -> tuple[FittedModel, RowScores]:
    """Fit on a series that may hold faults, and score each of its blocks by a fit on the rest.

    Only a logarithmic scorer is fitted so. The paper's method scores its training data as it does any other.
    """
    model, held_out = _fit(params, [table], shared, alone=True)
    starts = (start for start, stop in table.pieces if stop - start >= model.scorer.window)
    return model, model.row_scores(table, shared, dict(zip(starts, held_out, strict=False)))


def _fit(
    params: Mapping[str, Any], tables: Sequence[Table], shared: Shared, alone: bool
) -> tuple[FittedModel, list[list[np.ndarray]]]:
    """The model and, if it is logarithmic, each stretch's held-out window scores for each view."""
    reading, share = Reading.of(tables[0]), number_between("contamination", params["contamination"], 0, 0.5)
    shortest = min(max(stop - start for start, stop in table.pieces) for table in tables)
    scorer = assemble(params, reading, shortest, sum(len(table.values) for table in tables))
    series = unbroken(tables, scorer.window)
    layouts, scores, held_out = fit_scorer(scorer, series, shared, share, alone)
    ignored = training_anomalies(scorer, layouts, scores, share)
    alpha = params["alpha"] or DEFAULT_ALPHA
    model = FittedModel.complete(scorer, reading, layouts, scores, ignored, alpha, params["reversal"])
    return model, held_out if scorer.logarithmic else []


def fit_scorer(
    scorer: Scorer, series: list[np.ndarray], shared: Shared, contamination: float, alone: bool = False
) -> tuple[list[Layout], list[np.ndarray], list[list[np.ndarray]]]:
    """Fit every view. A logarithmic scorer is fitted again without any stretch that towers over the rest.

    Gives the windows that were used and their held-out scores, and those again among each stretch's windows.
    """
    left_out, share = np.zeros(sum(map(len, series)), dtype=bool), contamination * scorer.logarithmic
    if alone and share:
        share, far = max(share, ALONE_SHARE), np.concatenate([suspects.plateaus(values) for values in series])
        left_out = np.concatenate([suspects.standstills(values) for values in series])
        left_out |= far & ((far & ~left_out).mean() <= share)
    fitted = _, scores, held_out = _fit_without(scorer, series, left_out, shared)
    if not share:
        return fitted
    put_on_one_scale(scorer, scores, [np.zeros(len(own), dtype=bool) for own in scores])
    each = zip(held_out, series, strict=True)
    sharp = np.concatenate([to_rows(scorer, own, len(values), "mean").sharp for own, values in each])
    odd = suspects.towering(sharp, np.isnan(sharp), share, _TOWERS_ALONE if alone else _TOWERS_IN_TRAINING)
    return _fit_without(scorer, series, left_out | odd, shared) if odd.any() else fitted


def _fit_without(
    scorer: Scorer, series: list[np.ndarray], left_out: np.ndarray, shared: Shared
) -> tuple[list[Layout], list[np.ndarray], list[list[np.ndarray]]]:
    """Fit on the rest of the rows. Also places the held-out scores among all windows, with NaN between."""
    stride, spans = scorer.stride, []
    for index, mask in enumerate(np.split(left_out, np.cumsum([len(values) for values in series])[:-1])):
        # The ends of a fault are known only roughly. Pieces start at a whole stride, as windows do.
        kept = suspects.runs(~maximum_filter1d(mask, 2 * alarm_window(scorer) + 1))
        spans += [(index, -(-start // stride) * stride, stop) for start, stop in kept]
    spans = [span for span in spans if span[2] - span[1] >= scorer.window]
    if sum(stop - start for _, start, stop in spans) < len(left_out) / 5:
        spans = [(index, 0, len(values)) for index, values in enumerate(series)]
    layouts = layouts_of(scorer, [series[index][start:stop] for index, start, stop in spans], shared)
    scores = list(map(fit_view, scorer.each_view(), layouts))
    placed = [
        [np.full(count_windows(len(values), layout.window, stride), np.nan) for layout in layouts]
        for values in series
    ]
    for number, (layout, own) in enumerate(zip(layouts, scores, strict=True)):
        for (index, start, _), part in zip(spans, layout.split(own), strict=True):
            placed[index][number][start // stride :][: len(part)] = part
    return layouts, scores, placed
