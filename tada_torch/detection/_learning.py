"""From a detector's settings and its data to a model: by a fit, a scan, a calibration or an update."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tada_torch._checks import number_between, warn_caller
from tada_torch.detection._scoring.located import Replay, replay
from tada_torch.fitting.assembly import assemble
from tada_torch.fitting.fit import Fit, fit, rescore
from tada_torch.fitting.inputs import Table, unbroken
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.roles import parse_running
from tada_torch.fitting.schema import InputSchema
from tada_torch.fitting.scoring import on_cpu
from tada_torch.fitting.thresholds import DEFAULT_ALPHA
from tada_torch.fitting.updating import trained_views, with_state
from tada_torch.nn.checks.learning import widened
from tada_torch.nn.views.layout import Shared
from tada_torch.recipes import RowScores, TrainingData, recipe_for

# A detector that adapts may use earlier rows only, so its scan trains on the first quarter, within these.
_LEAST_OPENING_ROWS, _MOST_OPENING_ROWS = 400, 4000
# Automatic windows fit into the pieces that hold this share of a series.
_KEPT_SHARE = 0.75


def fitted(params: Mapping[str, Any], tables: Sequence[Table]) -> FittedModel:
    """A model of data that is mostly normal."""
    _, model = _fit(params, _marked(params, tables), scanned=0)
    if model.recipe.scans_held_out:
        model.trusted = frozenset(table.fingerprint() for table in tables)
    return model


def scanned(
    params: Mapping[str, Any], tables: Sequence[Table]
) -> tuple[FittedModel, list[tuple[Table, RowScores | Replay]]]:
    """A model of data that may hold faults, and each table with its scores."""
    tables = _marked(params, tables)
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
    return model, list(zip(tables, scores, strict=True))


def opening_of(params: Mapping[str, Any], table: Table) -> Table:
    """Only the rows in which the machine runs count."""
    (table,) = _marked(params, [table])
    counts = np.arange(1, len(table.values) + 1) if table.is_off is None else np.cumsum(~table.is_off)
    wanted = np.clip(counts.max(initial=0) // 4, _LEAST_OPENING_ROWS, _MOST_OPENING_ROWS)
    return table.head(int(np.searchsorted(counts, wanted)) + 1)


def recalibrate(
    model: FittedModel, params: Mapping[str, Any], tables: Sequence[Table], alpha: float, delta: float
) -> None:
    scorer = on_cpu(model.scorer)
    data = _further_data(model, params, tables, scorer.window)
    result = rescore(scorer, data, model.recipe, is_unseen=True)
    if scorer.checks is not None:  # These rows are normal, so no check may fire on them.
        model.scorer.checks = widened(scorer.checks, list(map(scorer.inputs, data.series))).to(
            model.scorer.scales.device
        )
    model.calibrate(result.normal_scores(params["reversal"]), alpha, delta)
    model.warned = False


def updated(model: FittedModel, params: Mapping[str, Any], tables: Sequence[Table]) -> FittedModel:
    series = _further_data(model, params, tables, model.least_rows).series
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


def _further_data(
    model: FittedModel, params: Mapping[str, Any], tables: Sequence[Table], least_rows: int
) -> TrainingData:
    """Rows that the user calls normal, screened as those of a fit are."""
    series = unbroken([table.marked_by(model.scorer.running) for table in tables], least_rows)
    data = TrainingData(series, params["contamination"], shared=Shared(progress=params["progress"]))
    data = model.recipe.screen_further(on_cpu(model.scorer), data)
    counts = sum(
        (np.isnan(kept) & ~np.isnan(rows)).sum(0) for kept, rows in zip(data.series, series, strict=True)
    )
    if np.any(counts):
        worst = model.scorer.channels[int(np.argmax(counts))]
        warn_caller(
            f"{np.sum(counts)} readings, most of them of {worst!r}, stand far from the rest of this data, "
            "and were left out as faults. To have them count as normal, give just their rows to update."
        )
    return data


def _marked(params: Mapping[str, Any], tables: Sequence[Table]) -> list[Table]:
    running = parse_running(params.get("running"), InputSchema.of(tables[0]))
    return [table.marked_by(running) for table in tables]


def _usual_length(lengths: list[int]) -> int:
    """Pieces that are at least this long hold most of the rows."""
    longest_first = np.sort(lengths)[::-1]
    return int(longest_first[np.searchsorted(longest_first.cumsum(), _KEPT_SHARE * sum(lengths))])


def _fit(params: Mapping[str, Any], tables: Sequence[Table], scanned: int) -> tuple[Fit, FittedModel]:
    contamination = number_between("contamination", params["contamination"], 0, 0.5)
    schema = InputSchema.of(tables[0])
    lengths = [[stop - start for start, stop in table.pieces] for table in tables if table.pieces]
    if not lengths:
        raise ValueError(f"running={params['running']!r} holds in no row, so there is nothing to learn from.")
    scorer = assemble(params, schema, list(map(_usual_length, lengths)), sum(map(sum, lengths)))
    series = unbroken(tables, scorer.window)
    data = TrainingData(series, contamination, scanned, Shared(progress=params["progress"]))
    result = fit(scorer, data, recipe_for(scorer))
    return result, result.model(schema, params["alpha"] or DEFAULT_ALPHA, params["reversal"])
