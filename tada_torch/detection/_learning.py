"""From a detector's settings and its data to a model: by a fit, a scan, a calibration or an update."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tada_torch._checks import number_between
from tada_torch.detection._scoring.located import Replay, replay
from tada_torch.fitting.assembly import assemble
from tada_torch.fitting.fit import Fit, fit, rescore
from tada_torch.fitting.inputs import Table, unbroken
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.schema import InputSchema
from tada_torch.fitting.scoring import on_cpu
from tada_torch.fitting.thresholds import DEFAULT_ALPHA
from tada_torch.fitting.updating import trained_views, with_state
from tada_torch.nn.checks.learning import widened
from tada_torch.nn.views.layout import Shared
from tada_torch.recipes import RowScores, TrainingData, recipe_for

# A detector that adapts may use earlier rows only, so its scan trains on the first quarter, within these.
_LEAST_OPENING_ROWS, _MOST_OPENING_ROWS = 400, 4000


def fitted(params: Mapping[str, Any], tables: Sequence[Table]) -> FittedModel:
    """A model of data that is mostly normal."""
    _, model = _fit(params, tables, scanned=0)
    if model.recipe.scans_held_out:
        model.trusted = frozenset(table.fingerprint() for table in tables)
    return model


def scanned(
    params: Mapping[str, Any], tables: Sequence[Table]
) -> tuple[FittedModel, list[RowScores | Replay]]:
    """A model of data that may hold faults, and the scores of each table."""
    result, model = _fit(params, tables, scanned=len(tables))
    held_out = iter(result.scores_by_series())
    scores: list[RowScores | Replay] = []
    for table in tables:
        starts = [start for start, stop in table.pieces if stop - start >= model.scorer.window]
        known = {start: next(held_out) for start in starts} if model.recipe.scans_held_out else None
        if not model.recipe.is_latched:
            scores.append(model.row_scores(table, Shared(progress=params["progress"]), known))
        else:
            scores.append(replay(model, table, 0, params["progress"], known))
    return model, scores


def opening_of(table: Table) -> Table:
    return table.head(int(np.clip(len(table.values) // 4, _LEAST_OPENING_ROWS, _MOST_OPENING_ROWS)))


def recalibrate(
    model: FittedModel, params: Mapping[str, Any], tables: Sequence[Table], alpha: float, delta: float
) -> None:
    scorer = on_cpu(model.scorer)
    data = TrainingData(unbroken(tables, scorer.window), shared=Shared(progress=params["progress"]))
    result = rescore(scorer, data, model.recipe, is_unseen=True)
    if scorer.checks is not None:  # These rows are normal, so no check may fire on them.
        model.scorer.checks = widened(scorer.checks, list(map(scorer.inputs, data.series))).to(
            model.scorer.scales.device
        )
    model.calibrate(result.normal_scores(params["reversal"]), alpha, delta)
    model.warned = False


def updated(model: FittedModel, tables: Sequence[Table]) -> FittedModel:
    series = unbroken(tables, model.least_rows)
    scorer = with_state(on_cpu(model.scorer), model.recipe, series)
    for rows in series if len(series) > 1 else ():
        # The longer stretches may have outweighed this one, which then gets a state to itself.
        scores = replace(model, scorer=scorer).row_scores(Table(rows), Shared())
        if np.median(scores.alarm_score) > model.calibration.row_threshold:
            scorer = with_state(scorer, model.recipe, [rows])
    for view in trained_views(scorer):
        warnings.warn(
            f"The {view.name} view was not updated, since its head was trained. It may still alarm on such "
            "rows: train it again with them among its data.",
            stacklevel=2,
        )
    return replace(model, scorer=scorer)


def _fit(params: Mapping[str, Any], tables: Sequence[Table], scanned: int) -> tuple[Fit, FittedModel]:
    contamination = number_between("contamination", params["contamination"], 0, 0.5)
    schema = InputSchema.of(tables[0])
    lengths = [max(stop - start for start, stop in table.pieces) for table in tables]
    scorer = assemble(params, schema, lengths, sum(len(table.values) for table in tables))
    series = unbroken(tables, scorer.window)
    data = TrainingData(series, contamination, scanned, Shared(progress=params["progress"]))
    result = fit(scorer, data, recipe_for(scorer))
    return result, result.model(schema, params["alpha"] or DEFAULT_ALPHA, params["reversal"])
