"""One scored series: its row scores, its events, and what changed in each."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from tada_torch._checks import whole_number
from tada_torch.detection._scoring.adaptive import AdaptivePass
from tada_torch.detection._scoring.located import CHECKS, Located, Replay, replay
from tada_torch.detection.explanation import Explanation, explain_rows, piece_of
from tada_torch.detection.policy import Policy
from tada_torch.detection.telling.blame import event_changes, find_changes
from tada_torch.detection.telling.changes import sentence
from tada_torch.detection.telling.event_table import event_table
from tada_torch.detection.telling.scene import Scene
from tada_torch.fitting.assembly import in_rows
from tada_torch.fitting.inputs import Table
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.scoring import cpu_work, on_cpu
from tada_torch.nn.views.layout import Shared
from tada_torch.recipes import RowScores

# Naming channels takes some milliseconds for each event, so only this many of the strongest get them.
MOST_DESCRIBED = 100

# An event is compared with this many times its own length of earlier rows, within these bounds.
_TIMES_COMPARED, _LEAST_ROWS_COMPARED, _MOST_ROWS_COMPARED = 3, 300, 4000


@dataclass
class Findings:
    """Rows are those of `table`, in time order. A row that could not be scored has the score NaN."""

    model: FittedModel
    table: Table
    merge_gap: int
    source: Callable[[], RowScores | Replay]  # called when the scores are first needed
    adaptive: AdaptivePass | None = None
    policy: Policy = field(default_factory=Policy)
    _explanations: dict[int, Explanation] = field(default_factory=dict)

    @classmethod
    def of(
        cls, model: FittedModel, table: Table, merge_gap: int | str | None, memory: int, progress: bool
    ) -> "Findings":
        """With a `memory` of some rows, the model adapts as it goes."""
        gap = in_rows("merge_gap", merge_gap, model.schema.period)
        gap = model.merge_gap if gap is None else whole_number("merge_gap", gap, 0)
        if model.recipe.is_latched:
            found = partial(replay, model, table, memory, progress)
            breaks = [start for start, _ in table.pieces[1:]]
            return cls(model, table, gap, found if merge_gap is None else lambda: found().merged(gap, breaks))
        shared = Shared(progress=progress)
        if memory:
            adaptive = AdaptivePass(model, table, memory, shared)
            return cls(model, table, gap, adaptive.row_scores, adaptive)
        return cls(model, table, gap, lambda: model.row_scores(table, shared))

    @classmethod
    def of_scores(cls, model: FittedModel, table: Table, rows: RowScores | Replay) -> "Findings":
        return cls(model, table, model.merge_gap, lambda: rows)

    def under(self, min_strength: float | None, min_duration: int | str | None) -> "Findings":
        """The same scores, with only the events that meet both minimums."""
        policy = Policy.of(min_strength, min_duration, self.model.schema.period)
        return replace(self, source=lambda: self._scored, policy=policy, _explanations={})

    def admitted(self, policy: Policy) -> np.ndarray:
        """The places among `all_events` of those that a policy announces."""
        events = self.all_events
        lengths = events["end_row"] - events["start_row"] + 1
        return np.flatnonzero(list(map(policy.admits, events["kind"], events["strength"], lengths)))

    @cached_property
    def _scored(self) -> RowScores | Replay:
        with cpu_work():
            return self.source()

    @cached_property
    def rows(self) -> RowScores:
        return self._scored.rows if isinstance(self._scored, Replay) else self._scored

    @cached_property
    def scores(self) -> np.ndarray:
        return self.rows.total

    @property
    def threshold(self) -> float:
        return self.model.calibration.row_threshold

    @cached_property
    def alarms(self) -> np.ndarray:
        return self.scores > self.threshold

    @cached_property
    def _announced(self) -> np.ndarray:
        return self.admitted(self.policy)

    @cached_property
    def bare_events(self) -> pd.DataFrame:
        """The announced events in time order, without channels and sentences."""
        events = self.all_events.iloc[self._announced].reset_index(drop=True)
        return events.assign(rank=events["strength"].rank(method="first", ascending=False).astype(int))

    @cached_property
    def all_events(self) -> pd.DataFrame:
        model, scored = self.model, self._scored
        if isinstance(scored, Replay):
            spans = np.array([(one.start_row, one.end_row) for one in scored.events], dtype=int).reshape(
                -1, 2
            )
            strengths, kinds = (
                [one.event.strength for one in scored.events],
                [one.event.kind for one in scored.events],
            )
        else:
            breaks, usual = [start for start, _ in self.table.pieces[1:]], model.usual_row_score
            spans = model.recipe.event_rows(
                scored, self.threshold, model.normal_row_scores, self.merge_gap, breaks
            )
            peaks = [np.nanmax(scored.alarm_score[first : last + 1]) for first, last in spans]
            strengths = [(peak - usual) / max(self.threshold - usual, 1e-9) for peak in peaks]
            kinds = ["fault"] * len(spans)
        events = event_table(self.rows.parts, spans, self.table.times)
        if isinstance(scored, Replay):
            views = event_table({n: part for n, part in self.rows.parts.items() if n != CHECKS}, spans, None)[
                "view"
            ]
            events["view"] = [
                view if one.event.loud_steps else CHECKS
                for view, one in zip(views, scored.events, strict=True)
            ]
        events["kind"], events["strength"] = pd.Series(kinds, dtype=object), np.array(strengths, dtype=float)
        return events

    @cached_property
    def events(self) -> pd.DataFrame:
        events = self.bare_events
        told = [
            self.explain_event(index) if rank <= MOST_DESCRIBED else None
            for index, rank in enumerate(events["rank"])
        ]
        return events.drop(columns="kind").assign(
            channels=pd.Series([[] if why is None else why.moved for why in told], dtype=object),
            sentence=pd.Series(["" if why is None else why.sentence for why in told], dtype=object),
            kind=events["kind"],
        )

    def explain(self, start_row: int, end_row: int) -> Explanation:
        """Of the event with just these rows, or else of whatever they hold."""
        if "bare_events" in vars(self) or self.model.recipe.is_latched:
            events = self.bare_events
            same = events[(events["start_row"] == start_row) & (events["end_row"] == end_row)]
            if len(same):
                return self.explain_event(int(same.sort_values("rank").index[0]))
        return self._explain(int(start_row), int(end_row), None)

    def explain_event(self, index: int) -> Explanation:
        """By its place in `events`. Events on different channels may have the same rows."""
        if index not in self._explanations:
            start, end = (int(self.bare_events[name].iloc[index]) for name in ("start_row", "end_row"))
            tracked = (
                self._scored.events[self._announced[index]] if isinstance(self._scored, Replay) else None
            )
            self._explanations[index] = self._explain(start, end, tracked)
        return self._explanations[index]

    @cpu_work()
    def _explain(self, start: int, end: int, tracked: Located | None) -> Explanation:
        model, names = self.model, self.model.scorer.channels
        scorer, is_accepted = model.scorer, tracked is not None and tracked.event.state == "accepted"
        if self.adaptive is not None and self.rows:
            scorer = self.adaptive.scorer_at(start, end)
            is_accepted = any(start < row <= end + scorer.window for row in self.adaptive.accepted)
        why = explain_rows(on_cpu(scorer), model.baselines, self.table, start, end)
        scene = self._scene(start, end)
        if tracked is None:
            changes = find_changes(scene, why.channels[names].to_numpy())
        else:
            changes = event_changes(tracked.event, scene, 0)
            why = why.led_by(
                [change.channel for change in changes if change.channel and change.kind != "odd"],
                self.table,
                names,
            )
        text = sentence(changes, {} if self.table.source is None else self.table.source.units)
        lasted = "; this lasted, and then counted as normal" if is_accepted else ""
        return replace(why, changes=tuple(changes), sentence=text + lasted)

    def _alarms_between(self, first: int, stop: int) -> np.ndarray:
        """From the rows round about, if a long series has not been scored anyway."""
        scorer, table = self.model.scorer, self.table
        if "rows" in vars(self) or table.pieces != [(0, len(table.values))]:
            return self.alarms[first:stop]
        low = max(0, first - scorer.window) // scorer.stride * scorer.stride
        nearby = self.model.row_scores(Table(table.values[low : stop + 2 * scorer.window]), Shared())
        return nearby.alarm_score[first - low : stop - low] > self.threshold

    def _scene(self, start: int, end: int) -> Scene:
        """Within one piece, since rows beyond a gap in time or a stop are not just before an event."""
        first, stop = piece_of(self.table, start, end)
        start, end = max(start, first), min(end, stop - 1)
        reach = min(max(_TIMES_COMPARED * (end - start), _LEAST_ROWS_COMPARED), _MOST_ROWS_COMPARED)
        low, values = max(first, start - reach), self.table.values
        before = values[low:start]
        quiet = before[~self._alarms_between(low, start)] if len(before) else before
        return Scene(self.model, values[first:stop], start - first, end + 1 - first, before, quiet)
