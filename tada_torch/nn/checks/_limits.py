"""Each statistic's range in training, and the margins beyond which it fires.

A model stores the limits, so these constants need no place in its recipe.
"""

import math

import numpy as np

from tada_torch.nn.checks import statistics as st
from tada_torch.nn.checks._frame import (
    DEVIATIONS_IN_SPAN,
    MEAN_CLIP,
    centre_and_deviation,
    has_two_states,
    span_of,
)
from tada_torch.nn.checks.statistics import STATISTICS
from tada_torch.nn.views.counters import find_counters

# The margin of each statistic, in spans of its training range. It narrows as an excursion lasts.
MARGINS = {("level", 8): 1.5, ("level", 64): 1.0, ("level", 256): 0.75, ("peak", 1): 2.0}
_SPREAD_MARGIN = 0.5
# A mean must also move by this share of the span of the readings. Four deviations of noise are about 0.55.
_LEAST_SHIFT = 0.3
# A channel with bursts spans more deviations. Its margins for peaks and short means grow alike, up to this.
_MOST_BURSTINESS = 5.0
# A channel that stays a whole span outside its range must alarm, however it wanders.
_WANDERING_MARGIN = 0.9
# A spread must also grow, or shrink, by these factors. The forecast sees roughness grow much sooner.
_LEAST_GROWTH, _LEAST_SHRINKAGE = {"roughness": 2.5, "swing": 1.5}, 5.0
# A range is learned if the data is this many times as long as the statistic looks back,
LEAST_REPEATS = 16
# and if none of its fifths lay this many spans outside the other four.
_PARTS, _MOST_WANDERING = 5, 0.3
# A spread that varied by more than this factor in training is not checked for growth: it has bursts.
MOST_SPREAD_RANGE = 4.0
# Shorter data counts as this long for that, so that a sensor which never rested is checked all the same.
_LEAST_RESTING_ROWS = 128
# An error code lies this many spans outside the training range, and this many times the usual value.
_ERROR_SPANS, _ERROR_SIZES = 10.0, 1.5
# A channel that changed fewer times than this says nothing of how long it may rest.
LEAST_CHANGES = 8


