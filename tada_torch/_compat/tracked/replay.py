"""A file's alarms and events: the tracker is replayed over it, and each event's ends are then sharpened."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from tada_torch._compat.tracked.ends import faulty_spans
from tada_torch._compat.tracked.evidence import Steps, Watch
from tada_torch._compat.tracked.feeding import tracker_of, tracker_steps
from tada_torch._compat.tracked.meter import RUN_FACTOR, still_counts
from tada_torch._compat.tracked.tracker import Event, Tracker
from tada_torch.detection._scoring.located import CHECKS, Located, Replay
from tada_torch.fitting.inputs import Table, long_pieces
from tada_torch.fitting.model import FittedModel
from tada_torch.nn.views.layout import progress_bar
from tada_torch.recipes import RowScores
from tada_torch.recipes.rows import WindowScores, merged_runs
from tada_torch.topology.windows import CHUNK_VALUES

# The ends of an event are sought in this many of its channels, the most blamed first.
_MOST_SHARPENED = 8
# Beside rows that score this many times the threshold, weaker ones in the same event are chance.
_CLEAR = 2.0
# An envelope under this share of the mean tells nothing of where an event lies.
_FAINT = 0.33
# The views place an end to within about this many rows.
_BLUR = 32
_JUST_OVER = 1 + 1e-6
# A view is loud from this many deviations on, and the next longer one has at most this many times its window.
_LOUD, _NEXT_LONGER = 2.5, 4
# So many events before one are looked at for rows that are already accounted for.
_MOST_NEIGHBOURS = 8

Spans = list[tuple[int, int]]  # first and last rows


class _Located(NamedTuple):
    event: Event
    start_row: int
    end_row: int


def replay(
    model: FittedModel,
    table: Table,
    memory: int,
    progress: bool,
    held_out: Mapping[int, Sequence[np.ndarray]] | None = None,
) -> Replay:
    """With a `memory` it adapts. By a piece's first row, `held_out` has a scan's scores of each view."""
    length, threshold = len(table.values), model.calibration.row_threshold
    parts = {
        name: np.full(length, np.nan) for name in (*(view.name for view in model.scorer.each_view()), CHECKS)
    }
    watch, tracker, found = Watch(model, memory), tracker_of(model), []
    for start, stop in long_pieces(table, model.least_rows):
        values = table.values[start:stop]
        piece = _Piece(model, values, bool(memory))
        for steps in _steps_of(watch, values, True, progress, (held_out or {}).get(start, ())):
            piece.take(steps, tracker)
        piece.events += tracker.close_all()
        rows, alarms, located = piece.finished()
        total = rows.total
        # Rows that alarm are lifted over the threshold and the others pressed under it, each in their order.
        factor = np.where(alarms, 1, threshold / (total + threshold))
        for name, part in rows.parts.items():
            parts[name][start:stop] = part * factor
        parts[CHECKS][start:stop] = np.where(alarms, threshold * _JUST_OVER, 0)
        found += [
            Located(one.event.as_live(), start + one.start_row, start + one.end_row, start) for one in located
        ]
    return Replay(RowScores.plain(parts), sorted(found, key=lambda one: (one.start_row, one.event.number)))


def _steps_of(
    watch: Watch, values: np.ndarray, to_the_end: bool, progress: bool, held_out: Sequence[np.ndarray] = ()
) -> Iterator[Steps]:
    watch.restart()
    size = max(CHUNK_VALUES * min(watch.scorer.stride, 8) // 8 // values.shape[1], 4 * watch.scorer.window)
    with progress_bar(len(values) // watch.scorer.stride, "Scoring", progress) as bar:
        for start in range(0, len(values), size):
            is_last = to_the_end and start + size >= len(values)
            if steps := watch.take(values[start : start + size], is_last, held_out):
                bar.update(len(steps.rows))
                yield steps


def _sharpest(rows: RowScores, threshold: float) -> RowScores:
    """An event's scores, so changed that its ends are cut from the envelope only if that shows them."""
    nothing = np.zeros(len(rows.envelope))
    if rows.envelope.max() < _FAINT * rows.total.max():  # Only some of the covering windows see it.
        return rows._replace(envelope=nothing)
    if rows.longest_part is not None:
        is_high = rows.envelope >= rows.envelope.max() / 2
        if (
            np.median((rows.envelope - rows.longest_part)[is_high]) > threshold
        ):  # The shorter views see it too.
            return rows._replace(longest_part=nothing)
    return rows


def _snapped(rough: Spans, sharp: Spans) -> Spans:
    """The views' spans, cut back to the end of a check's span where they only blur it."""
    for start, end in sharp:
        if end - start > _BLUR:
            rough = [
                (start if 0 < start - first <= _BLUR and last >= start else first, last)
                for first, last in rough
            ]
            rough = [
                (first, end if 0 < last - end <= _BLUR and first <= end else last) for first, last in rough
            ]
    return rough


