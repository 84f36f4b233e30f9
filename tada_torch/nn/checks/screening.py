"""Find the faults in the training data, so that they neither widen the limits nor bend the views."""

import math
import re
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from tada_torch.nn.checks import statistics as st
from tada_torch.nn.checks._episodes import Rule, episodes, long_runs
from tada_torch.nn.checks._frame import (
    DEVIATIONS_IN_SPAN,
    centre_and_deviation,
    constant_span,
    has_two_states,
    span_of,
)
from tada_torch.nn.checks._limits import LEAST_CHANGES, LEAST_REPEATS, MARGINS, MOST_SPREAD_RANGE, margin_rule
from tada_torch.nn.checks.statistics import STATISTICS

# An episode runs for as long as a statistic is this many robust deviations from its median.
_EPISODE_DEVIATIONS = 2.5
# Gross episodes may be this many times as many as others. More are a habit, as a nightly job is.
_GROSS_ALLOWANCE = 4
# Loggers write these for an error. One that stands clear of the other readings is a fault, however often.
_SENTINELS = re.compile(r"-?(9{2,}(\.9+)?|255|3276[78]|6553[56]|214748364[78]|429496729[56]|.*e\+\d+)")
# A logger may stand for this many times the share that other faults may fill, up to this share of its file.
_DEAD_ALLOWANCE, _MOST_STILL_SHARE = 2.5, 0.9


class Screen(NamedTuple):
    """Which episodes of the training data are faults. By default none is."""

    strictness: float = 1.0  # a factor on the margins of means and spreads
    glitch_strictness: float = 1.0  # and on that of single readings
    most_episodes: int = 0  # of one kind in one channel
    most_glitches: int = 0
    most_share: float = 0.0  # of the rows
    most_standstills: int = 0
    # A change that began within this many rows of the end, and holds, is the state that new data starts in.
    latest_rows: int = 0

    @property
    def dead_share(self) -> float:
        """Of the rows, for a logger or a sensor that stands."""
        return min(_DEAD_ALLOWANCE * self.most_share, _MOST_STILL_SHARE)

    def rule(self, level: float, reach: int, least_gap: float, spans: float) -> Rule:
        most = self.most_episodes
        return Rule(
            level, reach, least_gap, spans, most, _GROSS_ALLOWANCE * self.most_glitches, self.most_share
        )


def glitches(rows: np.ndarray, screen: Screen) -> np.ndarray:
    """`[L, D]`: the cells that lie far outside all the other readings of their channel."""
    faulty = np.zeros(rows.shape, dtype=bool)
    centre, deviation = centre_and_deviation(rows)
    level = _EPISODE_DEVIATIONS * deviation
    span = np.where(deviation > 0, 2 * level, constant_span(centre))
    # A channel that rests at 0, as flags and error counts do, has no scale to call a reading wrong by.
    has_scale = (deviation > 0) | (centre != 0)
    for sign, extreme in ((1, np.fmax.reduce(rows)), (-1, np.fmin.reduce(rows))):
        for c in np.flatnonzero(has_scale & (sign * (extreme - centre) > MARGINS["peak", 1] * span)):
            is_sentinel = _SENTINELS.fullmatch(f"{extreme[c]:.12g}") is not None
            strictness = 1.0 if is_sentinel else screen.glitch_strictness
            margin = strictness * MARGINS["peak", 1]
            # A constant's span is only a guess, so it gets the benefit of the doubt twice.
            rule = screen.rule(level[c], 0, margin * span[c] * (1 if deviation[c] else strictness), margin)
            # Single readings are no state, however often they come.
            rule = rule._replace(most=len(rows) if is_sentinel else screen.most_glitches)
            marked = episodes(sign * (rows[:, c] - centre[c]), rule)
            if not is_sentinel:
                _spare_latest(marked, st.SCALES[0], screen.latest_rows)
            faulty[:, c] |= marked
    return faulty


def outlying_steps(
    found: np.ndarray, rows: np.ndarray, frame: np.ndarray, step: int, screen: Screen
) -> np.ndarray:
    """`[n, D]`: the steps in or just before an outlying episode of the statistics `found`, `[n, S, D]`."""
    marked = np.zeros((found.shape[2], len(found)), dtype=bool)
    _, scatter = centre_and_deviation(rows)
    # The span of the readings as it would be without faults.
    span = np.fmin(np.where(scatter > 0, DEVIATIONS_IN_SPAN * scatter, np.inf), span_of(frame))
    has_states = has_two_states(found[:, st.PEAK], frame)
    for index, (family, length) in enumerate(STATISTICS):
        values = found[:, index]
        if family == "peak" or length * LEAST_REPEATS > len(rows):
            continue
        if not length:
            applies = family in ("silent", "frozen") or has_states
            for c in np.flatnonzero(
                applies & (values.max(0) > math.log(st.CheckRules.run_factor * st.CheckRules.least_run))
            ):
                marked[c] |= _outlying_runs(values[:, c], rows[:, c], family, step, screen)
            continue
        centre, deviation = centre_and_deviation(values)
        level, reach = _EPISODE_DEVIATIONS * deviation, length // step + 1
        applies = family == "level" or (deviation > 0) & (2 * level < math.log(MOST_SPREAD_RANGE))
        for sign, extreme in ((1, np.fmax.reduce(values)), (-1, np.fmin.reduce(values))):
            spans, least_gap = margin_rule(index, sign, span)
            least_gap = least_gap * screen.strictness
            is_far = sign * (extreme - centre) > level + np.maximum(least_gap, 2 * spans * level)
            for c in np.flatnonzero(applies & is_far):
                rule = screen.rule(level[c], reach, least_gap[c], screen.strictness * spans)
                marked[c] |= episodes(sign * (values[:, c] - centre[c]), rule)
    # The mark reaches one step further, since a run may end anywhere in it.
    return maximum_filter1d(marked, 3, axis=1).T


def _outlying_runs(
    lengths: np.ndarray, readings: np.ndarray, family: str, step: int, screen: Screen
) -> np.ndarray:
    rule = screen.rule(math.log(st.CheckRules.least_run) + 1e-9, 1, math.log(st.CheckRules.run_factor), 0.0)
    # A sensor may be dead for most of a file. A set point that seldom changes is not.
    if family == "silent" or (
        family == "frozen" and len(np.unique(readings[np.isfinite(readings)])) > LEAST_CHANGES
    ):
        return long_runs(lengths, step, rule._replace(most_share=screen.dead_share))
    return long_runs(lengths, step, rule)


def standstills(still: np.ndarray, screen: Screen) -> np.ndarray:
    """`[L]`, from the logarithm of how long nothing has moved at each row."""
    usual = float(np.quantile(still, 1 - _MOST_STILL_SHARE))
    reach, share = math.ceil(math.exp(usual)) + 1, screen.dead_share
    rule = Rule(0.0, reach, math.log(st.CheckRules.run_factor), 0.0, screen.most_standstills, 0, share)
    return episodes(still - usual, rule)


def _spare_latest(marked: np.ndarray, least: int, most: int) -> None:
    """Clear the marks at the very end, if there are so many."""
    count = int(np.argmin(marked[::-1]))
    if least <= count <= most:
        marked[len(marked) - count :] = False