def limits_of(found: np.ndarray, frame: np.ndarray, rows: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """`PlainChecks.limits`, from the statistics `[n, S, D]` of the `rows`, and some of those in order."""
    limits = _ranges_and_margins(found, frame, len(rows))
    limits[2:, [st.LEVEL, st.PEAK, st.TROUGH]] *= _burstiness(rows, frame)
    _relax(limits, frame, sample)
    return limits


def only_sensor_faults(limits: np.ndarray, frame: np.ndarray, channels: list[int]) -> None:
    """Keep the checks for a silent or frozen sensor, and for readings that can only be error codes."""
    peaks, others = (
        slice(st.PEAK, st.ROUGHNESS),
        [*range(st.HIGH, st.PEAK), *range(st.ROUGHNESS, len(STATISTICS))],
    )
    for c in channels:
        limits[0, others, c], limits[1, others, c] = -np.inf, np.inf
        limits[2:, peaks, c] = max(_ERROR_SPANS * span_of(frame)[c], _ERROR_SIZES * abs(frame[st.CENTRE, c]))


def margin_rule(index: int, sign: int, span: np.ndarray) -> tuple[float, np.ndarray]:
    """A statistic's margin in spans of its range, and the least that it is for each channel."""
    statistic, ones = STATISTICS[index], np.ones(len(span))
    if not statistic.rows:
        return 0.0, ones * math.log(st.CheckRules.run_factor)
    if statistic in MARGINS:
        return MARGINS[statistic], span * (
            _LEAST_SHIFT if statistic.family == "level" else MARGINS[statistic]
        )
    return _SPREAD_MARGIN, ones * math.log(_LEAST_GROWTH[statistic.family] if sign > 0 else _LEAST_SHRINKAGE)


def _ranges_and_margins(found: np.ndarray, frame: np.ndarray, n_rows: int) -> np.ndarray:
    parts = np.array_split(found, min(_PARTS, len(found)))
    lows, highs = (np.stack([ends.reduce(part) for part in parts]) for ends in (np.fmin, np.fmax))
    low, high = np.fmin.reduce(lows), np.fmax.reduce(highs)
    low[[st.PEAK, st.TROUGH]], high[[st.PEAK, st.TROUGH]] = low[st.TROUGH], high[st.PEAK]
    # The part that reaches furthest, against the part that is next.
    inner_low, inner_high = (
        np.sort(lows, 0)[min(1, len(parts) - 1)],
        -np.sort(-highs, 0)[min(1, len(parts) - 1)],
    )
    is_steady = np.fmax(inner_low - low, high - inner_high) <= _MOST_WANDERING * (inner_high - inner_low)

    limits = np.stack([low, high, np.empty_like(low), np.empty_like(low)])
    for index, (family, length) in enumerate(STATISTICS):
        for side, sign in ((2, -1), (3, 1)):
            spans, least_gap = margin_rule(index, sign, span_of(frame))
            limits[side, index] = np.maximum(spans * (high[index] - low[index]), least_gap)
        is_learned = is_steady[index] & (length * LEAST_REPEATS <= n_rows)
        if not length:
            limits[0, index] = -np.inf
            if family == "frozen":  # A few long rests say little of how long the next may be.
                limits[1, index, np.exp(high[index]) * LEAST_REPEATS > max(n_rows, _LEAST_RESTING_ROWS)] = (
                    np.inf
                )
        elif family == "level":
            _fall_back_on_readings(limits, index, is_learned, frame)
        elif family != "peak":
            limits[:2, index, ~is_learned] = np.nan
            spread_range = high[index] - low[index]
            limits[1, index, (spread_range < 1e-6) | (spread_range > math.log(MOST_SPREAD_RANGE))] = np.nan
    limits[0], limits[1] = (
        np.nan_to_num(limits[0], nan=-np.inf, neginf=-np.inf),
        np.nan_to_num(limits[1], nan=np.inf, posinf=np.inf),
    )
    limits[2:] = np.nan_to_num(limits[2:], nan=1.0)
    return limits


def _fall_back_on_readings(limits: np.ndarray, index: int, is_learned: np.ndarray, frame: np.ndarray) -> None:
    """A mean keeps its own range only where that is known, and tighter than the range of the readings."""
    low, high = frame[st.FLOOR] + MEAN_CLIP * span_of(frame), frame[st.CEILING] - MEAN_CLIP * span_of(frame)
    spans = MARGINS["level", st.SCALES[0]] * 0.9 if index == st.LEVEL else _WANDERING_MARGIN
    margin = spans * span_of(frame)
    for end, side, sign, reading in ((0, 2, -1, low), (1, 3, 1, high)):
        is_tighter = is_learned & (sign * limits[end, index] + limits[side, index] < sign * reading + margin)
        limits[end, index] = np.where(is_tighter, limits[end, index], reading)
        limits[side, index] = np.where(is_tighter, limits[side, index], margin)


def _burstiness(rows: np.ndarray, frame: np.ndarray) -> np.ndarray:
    _, deviation = centre_and_deviation(rows)
    return np.clip(
        span_of(frame) / np.fmax(1.5 * DEVIATIONS_IN_SPAN * deviation, 1e-300), 1, _MOST_BURSTINESS
    )


def _relax(limits: np.ndarray, frame: np.ndarray, rows: np.ndarray) -> None:
    """Switch off the checks that make no sense for a channel."""
    for c in range(rows.shape[1]):
        readings = rows[:, c][~np.isnan(rows[:, c])] - frame[st.CENTRE, c]
        changes = np.diff(readings)
        if not len(readings):
            limits[0, :, c], limits[1, :, c] = -np.inf, np.inf
        if np.count_nonzero(changes) < LEAST_CHANGES:
            limits[1, st.FROZEN, c] = np.inf
        if np.count_nonzero(np.diff(readings > frame[st.DIVIDE, c])) < LEAST_CHANGES:
            limits[1, [st.HIGH, st.LOW], c] = np.inf
    counters = find_counters(rows)
    limits[0, st.LEVEL :, counters], limits[1, st.LEVEL :, counters] = -np.inf, np.inf
    limits[1, st.HIGH : st.LOW + 1, ~has_two_states(rows - frame[st.CENTRE], frame)] = np.inf
