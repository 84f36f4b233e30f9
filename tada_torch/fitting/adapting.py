"""Further normal states for a fitted scorer: those that an operator names, and those that drift brings.

The views are fitted again on the new rows alone, and each window is judged by the state that suits it best.
So no training data is needed, what was normal stays normal, and the thresholds hold.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d

from tada_torch._checks import whole_number
from tada_torch.fitting.assembly import in_rows
from tada_torch.fitting.calibration import alarm_window
from tada_torch.fitting.folds import fit_view
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.rows import score_rows
from tada_torch.fitting.scoring import layouts_of, on_cpu
from tada_torch.fitting.suspects import runs
from tada_torch.nn import Scorer
from tada_torch.nn.views.either import EitherView
from tada_torch.nn.views.layout import Shared

_WINDOWS_REMEMBERED = 16
_LEAST_WINDOWS = 12
# Of the memory: how often the state is reviewed, and how long a change must last to be accepted.
_REVIEWS, _LASTING = 12, 4


def with_state(scorer: Scorer, series: Sequence[np.ndarray]) -> Scorer:
    """A scorer for which these stretches are normal too. The given one is left as it is."""
    # A short stretch is mirrored at its end until every view has some windows to learn from.
    enough = scorer.window + _LEAST_WINDOWS * scorer.stride
    if max(map(len, series)) < enough:
        series = [np.pad(rows, ((0, enough - len(rows)), (0, 0)), "reflect") for rows in series]
    fresh = copy.deepcopy([view.original() for view in scorer.each_view()])
    series, views = [rows for rows in series if len(rows) >= scorer.window], []
    for index, (view, layout) in enumerate(zip(fresh, layouts_of(scorer, series), strict=True)):
        # A fit on few rows scores new ones high. Held-out scores tell by how much.
        held_out, usual = float(np.median(fit_view(view, layout))), scorer.usual_score(index)
        factor = usual / held_out if held_out > usual > 0 else 1.0
        views.append(EitherView(*zip(*scorer.views[index].states(), (view, factor), strict=True)))
    joined = scorer.with_views(views).eval()
    joined.offsets, joined.scales, joined.threshold = scorer.offsets, scorer.scales, scorer.threshold
    return joined


def memory_of(adapt: Any, model: FittedModel) -> int:
    """The rows that `adapt=` asks to remember, or 0."""
    window = model.scorer.window
    if isinstance(adapt, bool | np.bool_) or adapt is None:
        return max(_WINDOWS_REMEMBERED * window, 16 * _LASTING * model.scorer.stride) if adapt else 0
    memory = whole_number("adapt", in_rows("adapt", adapt, model.period))
    if memory < 2 * window:
        raise ValueError(
            f"adapt={adapt!r} remembers {memory} rows, and a window of {window} needs at least {2 * window}. "
            "Give a longer memory or a shorter window."
        )
    return memory


class Adapter:
    """Reviews the latest rows at fixed counts of rows, so that it does not matter how they were split."""

    def __init__(self, model: FittedModel, memory: int) -> None:
        self.model, self.memory = model, memory
        self.trained = self.scorer = on_cpu(model.scorer)
        self.interval = max(memory // _REVIEWS, self.trained.stride)
        self.lasting = min(
            memory, max(memory // _LASTING, self.trained.window + _LEAST_WINDOWS * self.trained.stride)
        )
        self.rows = np.empty((0, self.trained.n_channels))
        self.is_fault = np.empty(0, dtype=bool)  # for each of those rows, as it was judged when it was new

    @torch.no_grad()
    def review(self, new_rows: np.ndarray) -> bool:
        """Take the next `interval` rows. True if a lasting change has just been accepted as normal."""
        self.rows = np.concatenate([self.rows, new_rows])[-self.memory :]
        recent = self.rows[-(self.interval + self.trained.window) :]
        self.is_fault = np.concatenate([self.is_fault, np.zeros(len(new_rows), dtype=bool)])[-self.memory :]
        if len(recent) < self.trained.window:
            return False
        strengths = self._strengths(self.scorer, recent)
        # A weak alarm may be drift, which is to be learned. The latest rows were judged by few windows last
        # time, and are judged again.
        judged = min(len(recent), self.interval + self.trained.window // 2)
        self.is_fault[-judged:] = strengths[-judged:] > 2
        if len(self.rows) < self.lasting:
            return False
        is_new_state = self.is_fault[-self.lasting :].mean() > 0.9
        is_restless = (
            len(self.rows) >= self.memory / 2 and self.is_fault[-self.memory * 3 // 4 :].mean() > 0.6
        )
        if is_new_state or is_restless:
            start = len(self.rows) - self.lasting if is_new_state else 0
            if not self._learn([self.rows[start:]]):
                return False
            self.rows, self.is_fault = self.rows[start:], np.zeros(len(self.rows) - start, dtype=bool)
            return True
        if _is_usual(strengths):
            if self.scorer is not self.trained and _is_usual(self._strengths(self.trained, recent)):
                self.scorer = self.trained
        elif not self.is_fault[-judged:].all():
            near_fault = maximum_filter1d(self.is_fault, alarm_window(self.trained) | 1)
            spans = [
                (start, stop) for start, stop in runs(~near_fault) if stop - start >= self.trained.window
            ]
            if sum(stop - start for start, stop in spans) >= self.lasting:
                self._learn([self.rows[start:stop] for start, stop in spans])
        return False

    def _strengths(self, scorer: Scorer, rows: np.ndarray) -> np.ndarray:
        """Row scores on a scale from 0 for the usual to 1 at the threshold."""
        calibration, usual = self.model.calibration, self.model.usual_row_score
        sharp = score_rows(scorer, rows, calibration.reversal, Shared()).sharp
        return (sharp - usual) / max(calibration.row_threshold - usual, 1e-9)

    def _learn(self, series: list[np.ndarray]) -> bool:
        """A standstill or a dead feed teaches nothing, and must go on alarming."""
        moves = [((rows[1:] > rows[:-1]) | (rows[1:] < rows[:-1])).any(1) for rows in series]
        usual = 1 if self.model.profile is None else 1 - self.model.profile.stillness
        if np.concatenate(moves).mean() < 0.5 * usual:
            return False
        try:
            self.scorer = with_state(self.trained, series)
        except ValueError:  # A view could not be fitted on so little. A later review has more.
            return False
        return True


def _is_usual(strengths: np.ndarray) -> bool:
    """Whether three rows in four are well short of the threshold."""
    return bool(np.quantile(strengths, 0.75) < 0.6)
