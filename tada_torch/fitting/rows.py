"""From each view's window scores to a score for each row."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch

from tada_torch.fitting.scoring import checked_scores, layouts_of, scores_of
from tada_torch.nn import Scorer
from tada_torch.nn.views.layout import Shared
from tada_torch.topology import to_timestamps

# A row whose score is this many times the threshold alarms, whatever the lowest of its windows says.
_OVERRIDE = 1.6


class RowScores(NamedTuple):
    """`parts` is what each kind of view adds to each row's score, and `level` decides which rows alarm.

    A row's score averages the windows that cover it, so a fault raises it a whole window before and after.
    For a logarithmic scorer `sharp` takes the lowest of those windows instead, which is high only within
    the fault. `slowest` is what the longest window adds to that. For any other, both levels are the score.
    """

    parts: dict[str, np.ndarray]
    level: np.ndarray
    sharp: np.ndarray
    slowest: np.ndarray

    def gated(self, threshold: float) -> "RowScores":
        """With the score of each row that does not alarm pressed under the threshold, in the same order."""
        total = np.sum(list(self.parts.values()), axis=0)
        factor = np.where(self.level > threshold, 1, threshold / (total + threshold))
        return self._replace(parts={name: part * factor for name, part in self.parts.items()})


def is_sharpened(scorer: Scorer, reversal: str) -> bool:
    return scorer.logarithmic and reversal == "mean"


def score_rows(
    scorer: Scorer,
    values: np.ndarray,
    reversal: str,
    shared: Shared,
    known: Sequence[np.ndarray] | None = None,
) -> RowScores:
    """Score one unbroken series. `known` has each view's window scores, where they are not NaN."""
    scores, last_scores = [], []
    for index, layout in enumerate(layouts_of(scorer, [values], shared)):
        view, own, last = scorer.views[index], np.empty(0), np.nan
        if len(values) >= view.window:
            own = np.full(layout.count, np.nan) if known is None else known[index]
            own = np.where(np.isnan(own), scores_of(view, layout), own) if np.isnan(own).any() else own
            # The rows after the last whole stride get a window of their own, which ends with them.
            if (len(values) - view.window) % scorer.stride:
                window = torch.from_numpy(np.array(values[None, -view.window :], dtype=np.float64))
                (last,) = checked_scores(view, view.summarise(window))
        scores.append(own)
        last_scores.append(last)
    return to_rows(scorer, scores, len(values), reversal, last_scores)


def to_rows(
    scorer: Scorer,
    scores: Sequence[np.ndarray],
    length: int,
    reversal: str,
    last_scores: Sequence[float] = (),
) -> RowScores:
    """Every window covers its own rows. A view whose window is longer than the series counts as usual."""
    parts: dict[str, np.ndarray] = {}
    sharp, slowest, stride = np.zeros(length), np.zeros(length), scorer.stride
    # Logarithms are averaged before they are lifted, so that one loud window does not speak for all.
    lifts_late = scorer.logarithmic and scorer.n_views > 1
    for index, (view, own) in enumerate(zip(scorer.each_view(), scores, strict=True)):
        early = scorer.standard if lifts_late else scorer.contribution
        if len(own):
            values = early(index, torch.from_numpy(own))
            scored, span = length - view.history, view.window - view.history
            rows = [to_timestamps(values, scored, span, stride, reversal)]
            if is_sharpened(scorer, reversal):
                rows.append(torch.from_numpy(_lowest_covering(values.numpy(), scored, span, stride)))
            rows = [torch.cat([one[:1].expand(view.history), one]) for one in rows] if view.history else rows
            unread = min((length - view.window) % stride, view.window)
            for one in rows if unread and last_scores else ():
                one[-unread:] = early(index, torch.tensor(last_scores[index], dtype=torch.float64))
        else:
            rows = [torch.zeros(length, dtype=torch.float64)]
        added = [(scorer.lifted(index, one) if lifts_late else one).numpy() for one in rows]
        parts[view.name] = parts[view.name] + added[0] if view.name in parts else added[0]
        if is_sharpened(scorer, reversal):
            sharp += added[-1]
            slowest = added[-1] if view.window == scorer.window else slowest
    total = reduce(np.add, parts.values())
    if not is_sharpened(scorer, reversal):
        return RowScores(parts, total, total, slowest)
    return RowScores(parts, np.maximum(sharp, total / _OVERRIDE), sharp, slowest)


def _lowest_covering(scores: np.ndarray, length: int, window: int, stride: int) -> np.ndarray:
    """For each row, the lowest score of the windows that cover all of its stride."""
    depth, blocks = max(1, window // stride), -(-length // stride)
    lowest = np.pad(scores, (depth - 1, blocks - len(scores)), "edge")
    while depth > 1:
        step = depth // 2
        lowest, depth = np.minimum(lowest[:-step], lowest[step:]), depth - step
    return lowest.repeat(stride)[:length]
