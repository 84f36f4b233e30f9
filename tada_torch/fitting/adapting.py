"""When a detector that follows drift takes the latest rows as a further normal state."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d

from tada_torch._checks import whole_number
from tada_torch.fitting.assembly import in_rows
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.scoring import on_cpu, series_scores
from tada_torch.fitting.updating import trained_views, with_state
from tada_torch.nn import Scorer
from tada_torch.nn.checks.runs import moves
from tada_torch.nn.views.layout import Shared
from tada_torch.recipes import Recipe
from tada_torch.recipes.rows import runs


def memory_of(adapt: Any, model: FittedModel) -> int:
    """The rows that `adapt=` asks to remember, or 0."""
    scorer, recipe = model.scorer, model.recipe
    if isinstance(adapt, bool | np.bool_) or adapt is None:
        if recipe.is_latched:
            return recipe.recent_rows if adapt else 0
        memory = (
            max(recipe.windows_remembered * scorer.window, recipe.strides_remembered * scorer.stride)
            if adapt
            else 0
        )
    else:
        memory = whole_number("adapt", in_rows("adapt", adapt, model.schema.period))
    least = 2 * scorer.window
    if recipe.is_latched:  # Each view's recent past is at least a few of its own windows.
        least = min(least, recipe.recent_rows)
    if 0 < memory < least:
        raise ValueError(
            f"adapt={adapt!r} remembers {memory} rows, and a window of {scorer.window} needs at least "
            f"{least}. Give a longer memory or a shorter window."
        )
    if memory and not recipe.is_latched and (trained := trained_views(scorer)):
        warnings.warn(
            f"adapt is unused by the {trained[0].name} view, whose head was trained and cannot follow drift. "
            "Train it again from time to time.",
            stacklevel=3,
        )
    return memory


class Adapter:
    """Reviews the latest rows at fixed counts of rows, so that it does not matter how they were split."""

    def __init__(self, model: FittedModel, memory: int) -> None:
        self.model, self.memory = model, memory
        self.trained = self.scorer = on_cpu(model.scorer)
        self.interval = max(memory // self.rules.reviews, self.trained.stride)
        learnable = self.trained.window + self.rules.least_windows * self.trained.stride
        self.lasting = min(memory, max(int(self.rules.lasting_span * memory), learnable))
        self.rows = np.empty((0, self.trained.n_channels))
        self.is_fault = np.empty(0, dtype=bool)  # for each of those rows, as it was judged when it was new

    @property
    def rules(self) -> Recipe:
        return self.model.recipe

    @torch.no_grad()
    def review(self, new_rows: np.ndarray) -> bool:
        """Take the next `interval` rows. True if a lasting change has just been accepted as normal."""
        self.rows = np.concatenate([self.rows, new_rows])[-self.memory :]
        self.is_fault = np.concatenate([self.is_fault, np.zeros(len(new_rows), dtype=bool)])[-self.memory :]
        recent = self.rows[-(self.interval + self.trained.window) :]
        if len(recent) < self.trained.window:
            return False
        strengths = self._strengths(self.scorer, recent)
        # The rows just before the new ones were covered by few windows last time, and are judged again.
        judged = min(len(recent), self.interval + self.trained.window // 2)
        self.is_fault[-judged:] = strengths[-judged:] > self.rules.fault_strength
        if len(self.rows) < self.lasting:
            return False
        if self.is_fault[-self.lasting :].mean() > self.rules.lasting_share:
            return self._accept(self.rows[-self.lasting :])
        latest = self.is_fault[-math.ceil(self.rules.recurring_span * self.memory) :]
        if len(self.rows) >= self.memory / 2 and latest.mean() > self.rules.recurring_share:
            return self._accept(self.rows)
        if self._is_usual(strengths):
            if self.scorer is not self.trained and self._is_usual(self._strengths(self.trained, recent)):
                self.scorer = self.trained
        elif not self.is_fault[-judged:].all():
            self._follow_drift()
        return False

    def _accept(self, rows: np.ndarray) -> bool:
        if not self._learn([rows]):
            return False
        self.rows, self.is_fault = rows, np.zeros(len(rows), dtype=bool)
        return True

    def _follow_drift(self) -> None:
        near_fault = maximum_filter1d(self.is_fault, self.model.least_rows | 1)
        stretches = [self.rows[start:stop] for start, stop in runs(~near_fault)]
        stretches = [rows for rows in stretches if len(rows) >= self.trained.window]
        if sum(map(len, stretches)) >= self.lasting:
            self._learn(stretches)

    def _strengths(self, scorer: Scorer, rows: np.ndarray) -> np.ndarray:
        """Row scores on a scale from 0 for the usual to 1 at the threshold."""
        calibration, usual = self.model.calibration, self.model.usual_row_score
        windows = series_scores(scorer, rows, Shared())
        envelope = self.model.recipe.row_scores(scorer, windows, len(rows), calibration.reversal).envelope
        return (envelope - usual) / max(calibration.row_threshold - usual, 1e-9)

    def _learn(self, series: list[np.ndarray]) -> bool:
        """A standstill or a dead feed teaches nothing, and must go on alarming."""
        usual = 1 if self.model.profile is None else 1 - self.model.profile.stillness
        if np.concatenate([moves(rows) for rows in series]).mean() < self.rules.least_moving * usual:
            return False
        try:
            self.scorer = with_state(self.trained, self.model.recipe, series)
        except ValueError:  # A view could not be fitted on so little. A later review has more.
            return False
        return True

    def _is_usual(self, strengths: np.ndarray) -> bool:
        return bool(np.quantile(strengths, self.rules.usual_quantile) < self.rules.usual_strength)
