"""Scores for a whole series from a detector that adapts as it goes, just as a stream would."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from tada_torch.fitting.adapting import Adapter
from tada_torch.fitting.inputs import Table, long_pieces
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.scoring import scores_of, window_scores
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Layout, Shared, progress_bar
from tada_torch.recipes import RowScores

# The states under which the strongest alarms were raised are kept, to explain those.
_STATES_KEPT = 100


@dataclass
class AdaptivePass:
    model: FittedModel
    table: Table
    memory: int
    shared: Shared
    accepted: list[int] = field(default_factory=list)  # the rows at which a lasting change became normal
    _states: list[tuple[float, int, int, Scorer]] = field(default_factory=list)

    def row_scores(self) -> RowScores:
        scorer, known = self.model.scorer, {}
        for start, stop in long_pieces(self.table, self.model.least_rows):
            counts = (
                max(0, (stop - start - view.window) // scorer.stride + 1) for view in scorer.each_view()
            )
            known[start] = [np.empty(count) for count in counts]
        last = {}
        for start, first, after, present in self._spans():
            if start not in known:
                continue
            last[start], peak = present, -np.inf
            shared = Shared()
            for index, view in enumerate(present.each_view()):
                numbers, rows = self._ending_in(start, first, after, view.window)
                if len(rows):
                    scores = scores_of(view, Layout([rows], view.window, scorer.stride, shared))
                    known[start][index][numbers] = scores
                    peak = max(peak, scores.max() / max(scorer.usual_score(index), 1e-9))
            heapq.heappush(self._states, (peak, first, after, present))
            if len(self._states) > _STATES_KEPT:
                heapq.heappop(self._states)
        return self.model.row_scores(self.table, self.shared, known, last)

    def window_scores(self) -> np.ndarray:
        long_pieces(self.table, self.model.scorer.window)
        spans = ((self._ending_in(*span[:3], span[3].window)[1], span[3]) for span in self._spans())
        return np.concatenate([window_scores(present, rows) for rows, present in spans if len(rows)])

    def scorer_at(self, start_row: int, end_row: int) -> Scorer:
        """The first state that was kept for these rows, or the nearest."""
        distance = lambda state: (max(0, state[1] - end_row, start_row - state[2]), state[1])  # noqa: E731
        return min(self._states, key=distance)[3] if self._states else self.model.scorer

    def _spans(self) -> Iterator[tuple[int, int, int, Scorer]]:
        """The start of a piece, the rows of it that come under one state, and that state."""
        adapter, values = Adapter(self.model, self.memory), self.table.values
        unreviewed = []
        with progress_bar(len(values) // adapter.interval, "Adapting", self.shared.progress) as bar:
            for start, stop in self.table.pieces:
                first = start
                while first < stop:
                    after = min(stop, (first // adapter.interval + 1) * adapter.interval)
                    yield start, first, after, adapter.scorer
                    unreviewed.append(values[first:after])
                    if after % adapter.interval == 0 and after < len(values):
                        bar.update()
                        if adapter.review(np.concatenate(unreviewed)):
                            self.accepted.append(after)
                        unreviewed = []
                    first = after

    def _ending_in(self, start: int, first: int, after: int, window: int) -> tuple[slice, np.ndarray]:
        """The numbers of a piece's windows that end in `range(first, after)`, and their rows."""
        stride = self.model.scorer.stride
        low, high = (max(0, (row - start - window) // stride + 1) for row in (first, after))
        stop = start + (high - 1) * stride + window if high > low else 0
        return slice(low, high), self.table.values[start + low * stride : stop]
