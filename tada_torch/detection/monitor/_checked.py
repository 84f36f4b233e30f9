"""The steps of a model with checks: `evidence.Watch` and `tracker_steps` in torch, for one step at a time."""

import math

import torch
from torch import Tensor, nn

from tada_torch.detection import evidence
from tada_torch.detection import tracking_rules as rules
from tada_torch.detection.monitor._judges import Judges
from tada_torch.detection.monitor._past import Pasts
from tada_torch.detection.monitor._rows import Meter, Tail
from tada_torch.detection.steps import Alarm, Check, Gauge, Step, alarm_of, check_of, quiet, strength_of
from tada_torch.detection.tracker import Event, Tracker
from tada_torch.nn import Scorer
from tada_torch.nn.checks import statistics


class CheckedWatch(nn.Module):
    gauge: Gauge

    def __init__(self, scorer: Scorer, watch: evidence.Watch, gauge: Gauge, adapts: bool) -> None:
        """It takes its settings from the `watch`, and starts from its recent past."""
        super().__init__()
        means = watch.judges.means
        self.gauge, self.adapts, self.drift_allowance = gauge, adapts, watch.drift_allowance
        assert scorer.checks is not None
        self.judges, self.checks = Judges(scorer, {}), scorer.checks
        self.has_angles = bool(self.checks.turns.any())
        self.tail, self.meter = Tail(scorer.window, scorer.n_channels), Meter(self.checks)

        groups = torch.tensor(statistics.GROUPS)
        self.in_group = (groups == groups.unique().unsqueeze(1)).unsqueeze(2)  # [3, S, 1]
        n_rows = [1] * scorer.n_views + [len(self.in_group)]
        self.pasts = Pasts([*watch.pasts, watch.check_past], n_rows, scorer.n_channels)

        self.windows, self.is_short = watch.judges.windows, torch.tensor(watch.is_short)
        # Whether each view's score is a power mean of its blame, and the exponents of those that are.
        self.is_mean, self.are_means = torch.tensor([mean is not None for mean in means]), all(means)
        self.powers = torch.tensor([2.0**mean.squarings if mean else 1.0 for mean in means]).double()
        self.restart()

    def restart(self) -> None:
        self.tail.restart()
        self.meter.restart()
        # Why each cell of the tail is set aside, or 0, and the same for the rows to come.
        self.aside = torch.zeros(0, self.tail.n_channels, dtype=torch.int64)
        self.reasons = torch.zeros(self.tail.n_channels, dtype=torch.int64)

    def forget(self) -> None:
        self.pasts.forget()

    def forward(self, new_rows: Tensor, row: int, tracker: Tracker) -> tuple[float, list[Event], list[Event]]:
        """Give the tracker the step that ends with `row`. Returns its score, and what opened and closed."""
        if self.has_angles:
            new_rows = self.checks.unwrapped(new_rows)
        rows, count, measured = self.tail(new_rows), new_rows.shape[0], self.meter(new_rows)
        strengths = self.checks.strengths(measured) * self.in_group
        checks = strengths.amax(1)
        self.aside = torch.cat([self.aside, self.reasons.expand(count, -1)])[-self.tail.kept :]
        firing = self._firing(strengths, measured)

        scores, blames = self.judges(rows)
        recent_scores, recent_blames, recent_checks = self._discounted(scores, blames, checks)
        if firing is not None:
            recent_checks = torch.where(
                _is_level(firing), recent_checks / self.drift_allowance, recent_checks
            )
        sudden_scores = torch.where(self.is_short, recent_scores, math.nan)
        totals: list[float] = (
            self.judges.contributions(torch.stack([scores, recent_scores, sudden_scores])).sum(1).tolist()
        )
        fixed_score, recent_score, sudden_score = totals

        score, deciding = (recent_score, recent_checks) if self.adapts else (fixed_score, checks)
        standstill = 0.0
        if self.tail.still > 0:
            standstill = float(self.checks.standstill_strengths(torch.tensor(self.tail.still).double()))
        worst = max(float(deciding.max()), standstill)
        if worst > 1:
            score = max(score, self.gauge.threshold * worst)
        fixed, news = self._alarm(fixed_score, blames), self._alarm(recent_score, recent_blames)
        changed: list[int] = []
        if self.adapts and len(tracker.open) > 0:
            unlike: list[int] = (checks.amax(0) > 1).nonzero()[:, 0].tolist()
            changed = unlike + list(fixed.suspects.keys()) if fixed.strength > 1 else unlike
        found: list[Check] = []
        if worst > rules.HOLD:
            found = self._checks(deciding, firing, measured)
        step = Step(
            row,
            score,
            news if self.adapts else fixed,
            news,
            found,
            standstill,
            standstill > 1 and self.tail.is_dead(),
            self.gauge.always_moved and self.tail.still >= 2,
            changed,
            sudden_score > self.gauge.threshold,
        )
        opened, closed = tracker.take(step)
        return score, opened, closed

    def _firing(self, strengths: Tensor, measured: Tensor) -> Tensor | None:
        """`[3, D]`: the first statistic of each group that fires, or -1. It also sets channels aside."""
        if float(strengths.max()) <= 1:
            self.reasons = torch.zeros_like(self.reasons)
            return None
        fires, first = (strengths > 1).max(1)
        firing = first.masked_fill(~fires, -1)
        low, _, below, _ = self.checks.limits[:, statistics.ROUGHNESS :].unbind(0)
        is_quiet = (measured[statistics.ROUGHNESS :] < low - below).any(0)
        is_lifeless = (firing[statistics.RUNS] == statistics.FROZEN) | is_quiet
        shifted = evidence.SHIFTED * _is_level(firing[statistics.PLACES]).long()
        self.reasons = shifted.masked_fill(is_lifeless, evidence.LIFELESS)
        return firing

    def _blames_apart(self, blames: Tensor) -> Tensor:
        apart = self.judges(self.tail.rows.masked_fill(self.aside > 0, math.nan))[1]
        # A sensor that was lifeless at any time outweighs one that was shifted.
        worst = torch.stack([self.aside[-window:].amax(0) for window in self.windows])
        return torch.where((worst == evidence.SHIFTED) & self.is_short.unsqueeze(1), blames, apart)

    def _discounted(self, scores: Tensor, blames: Tensor, checks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same three, against the recent past."""
        apart = self._blames_apart(blames) if bool(self.aside.any()) else blames
        features, z = apart, scores
        if not self.are_means:
            z = self.judges.standardised(scores)
            features = torch.where(
                self.is_mean.unsqueeze(1), apart, z.nan_to_num().clamp(min=0.0).unsqueeze(1)
            )
        both = self.pasts(torch.cat([features, checks]))
        recent_blames, recent_checks = both[: scores.shape[0]], both[scores.shape[0] :]
        moments = torch.stack([recent_blames, blames]).pow(self.powers.unsqueeze(1)).mean(2)
        recent_mean, mean = moments.pow(self.powers.reciprocal()).unbind(0)
        recent_scores = scores * (recent_mean / mean.clamp(min=1e-300))
        if not self.are_means:
            excess = features[:, 0]
            lower = z - excess + recent_blames[:, 0]
            shares = lower.nan_to_num().clamp(min=0.0) / excess.clamp(min=1e-300)
            recent_scores = torch.where(self.is_mean, recent_scores, self.judges.scores_at(lower))
            recent_blames = torch.where(self.is_mean.unsqueeze(1), recent_blames, apart * shares.unsqueeze(1))
        return torch.minimum(recent_scores, scores), recent_blames, recent_checks

    def _alarm(self, score: float, blames: Tensor) -> Alarm:
        strength = strength_of(score, self.gauge)
        if strength <= rules.HOLD:
            return quiet()
        ordered, order = blames.amax(0).sort(stable=True, dim=0, descending=True)
        channels: list[int] = order[: rules.MOST_SUSPECTS].tolist()
        highest: list[float] = ordered[: rules.MOST_SUSPECTS].tolist()
        return alarm_of(strength, channels, highest)

    def _checks(self, strengths: Tensor, firing: Tensor | None, measured: Tensor) -> list[Check]:
        places: list[list[int]] = (strengths > rules.HOLD).nonzero().tolist()
        found: list[Check] = []
        for group, channel in places:
            statistic = -1 if firing is None else int(firing[group, channel])
            low, high, _, _ = self.checks.limits[:, statistic, channel].unbind(0)
            parts = [measured[statistic, channel], low, high, measured[statistics.LEVEL, channel]]
            values = [float(part) for part in parts]
            found.append(check_of(channel, group, float(strengths[group, channel]), statistic, values))
        return found


def _is_level(firing: Tensor) -> Tensor:
    return (firing >= statistics.LEVEL) & (firing < statistics.PEAK)
