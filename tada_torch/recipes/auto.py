"""The automatic detector: the residual recipe's statistics, with plain checks on each channel beside them.

The checks are learned first, and the faults that they find in the training data are hidden from the views.
Alarms then come from the engine's latches, which follow each channel through time: a row alarms if it lies in
an event. The engine also sees each score against its recent past, which tells a new fault from an old one.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from tada_torch.engine import CheckedEngine, Engine, Gauge
from tada_torch.nn import Layout, Scorer
from tada_torch.nn.checks.angles import find_angles
from tada_torch.nn.checks.statistics import CheckRules
from tada_torch.nn.views.expected import ExpectedView
from tada_torch.recipes.base import TrainingData
from tada_torch.recipes.residual import ResidualRecipe

if TYPE_CHECKING:
    from tada_torch.nn.checks.screening import Screen


@dataclass(frozen=True)
class AutoRecipe(ResidualRecipe, CheckRules):
    name = "auto"
    is_latched = True

    # Data that is called normal gets the benefit of the doubt: an episode must be this many margins out.
    trusted_strictness: float = 5.0
    # And a single reading this many, since a real burst keeps the limits honest. A sentinel is thousands out.
    trusted_glitch_strictness: float = 10.0
    scan_glitch_strictness: float = 3.0
    # There, only a lone episode of a kind is a fault. What comes back, as weekends do, is a habit.
    trusted_episodes: int = 1
    # Faults that anyone can see may fill this share of such data, even if `contamination` is less.
    trusted_share: float = 0.25
    # A change that began within this many rows of its end, and holds, is the state that new data starts in.
    trusted_latest_rows: int = 128
    # A scan allows one channel this many faults of a kind. More are a habit, unless they are gross.
    scan_episodes: int = 6

    # The views set a latch once their strengths over 1 add up to this. One step just over it is chance.
    confirm: float = 0.25
    # With less than this share of the top blame, a channel is a mere neighbour of some other fault.
    hold_share: float = 0.35
    # Format 4 had a tracker in place of the latches, which its models keep for files.
    has_tracker: bool = False

    def equip(self, scorer: Scorer) -> None:
        super().equip(scorer)
        if scorer.checks is not None:  # The copies that an update fits have none.
            scorer.checks.take_rules(self)

    def engine(self, scorer: Scorer, views: Any, gauge: Gauge, memory: int) -> Engine:
        return CheckedEngine(scorer, views, self, gauge, memory)

    def screen(self, scorer: Scorer, data: TrainingData) -> TrainingData:
        """Learn the checks, and blank the cells that they find faulty."""
        checks = scorer.checks
        if checks is None:  # The copies that an update fits have none.
            return data
        turns, folds = find_angles(Layout(data.series, 2, 1).sample().numpy(), scorer.channels)
        if scorer.running is not None:  # It is compared as it was read.
            turns[:, scorer.running.channel] = 0
        checks.turns, checks.folds = torch.from_numpy(turns), torch.from_numpy(folds)
        return self._blanked(checks, data)

    def screen_further(self, scorer: Scorer, data: TrainingData) -> TrainingData:
        return self._blanked(copy.deepcopy(scorer.checks), data)

    def exclude_before_fit(self, data: TrainingData) -> np.ndarray:
        """None, since the faulty cells are blank by now."""
        return np.zeros(data.n_rows, dtype=bool)

    def exclude_after_fit(
        self, scorer: Scorer, data: TrainingData, held_out: Sequence[Sequence[np.ndarray]]
    ) -> np.ndarray:
        excluded = super().exclude_after_fit(scorer, data, held_out)
        if not data.scanned:
            excluded[-self.trusted_latest_rows :] = False
        return excluded

    def finish(self, scorer: Scorer) -> None:
        """An input may take any value, and so may a follower of one, whose expected value judges it."""
        from tada_torch.nn.checks.learning import excuse

        inputs = getattr(scorer.views[0], "inputs", [])
        if scorer.checks is not None and inputs:
            followers = [
                view.following(inputs) for view in scorer.each_view() if isinstance(view, ExpectedView)
            ]
            excuse(scorer.checks, list(chain(inputs, *followers)))

    def _blanked(self, checks: Any, data: TrainingData) -> TrainingData:
        """The checks learn from the data, and the cells that they find faulty become missing."""
        from tada_torch.nn.checks.learning import learn  # It compiles kernels.

        faulty = learn(checks, list(map(checks.unwrapped_rows, data.series)), self._screen_for(data))
        series = [
            np.where(cells, np.nan, rows) if cells.any() else rows
            for rows, cells in zip(data.series, faulty, strict=True)
        ]
        return replace(data, series=series)

    def _screen_for(self, data: TrainingData) -> "Screen":
        from tada_torch.nn.checks.screening import Screen

        if not data.contamination:
            return Screen()
        if data.scanned:
            return Screen(
                glitch_strictness=self.scan_glitch_strictness,
                most_episodes=self.scan_episodes * data.scanned,
                most_glitches=self.scan_episodes * data.scanned,
                most_share=self.tolerated_share(data.contamination),
                most_standstills=data.n_rows,
            )
        return Screen(
            strictness=self.trusted_strictness,
            glitch_strictness=self.trusted_glitch_strictness,
            most_episodes=self.trusted_episodes,
            most_glitches=self.most_episodes,
            most_share=max(data.contamination, self.trusted_share),
            most_standstills=self.trusted_episodes,
            latest_rows=self.trusted_latest_rows,
        )
