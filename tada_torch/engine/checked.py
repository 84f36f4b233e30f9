"""The engine of the automatic detector: the checks beside the views, and both against the recent past too."""

import math
from typing import Any

import torch
from torch import Tensor

from tada_torch.engine import rules as latch
from tada_torch.engine.aside import SetAside
from tada_torch.engine.core import Block, Engine, Gauge, State, Steps
from tada_torch.engine.past import RecentPast
from tada_torch.engine.rules import EngineRules
from tada_torch.nn import Scorer
from tada_torch.nn.checks import statistics
from tada_torch.nn.views import abilities
from tada_torch.nn.views.either import original


class CheckedEngine(Engine):
    """With a `memory` of some rows it adapts: it alarms only for what is novel, unlike the recent past."""

    def __init__(self, scorer: Scorer, views: Any, rules: EngineRules, gauge: Gauge, memory: int) -> None:
        super().__init__(scorer, views, rules, gauge)
        assert scorer.checks is not None
        self.checks = scorer.checks
        self.adapts, self.drift_allowance = memory > 0, rules.drift_allowance
        self.has_angles, self.across_holes = bool(self.checks.turns.any()), self.checks.across_holes
        self.always_moved = float(self.checks.still_limit) <= math.log(self.checks.least_still)
        # Steps begin as soon as the shortest view has its rows, and later fall where the longest one's end.
        self.first_end = (
            scorer.window - (scorer.window - int(self.windows.min())) // self.stride * self.stride
        )
        self.kept = max(scorer.window, self.stride, max(statistics.SCALES))
        self.is_long = self.windows > max(rules.onset_share * scorer.window, int(self.windows.min()))
        self.confirm, self.n_latches = rules.confirm, latch.N_LATCHES
        self.tiny = torch.tensor(1e-300, dtype=torch.float64)  # ONNX would round a plain number to float32.
        self.aside: Any = SetAside(scorer, views, ~self.is_long) if self.adapts else None
        shortest_run = self.checks.least_run * self.checks.run_factor
        self.looks_back = torch.tensor([[rows or shortest_run] for rows in statistics.ROWS])

        # A view's features are its blame for each channel, if its score is a power mean of those, or else
        # its score.
        means = [abilities.score_from_blame(original(view)) for view in scorer.each_view()]
        self.is_mean, self.are_means = torch.tensor([mean is not None for mean in means]), all(means)
        self.powers = torch.tensor([[2.0**mean.squarings if mean else 1.0] for mean in means]).double()
        chances = [abilities.Traits.of(original(view)).chance_blame for view in scorer.each_view()]
        normal = [
            (max(rules.blame_centre, chance), rules.blame_spread, rules.blame_growth) for chance in chances
        ]
        normal += [(rules.check_centre, rules.check_spread, rules.check_growth)] * latch.VIEWS
        spans = [
            max(memory or rules.recent_rows, rules.recent_windows * w)
            for w in self.windows.tolist() + [0] * latch.VIEWS
        ]
        block_steps = [max(1, round(rows / rules.recent_blocks / self.stride)) for rows in spans]
        self.past = RecentPast(rules.recent_blocks, block_steps, normal)

    def start(self) -> State:
        runs = {"runs": torch.zeros(statistics.LEVEL, 1, self.n_channels, dtype=torch.float64)}
        aside = {} if self.aside is None else self.aside.start(self.kept)
        return super().start() | runs | self.past.start(self.n_channels) | aside

    def _inputs(self, rows: Tensor) -> Tensor:
        return self.checks.unwrapped(rows) if self.has_angles else rows

    def _stall(self, still: Tensor, rows: Tensor) -> Tensor:
        return self.checks.standstill_strengths(still)

    def _judge(self, block: Block, state: dict[str, Tensor]) -> Steps:
        measured = self._measure(block, state)
        checks = self.checks.strengths(measured)
        groups = _by_group(checks)
        scores, blames = self.views(block.rows, block.ends, block.seen)
        watched = blames
        if self.aside is not None:
            watched = self.aside(block, measured, checks, blames, state)
        features = self._features(scores, watched)
        novel = self.past(torch.cat([features, groups], 1), state)
        if self.skips_idle and not self.adapts and scores.shape[0] == 1:
            parts = self.fuser(scores)
            # No way of looking at the views gives more than this, and novelty is at most the strength.
            is_low = float(parts.maximum(self.fuser.usual).sum()) <= self.threshold
            if is_low and float(groups.max()) <= 1 and float(block.stall + state["step.latches"].max()) == 0:
                nothing = torch.zeros_like(groups[:, 0])
                strengths = nothing.unsqueeze(1).expand(-1, self.n_latches, -1)
                both = scores.expand(2, -1, -1)
                return Steps(parts.sum(1), both, nothing, strengths, nothing > 0, measured, checks)
        novel_blames, novel_groups = novel[:, : scores.shape[1]], novel[:, scores.shape[1] :]
        novel_scores, novel_blames = self._novelty(scores, blames, watched, features, novel_blames)
        is_level = checks[:, statistics.LEVEL : statistics.PEAK].amax(1) > 1
        places = novel_groups[:, latch.PLACES]
        novel_groups[:, latch.PLACES] = torch.where(is_level, places / self.drift_allowance, places)

        # Only the short views tell an onset. A long one goes on changing while a fault passes through.
        both = torch.stack([scores, novel_scores, novel_scores.masked_fill(self.is_long, math.nan)])
        onset_blames = novel_blames.masked_fill(self.is_long.unsqueeze(1), 0.0)
        totals, of_views, shares = self._of_views(
            both, torch.stack([blames, novel_blames, onset_blames]), block
        )
        side = int(self.adapts)
        # A check that fires lifts the score to that many times the threshold.
        worst = torch.maximum((novel_groups if self.adapts else groups).flatten(1).amax(1), block.stall[:, 0])
        score = torch.where(worst > 1, torch.maximum(totals[side], self.threshold * worst), totals[side])

        checks = checks * (block.moving.unsqueeze(2) >= self.looks_back)
        groups = _by_group(checks)
        novel_groups, is_checked = torch.minimum(novel_groups, groups), groups.amax(1) > 1
        novelty = self._onsets(novel_groups, is_checked, of_views[2], shares[2], blames)
        runs, places, spreads = (novel_groups if self.adapts else groups).unbind(1)
        # A shift cannot be measured while its sensor is dead, and is taken to go on.
        places = torch.maximum(places, runs.clamp(max=1.0))
        strengths = torch.stack(
            [runs, places, spreads, of_views[side], novelty, block.stall.expand_as(runs)], 1
        )
        is_changed = (is_checked | (of_views[0] > 1)) if self.adapts else torch.zeros_like(is_checked)
        view_scores = both[1:2].expand(2, -1, -1) if self.adapts else both[:2]
        return Steps(score, view_scores, shares[side], strengths, is_changed, measured, checks)

    def _onsets(
        self, checks: Tensor, is_checked: Tensor, views: Tensor, share: Tensor, blames: Tensor
    ) -> Tensor:
        """Each channel's novelty `[k, D]`, from its checks and the short views. The latter's passes 1
        only in the channel that leads the blame, since a known fault also stirs its partners."""
        by_checks = checks[:, : latch.SPREADS].amax(1)  # Any step widens the spreads, and so does its end.
        blame = blames.masked_fill(self.is_long.unsqueeze(1), 0.0).amax(1)
        leads = (share >= 1) & (blame >= (blame * ~is_checked).amax(1, keepdim=True))
        # The end of a check's fault is a jump too.
        is_onset = leads & (views > 1 + self.confirm) & ~(is_checked & (by_checks <= 1))
        return torch.maximum(by_checks, torch.where(is_onset, views - self.confirm, views.clamp(max=1.0)))

    def _measure(self, block: Block, state: dict[str, Tensor]) -> Tensor:
        runs = self.checks.runs(block.rows[self.kept :], block.previous, state["runs"])
        state["runs"], counts = runs[:, -1:], block.ends + (block.seen.long() - block.rows.shape[0])
        # A file's last step may be short, and the first has all the rows before it.
        lengths = torch.where(
            counts > self.first_end, (counts - self.first_end - 1) % self.stride + 1, counts
        )
        longest = max(self.first_end, self.stride)
        return self.checks.measure(
            block.rows, runs.index_select(1, block.ends - self.kept - 1), block.ends, counts, lengths, longest
        )

    def _features(self, scores: Tensor, watched: Tensor) -> Tensor:
        if self.are_means:
            return watched
        excess = self.fuser.standardised(scores).nan_to_num().clamp(min=0.0)
        return torch.where(self.is_mean.unsqueeze(1), watched, excess.unsqueeze(2))

    def _novelty(
        self, scores: Tensor, blames: Tensor, watched: Tensor, features: Tensor, novel_blames: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The views' scores and their blame against the recent past, from their features against it."""
        means = torch.stack([novel_blames, blames]).pow(self.powers).mean(3).pow(1 / self.powers[:, 0])
        novel_scores = scores * (means[0] / means[1].maximum(self.tiny))
        if not self.are_means:
            excess = features[:, :, 0]
            lower = self.fuser.standardised(scores) - excess + novel_blames[:, :, 0]
            shares = lower.nan_to_num().clamp(min=0.0) / excess.maximum(self.tiny)
            novel_scores = torch.where(self.is_mean, novel_scores, self.fuser.scores_at(lower))
            novel_blames = torch.where(self.is_mean.unsqueeze(1), novel_blames, watched * shares.unsqueeze(2))
        # What is novel is unlike the training data too.
        return torch.minimum(novel_scores, scores), novel_blames


def _by_group(checks: Tensor) -> Tensor:
    """From `[k, S, D]` to the strength of the worst run, place and spread, `[k, 3, D]`."""
    groups = checks.tensor_split([statistics.LEVEL, statistics.ROUGHNESS], 1)
    return torch.stack([group.amax(1) for group in groups], 1)
