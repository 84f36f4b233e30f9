"""What each of the detector's scoring methods gives for one series."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tada_torch.detection._scoring.adaptive import AdaptivePass
from tada_torch.detection._scoring.located import replayed_window_scores
from tada_torch.detection.explanation import Explanation
from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.event_table import middle_of_peak
from tada_torch.fitting import scoring
from tada_torch.fitting.adapting import memory_of
from tada_torch.fitting.expectation import expectation, has_expectation
from tada_torch.fitting.inputs import Table, is_many, long_pieces, naming, series_name, unbroken
from tada_torch.fitting.scoring import cpu_work, on_cpu
from tada_torch.nn.views.layout import Shared

if TYPE_CHECKING:
    from tada_torch.detection.detector import TadaDetector


@cpu_work()
def for_each_series(work: Callable[["TadaDetector", Table], Any], detector: "TadaDetector", data: Any) -> Any:
    """`work` for one series, or for each of a list."""
    model = detector._model
    if not is_many(data):
        return work(detector, model.table(data))
    results = []
    for index, series in enumerate(data):
        with naming(series_name(series, index)):
            results.append(work(detector, model.table(series)))
    return results


def row_scores(detector: "TadaDetector", table: Table) -> np.ndarray:
    return table.to_source(detector.findings(table).scores)


def negated_row_scores(detector: "TadaDetector", table: Table) -> np.ndarray:
    return -detector.decision_function(table)


def alarms(detector: "TadaDetector", table: Table) -> np.ndarray:
    detector.check_threshold()
    return alarms_of(detector.findings(table))


def alarms_of(found: Findings) -> np.ndarray:
    return found.table.to_source(found.alarms.astype(np.int64), 0)


def window_scores(detector: "TadaDetector", table: Table) -> np.ndarray:
    model, shared = detector._model, Shared(progress=detector.progress)
    memory = memory_of(detector.adapt, model)
    if model.recipe.is_latched:
        return replayed_window_scores(model, table, memory, detector.progress)
    if memory:
        return AdaptivePass(model, table, memory, shared).window_scores()
    scorer = on_cpu(model.scorer)
    return np.concatenate(
        [scoring.window_scores(scorer, rows, shared) for rows in unbroken([table], scorer.window)]
    )


def features(detector: "TadaDetector", table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Those of each window, and its last row."""
    scorer, shared = on_cpu(detector.scorer_), Shared(progress=detector.progress)
    pieces = long_pieces(table, scorer.window)
    if not pieces:
        raise ValueError(
            f"The machine never runs for a window of {scorer.window} rows, so there are no features."
        )
    found = [scoring.features(scorer, table.values[start:stop], shared) for start, stop in pieces]
    last_rows = [np.arange(start + scorer.window - 1, stop, scorer.stride) for start, stop in pieces]
    return np.concatenate(found), np.concatenate(last_rows)


def expected(detector: "TadaDetector", table: Table) -> Any:
    """A table that has times or names gives a frame."""
    if not has_expectation(detector.scorer_):
        raise ValueError(
            "This model has no expected values. They need a new fit of TadaDetector.auto(), on 2 to 512 "
            "channels."
        )
    values = table.to_source(expectation(detector.scorer_, table.values).values)
    if table.source is None:
        return values
    rows = table.to_source(np.arange(len(table.values)), -1)
    index = None if table.times is None else table.times[rows].where(rows >= 0)
    return pd.DataFrame(values, index, table.channels)


def indexed_like(data: Any, result: Any, channels: list[str]) -> Any:
    """Values for each row of a pandas frame get its index, and its labels for their channels."""
    if is_many(data) or (isinstance(data, Mapping) and isinstance(result, Mapping)):
        keys = data.keys() if isinstance(data, Mapping) else range(len(data))
        for key in keys:
            result[key] = indexed_like(data[key], result[key], channels)
    if not isinstance(data, pd.DataFrame) or len(result) != len(data):
        return result
    frame = pd.DataFrame(np.asarray(result), data.index, channels)
    own = [label for label in data.columns if str(label) in channels]
    return frame[list(map(str, own))].set_axis(own, axis=1) if len(own) == len(channels) else frame


def events(
    detector: "TadaDetector", table: Table, merge_gap: int | str | None, **policy: Any
) -> pd.DataFrame:
    detector.check_threshold()
    trusted = detector._model.trusted
    if trusted and table.fingerprint() in trusted:
        warnings.warn(
            "This is the data that fit took as normal, so faults in it may have been learned. To find them, "
            "call fit_predict in place of fit.",
            stacklevel=2,
        )
    return detector.findings(table, merge_gap).under(**policy).events


def explanation(found: Findings, event: Any) -> Explanation:
    if event is None:
        events, peak = found.bare_events, middle_of_peak(found.scores)
        event = events.iloc[int(events["rank"].argmin())] if len(events) else (peak, peak)
    rows = (event.start_row, event.end_row) if hasattr(event, "start_row") else event
    length = len(found.table.values)
    is_pair = np.shape(rows) == (2,) and np.asarray(rows).dtype.kind in "iuf"
    if not (is_pair and 0 <= rows[0] <= rows[1] < length):
        raise ValueError(f"event must be a row of events() or two row numbers below {length}.")
    return found.explain(*rows)