class _Piece:
    """One unbroken run of rows."""

    def __init__(self, model: FittedModel, values: np.ndarray, adapts: bool) -> None:
        self.model, self.values, self.adapts = model, values, adapts
        self.events: list[Event] = []
        self._rows: list[np.ndarray] = []
        self._scores: dict[bool, list[np.ndarray]] = {
            False: [],
            True: [],
        }  # by whether they are the recent ones

    def take(self, steps: Steps, tracker: Tracker) -> None:
        self._rows.append(steps.rows)
        self._scores[False].append(steps.fixed.view_scores)
        self._scores[True].append(steps.recent.view_scores)
        for step in tracker_steps(steps, self.model, self.adapts, tracker):
            self.events += tracker.take(step)[1]

    def finished(self) -> tuple[RowScores, np.ndarray, list[_Located]]:
        """The views' row scores, the rows that alarm, and the events."""
        self.step_rows = np.concatenate(self._rows)
        self.view_scores = {is_recent: np.concatenate(chunks) for is_recent, chunks in self._scores.items()}
        self.row_scores = cache(self._row_scores)
        alarms = np.zeros(len(self.values), dtype=bool)
        located: list[_Located] = []
        others_until = 0  # the last row at which an earlier event was heard
        for event in sorted(self.events, key=lambda event: event.number):
            spans = self._check_spans(event)
            if not spans or (event.loud_steps and not event.is_stall):
                spans += self._spans_by_views(event, spans, located[-_MOST_NEIGHBOURS:], others_until)
            for first, last in spans:
                alarms[first : last + 1] = True
            located.append(_Located(event, min(first for first, _ in spans), max(last for _, last in spans)))
            others_until = max(others_until, event.last_loud)
        return self.row_scores(self.adapts), alarms, located

    def _spans_by_views(
        self, event: Event, by_checks: Spans, earlier: list[_Located], others_until: int
    ) -> Spans:
        model = self.model
        # While another event is open, only what is new tells of this one's ends.
        is_recent = self.adapts or event.is_overlapping
        first, last = self._reach(event, is_recent)
        # Rows that an earlier event has accounted for are not this one's.
        ended = [one.end_row + 1 for one in earlier if one.event.last_onset < event.opened - model.merge_gap]
        first = max([first, *(row for row in ended if row <= event.opened)])
        spans = self._view_spans(event, self.row_scores(is_recent), first, last, bool(by_checks))
        if is_recent and not self.adapts and event.last_heard_by_views > others_until + model.scorer.window:
            # It outlasts the others and their echoes, and so all that still alarms is its own.
            first, last = max(first, others_until + 1), self._reach(event, False)[1]
            spans += self._view_spans(event, self.row_scores(False), first, last, bool(by_checks))
        return _snapped(spans, by_checks)

    def _row_scores(self, is_recent: bool) -> RowScores:
        scorer, length = self.model.scorer, len(self.values)
        ends, scores = self.step_rows + 1, self.view_scores[is_recent]
        is_regular = (ends - scorer.window) % scorer.stride == 0
        by_view = []
        for index, view in enumerate(scorer.each_view()):
            regular = scores[is_regular & (ends >= view.window), index]
            last = None if is_regular[-1] or length < view.window else float(scores[-1, index])
            by_view.append(WindowScores(regular, last, (scorer.window - view.window) % scorer.stride))
        return self.model.recipe.row_scores(scorer, by_view, length, self.model.calibration.reversal)

    def _check_spans(self, event: Event) -> Spans:
        stride, checks = self.model.scorer.stride, self.model.scorer.checks
        assert checks is not None
        if event.is_stall:
            start = max(0, event.opened - int(RUN_FACTOR * checks.still_limit.exp()) - 2 * stride)
            counts = still_counts(self.values[start : event.last_check + stride])
            first, last = event.opened - counts[event.opened - start], event.last_check
            return [
                (
                    first + (event.kind == "dead feed" and first > 0),
                    last + int(np.sum(counts[last - start + 1 :] > counts[last - start])),
                )
            ]
        spans = []
        channels = sorted(event.fired, key=lambda channel: (-event.blame[channel], channel))
        for channel in channels[:_MOST_SHARPENED]:
            spans += faulty_spans(self.values[:, channel], event.fired[channel], checks, channel, stride)
        return spans

    def _reach(self, event: Event, is_recent: bool) -> tuple[int, int]:
        """The rows that the fault can lie in. A short view that saw it open also sees it end."""
        scorer = self.model.scorer
        low, high = np.searchsorted(self.step_rows, [event.opened, max(event.opened, event.last_loud) + 1])
        scores = torch.from_numpy(self.view_scores[is_recent][low:high])
        z = np.column_stack([scorer.standardised(index, scores[:, index]) for index in range(scorer.n_views)])
        windows = np.array([view.window for view in scorer.each_view()])
        window = windows[z[0] >= _LOUD].min(initial=scorer.window)
        heard = self.step_rows[low:high][(z[:, windows <= _NEXT_LONGER * window] >= _LOUD).any(1)]
        last = event.last_loud
        if len(heard) and _NEXT_LONGER * window < scorer.window:
            if heard[-1] + scorer.window + self.model.merge_gap >= last:
                last = heard[-1]
            else:  # More than an echo in the longest window, so the short view saw only a part.
                window = scorer.window
        first = max(0, event.opened - window - scorer.stride + 1)
        return first, min(len(self.values) - 1, last + scorer.stride - 1)

    def _view_spans(self, event: Event, rows: RowScores, start: int, end: int, has_spans: bool) -> Spans:
        model, some = self.model, rows.within(slice(start, end + 1))
        threshold = model.calibration.row_threshold
        spans = model.recipe.event_rows(
            _sharpest(some, threshold), threshold, model.normal_row_scores, model.merge_gap, ()
        )
        peaks = np.array([some.alarm_score[first : last + 1].max() for first, last in spans])
        if has_spans or peaks.max(initial=0) >= _CLEAR * threshold:
            spans = spans[peaks >= _CLEAR * threshold]
        if not len(spans) and not has_spans:
            # Too faint for the rows' own threshold. It gets as many rows as it had steps over the windows'.
            total = some.total
            count = min(len(total), max(1, event.loud_steps) * model.scorer.stride)
            spans = merged_runs(total >= np.partition(total, -count)[-count], 0)
        return [(start + first, start + last) for first, last in spans.tolist()]
