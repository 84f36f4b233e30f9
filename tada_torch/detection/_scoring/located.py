"""A file's alarms and events under the automatic detector: the engine runs over it, and each event's ends
are then sharpened."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from tada_torch._compat import earlier
from tada_torch.detection._scoring.ends import faulty_spans
from tada_torch.detection._scoring.feeding import Fed, Feeder, entries, ledger_of
from tada_torch.engine.ledger import Event
from tada_torch.fitting.inputs import Table, long_pieces
from tada_torch.fitting.model import FittedModel
from tada_torch.nn.checks.runs import moves
from tada_torch.nn.views.layout import progress_bar
from tada_torch.recipes import RowScores
from tada_torch.recipes.rows import WindowScores, runs
from tada_torch.topology.windows import CHUNK_VALUES

# The part of the row scores that lifts alarming rows over the threshold.
CHECKS = "checks"
_JUST_OVER = 1 + 1e-6

Spans = list[tuple[int, int]]  # first and last rows


class Located(NamedTuple):
    event: Event
    start_row: int
    end_row: int
    origin: int = 0  # the row that the ledger counted as 0


@dataclass(frozen=True)
class Replay:
    rows: RowScores
    events: list[Located]  # in the order of their starts

    def merged(self, merge_gap: int, breaks: Sequence[int]) -> "Replay":
        """With events that follow within so many rows as one. Those that overlap stay apart."""
        events: list[Located] = []
        for one in self.events:
            for index, other in reversed(list(enumerate(events))):
                is_near = 0 < one.start_row - other.end_row <= merge_gap + 1
                if is_near and not any(other.end_row < row <= one.start_row for row in breaks):
                    events[index] = other._replace(event=_joined(other.event, one.event), end_row=one.end_row)
                    break
            else:
                events.append(one)
        return Replay(self.rows, events)


def replay(
    model: FittedModel,
    table: Table,
    memory: int,
    progress: bool,
    held_out: Mapping[int, Sequence[np.ndarray]] | None = None,
) -> Replay:
    """With a `memory` it adapts. By a piece's first row, `held_out` has a scan's scores of each view."""
    if getattr(model.recipe, "has_tracker", False):
        return earlier("tracked.replay").replay(model, table, memory, progress, held_out)
    threshold = model.calibration.row_threshold
    parts = {
        name: table.blank_scores() for name in (*(view.name for view in model.scorer.each_view()), CHECKS)
    }
    feeder, ledger, found = Feeder(model, memory), ledger_of(model), []
    first_readings = np.isnan(table.values).argmin(0) if held_out is not None else np.empty(0)
    for start, stop in long_pieces(table, model.least_rows):
        values, events, blocks = table.values[start:stop], [], []
        if held_out:
            feeder.use(model, held_out.get(start, ()))
        feeder.restart()
        if held_out is not None:  # With nothing else to go by, a sensor that starts late has not failed.
            feeder.await_readings(np.maximum(first_readings - start, 0))
        for fed in _blocks_of(feeder, values, True, progress):
            events += [event for _, opened, _ in entries(fed, ledger) for event in opened]
            blocks.append((fed.rows, fed.steps.view_scores))
        ledger.release([], [])
        piece = _Piece(
            model,
            values,
            *(np.concatenate(part, -min(2, part[0].ndim)) for part in zip(*blocks, strict=True)),
        )
        alarms = np.zeros(len(values), dtype=bool)
        for event in events:
            spans = piece.spans_of(event)
            for first, last in spans:
                alarms[first : last + 1] = True
            found.append(Located(event, start + min(spans)[0], start + max(last for _, last in spans), start))
        # Rows that alarm are lifted over the threshold and the others pressed under it, each in their order.
        rows = piece.row_scores(False)
        factor = np.where(alarms, 1, threshold / (rows.total + threshold))
        for name, part in rows.parts.items():
            parts[name][start:stop] = part * factor
        parts[CHECKS][start:stop] = np.where(alarms, threshold * _JUST_OVER, 0)
    return Replay(RowScores.plain(parts), sorted(found, key=lambda one: (one.start_row, one.event.number)))


def replayed_window_scores(model: FittedModel, table: Table, memory: int, progress: bool) -> np.ndarray:
    feeder, window, scores = Feeder(model, memory), model.scorer.window, [np.empty(0)]
    scored = long_pieces(table, window)
    for start, stop in table.pieces:
        feeder.restart()
        for fed in _blocks_of(feeder, table.values[start:stop], False, progress):
            if (start, stop) in scored:
                scores.append(fed.steps.score[fed.rows >= window - 1])
    return np.concatenate(scores)


def _blocks_of(feeder: Feeder, values: np.ndarray, to_the_end: bool, progress: bool) -> Iterator[Fed]:
    engine = feeder.engine
    size = max(CHUNK_VALUES * min(engine.stride, 8) // 32 // values.shape[1], 4 * engine.kept)
    with progress_bar(len(values) // engine.stride, "Scoring", progress) as bar:
        for start in range(0, len(values), size):
            if fed := feeder.take(values[start : start + size], to_the_end and start + size >= len(values)):
                bar.update(len(fed.rows))
                yield fed


def _joined(first: Event, second: Event) -> Event:
    """The stronger of the two, with the channels of both."""
    weaker, stronger = sorted([second, first], key=lambda event: event.strength)
    joined = copy.copy(stronger)
    joined.blame, joined.fired = weaker.blame | stronger.blame, weaker.fired | stronger.fired
    return joined


class _Piece:
    """One unbroken run of rows, with the views' scores `[2, k, V]` at the steps that end at `step_rows`."""

    def __init__(
        self, model: FittedModel, values: np.ndarray, step_rows: np.ndarray, scores: np.ndarray
    ) -> None:
        self.model, self.values, self.step_rows, self.scores = model, values, step_rows, scores
        self.row_scores = cache(self._row_scores)

    def spans_of(self, event: Event) -> Spans:
        """The rows in which its evidence lies, of those that its windows and its checks looked back on."""
        scorer, checks = self.model.scorer, self.model.scorer.checks
        assert checks is not None
        if event.is_stall:
            still = runs(~moves(self.values, checks.across_holes))
            inside = still[(still[:, 1] >= event.opened) & (still[:, 0] < event.last_evidence)]
            return [(inside[0, 0] + (event.kind == "dead feed" and inside[0, 0] > 0), inside[-1, 1])]
        spans: Spans = []
        for channel, fired in event.fired.items():
            spans += faulty_spans(self.values[:, channel], fired, checks, channel, scorer.stride)
        if event.loud_steps:
            spans += self._view_spans(event)
        # Too faint for the rows' own threshold, it gets the rows of as many steps as were over the windows'.
        first = event.opened - scorer.stride + 1
        return spans or [
            (max(0, first), min(first + max(1, event.loud_steps) * scorer.stride - 1, event.last_evidence))
        ]

    def _view_spans(self, event: Event) -> Spans:
        model, scorer = self.model, self.model.scorer
        # The fault began within the shortest window that saw it at the opening.
        scores = self.scores[int(event.is_overlapping), np.searchsorted(self.step_rows, event.opened)]
        windows = [
            view.window
            for index, view in enumerate(scorer.each_view())
            if scores[index] >= scorer.score_at(index, model.recipe.seen_deviations)
        ]
        start = max(0, event.opened + 1 - min(windows, default=scorer.window) - scorer.stride)
        # While another event is open, only what is novel tells of this one's ends.
        rows = self.row_scores(event.is_overlapping).within(slice(start, event.last_evidence + 1))
        threshold = model.calibration.row_threshold
        spans = model.recipe.event_rows(rows, threshold, model.normal_row_scores, model.merge_gap, ())
        return [(start + first, start + last) for first, last in spans.tolist()]

    def _row_scores(self, is_novel: bool) -> RowScores:
        scorer, length = self.model.scorer, len(self.values)
        ends, scores = self.step_rows + 1, self.scores[int(is_novel)]
        is_regular = (ends - scorer.window) % scorer.stride == 0
        by_view = []
        for index, view in enumerate(scorer.each_view()):
            regular = scores[is_regular & (ends >= view.window), index]
            last = None if is_regular[-1] or length < view.window else float(scores[-1, index])
            by_view.append(WindowScores(regular, last, (scorer.window - view.window) % scorer.stride))
        return self.model.recipe.row_scores(scorer, by_view, length, self.model.calibration.reversal)
