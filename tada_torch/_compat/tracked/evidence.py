"""The one loop from rows to each step's evidence. A file feeds it long chunks, and a stream short ones."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from tada_torch._compat.tracked.meter import Meter, judge, still_counts, still_strengths
from tada_torch._compat.tracked.recent import RecentPast
from tada_torch.detection._scoring.judging import Judged, Judges
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.scoring import on_cpu
from tada_torch.nn.checks.statistics import FROZEN, GROUPS, LEVEL, PEAK, PLACES, ROUGHNESS, RUNS
from tada_torch.nn.views.abilities import Traits
from tada_torch.nn.views.either import original
from tada_torch.recipes import AutoRecipe
from tada_torch.recipes.rows import merged_runs

# Why a channel's readings are set aside. A frozen or quiet sensor is lifeless.
SHIFTED, LIFELESS = 1, 2
# Steps that lie this close together are judged in one call, which costs as much as so many steps.
_BATCHED_STEPS = 256
# A view is short if its window is at most this share of the longest.
_SHORT = 1 / 3
_N_GROUPS = len(set(GROUPS))


class Scores(NamedTuple):
    """For `n` steps."""

    view_scores: np.ndarray  # [n, V], NaN until a view's window is full
    score: np.ndarray  # [n] fused
    blame: np.ndarray  # [n, D] how odd each channel is to the views, in deviations
    checks: np.ndarray  # [n, 3, D] the strength of each channel's worst check in each group


class Steps(NamedTuple):
    rows: np.ndarray  # [n] the last row of each
    fixed: Scores  # against the training data
    recent: Scores  # against the recent past too
    sudden: np.ndarray  # [n] the recent score as the short views alone have it
    firing: np.ndarray  # [n, 3, D] the statistic that best says why a group fires, or -1
    measured: np.ndarray  # [n, S, D] the statistics
    still: np.ndarray  # [n] for how many rows nothing has moved
    standstill: np.ndarray  # [n] the strength of that
    is_dead: np.ndarray  # [n] whether the last row holds no reading

    def window_scores(self, threshold: float, adapts: bool) -> np.ndarray:
        """As `Scorer` gives them: a check that fires lifts the score to that many times the threshold."""
        evidence = self.recent if adapts else self.fixed
        strengths = np.maximum(evidence.checks.max((1, 2)), self.standstill)
        return np.where(strengths > 1, np.maximum(evidence.score, threshold * strengths), evidence.score)


class Watch:
    """Steps fall where the scorer's windows end, and begin as soon as the shortest view has its rows."""

    def __init__(self, model: FittedModel, memory: int) -> None:
        recipe = model.recipe
        assert isinstance(recipe, AutoRecipe)
        self.scorer = scorer = on_cpu(model.scorer)
        self.checks: Any = scorer.checks
        self.judges = judges = Judges(scorer)
        shortest = min(judges.windows)
        self.is_short = np.array(judges.windows) <= max(shortest, _SHORT * scorer.window)
        self.first_end = scorer.window - (scorer.window - shortest) // scorer.stride * scorer.stride

        def past(n_features: int, window: int, *normal: float) -> RecentPast:
            rows = max(memory or recipe.recent_rows, recipe.recent_windows * window)
            block_steps = max(1, round(rows / recipe.recent_blocks / scorer.stride))
            return RecentPast(n_features, recipe.recent_blocks, block_steps, normal)

        # A view's features are its blame for each channel, if its score is a mean of those. Else just that.
        self.pasts = [
            past(
                scorer.n_channels if mean else 1,
                view.window,
                max(recipe.blame_centre, Traits.of(original(view)).chance_blame),
                recipe.blame_spread,
                recipe.blame_growth,
            )
            for mean, view in zip(judges.means, scorer.each_view(), strict=True)
        ]
        normal_check = recipe.check_centre, recipe.check_spread, recipe.check_growth
        self.check_past = past(_N_GROUPS * scorer.n_channels, 0, *normal_check)
        self.drift_allowance = recipe.drift_allowance
        self.restart()

    def restart(self) -> None:
        """After a gap in time. The recent past stays."""
        self.meter = Meter(self.checks.frame.double().numpy())
        self.tail = np.empty((0, self.scorer.n_channels))  # the latest rows, for the next windows
        # Why each cell of the tail is set aside, or 0. One more row says so of the rows to come.
        self.aside = np.zeros((1, self.scorer.n_channels), dtype=np.int8)
        self.waiting: list[np.ndarray] = []  # the rows since, until they complete a step
        self.seen = self.still = 0

    def take(
        self, new_rows: np.ndarray, is_last: bool = False, held_out: Sequence[np.ndarray] = ()
    ) -> Steps | None:
        """The steps that these rows complete. If they are the last, one more step ends with them.

        `held_out` has a scan's scores for each view's windows from row 0 on, or NaN.
        """
        self.waiting.append(new_rows)
        count = self.seen + sum(map(len, self.waiting))
        if count < self._next_end(self.seen) and not is_last:
            self.waiting[-1] = np.array(new_rows)  # The caller may write to its own again.
            return None
        new_rows, self.waiting = np.concatenate(self.waiting), []
        before, self.seen = self.seen, count
        rows = np.concatenate([self.tail, self.checks.unwrapped_rows(new_rows)])
        offset, self.tail = self.seen - len(rows), rows[-self.scorer.window :].copy()
        ends = self._ends(before, is_last)

        measured = self.meter.measure(rows[before - offset :], ends - before)
        shape = len(ends), _N_GROUPS, self.scorer.n_channels
        strengths, firing = np.zeros(shape), np.full(shape, -1)
        judge(measured, self._limits, strengths, firing)
        aside = self._set_aside(measured, firing, ends - before, len(new_rows))
        counted = max(before - 1, 0)
        still = still_counts(rows[counted - offset :], self.still)
        self.still, still = int(still[-1]), still[ends - 1 - counted]
        if not len(ends):  # The last rows, and too few for any view.
            return None

        judged = self.judges.of_rows(rows, ends - offset)
        blames = (
            self._blames_apart(judged.blames, rows, aside, ends - offset) if aside.any() else judged.blames
        )
        scores = self.judges.with_held_out(judged.scores, ends, held_out)
        recent = self._discounted(judged._replace(scores=scores), blames)
        recent_checks = self.check_past.discounted(strengths.reshape(len(ends), -1)).reshape(shape)
        recent_checks[is_level(firing)] /= self.drift_allowance
        return Steps(
            ends - 1,
            Scores(scores, self._fuse(scores), judged.blames.max(1), strengths),
            Scores(recent.scores, self._fuse(recent.scores), recent.blames.max(1), recent_checks),
            self._fuse(np.where(self.is_short, recent.scores, np.nan)),
            firing,
            measured,
            still,
            still_strengths(still, float(self.checks.still_limit)),
            np.isnan(rows[ends - 1 - offset]).all(1),
        )

    @cached_property
    def _limits(self) -> np.ndarray:
        return self.checks.limits.double().numpy()

    @cached_property
    def _fuse(self) -> Callable[[np.ndarray], np.ndarray]:
        """A view whose window is not yet full counts as usual."""
        fuse = self.scorer.quick_fusion()
        usual = np.array([self.scorer.usual_score(index) for index in range(self.scorer.n_views)])
        return lambda scores: fuse(np.where(np.isnan(scores), usual, scores))

    def _next_end(self, count: int) -> int:
        return max(self.first_end, count + 1 + (self.first_end - count - 1) % self.scorer.stride)

    def _ends(self, before: int, is_last: bool) -> np.ndarray:
        """The counts of rows, since `before`, at which steps end."""
        ends = np.arange(self._next_end(before), self.seen + 1, self.scorer.stride)
        if is_last and self.seen >= min(self.judges.windows) and self.seen not in ends[-1:]:
            return np.append(ends, self.seen)
        return ends

    def _set_aside(
        self, measured: np.ndarray, firing: np.ndarray, ends: np.ndarray, count: int
    ) -> np.ndarray:
        """For the tail and the `count` new rows: what the last step before each found of its channels."""
        low, _, below, _ = self._limits[:, ROUGHNESS:]
        is_lifeless = (firing[:, RUNS] == FROZEN) | (measured[:, ROUGHNESS:] < low - below).any(1)
        reasons = np.where(is_lifeless, LIFELESS, SHIFTED * is_level(firing[:, PLACES]))
        reasons = np.concatenate([self.aside[-1:], reasons.astype(np.int8)])
        lengths = np.diff(np.concatenate([[0], ends, [count + 1]]))
        aside = np.concatenate([self.aside[:-1], reasons.repeat(lengths, axis=0)])
        self.aside = aside[-self.scorer.window - 1 :].copy()
        return aside[:-1]

    def _blames_apart(
        self, blames: np.ndarray, rows: np.ndarray, aside: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        """The same with the cells that are set aside as missing, since a faulty sensor upsets its partners.

        In the short views a shifted channel keeps its own blame, since it may yet have a further fault.
        """
        shifted, lifeless = (np.pad(aside == why, ((1, 0), (0, 0))).cumsum(0) for why in (SHIFTED, LIFELESS))

        def holds(counts: np.ndarray, window: int) -> np.ndarray:
            return counts[ends] > counts[np.maximum(ends - window, 0)]

        apart, blanked = blames.copy(), np.where(aside, np.nan, rows)
        is_touched = holds(shifted.sum(1) + lifeless.sum(1), self.scorer.window)
        for first, last in merged_runs(is_touched, _BATCHED_STEPS):
            apart[first : last + 1] = self.judges.of_rows(blanked, ends[first : last + 1]).blames
        for index in np.flatnonzero(self.is_short):
            window = self.judges.windows[index]
            is_own = holds(shifted, window) & ~holds(lifeless, window)
            apart[:, index] = np.where(is_own, blames[:, index], apart[:, index])
        return apart

    def _discounted(self, judged: Judged, blames: np.ndarray) -> Judged:
        """The scores that these `blames` come to against the recent past."""
        scores, blames = judged.scores.copy(), blames.copy()
        for index, (past, mean) in enumerate(zip(self.pasts, self.judges.means, strict=True)):
            if mean:
                blames[:, index] = past.discounted(blames[:, index])
                scores[:, index] *= mean(blames[:, index]) / np.maximum(mean(judged.blames[:, index]), 1e-300)
            else:
                z = self.scorer.standardised(index, torch.from_numpy(scores[:, index])).numpy()
                excess = np.fmax(z, 0)
                lower = z - excess + past.discounted(excess[:, None])[:, 0]
                scores[:, index] = [self.scorer.score_at(index, value) for value in lower]
                blames[:, index] *= (np.fmax(lower, 0) / np.maximum(excess, 1e-300))[:, None]
        # What is news has alarmed against the training data too.
        return Judged(np.minimum(scores, judged.scores), blames)


def is_level(firing: np.ndarray) -> np.ndarray:
    return (firing >= LEVEL) & (firing < PEAK)
