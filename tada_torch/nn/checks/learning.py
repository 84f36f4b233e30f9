"""Learn the limits of the checks from training data that may itself hold faults."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tada_torch.nn.checks import statistics as st
from tada_torch.nn.checks._frame import MEAN_CLIP, SPREAD_CLIP, frame_of, span_of
from tada_torch.nn.checks._limits import limits_of, only_sensor_faults
from tada_torch.nn.checks.plain import PlainChecks
from tada_torch.nn.checks.runs import previous_readings, still_counts
from tada_torch.nn.checks.screening import Screen, glitches, outlying_steps, standstills
from tada_torch.nn.checks.statistics import STATISTICS
from tada_torch.nn.views.layout import Layout

# Statistics are taken at most this often, and less often if the data has more values than this.
_STEP, _MOST_VALUES = 8, 1 << 21
# Rows are measured in blocks of about this many values, which stay in the cache.
_BLOCK_VALUES = 1 << 15


def learn(checks: PlainChecks, series: Sequence[np.ndarray], screen: Screen) -> list[np.ndarray]:
    """Fit the checks. Returns, for each series, a mask `[L, D]` of the cells that were taken for faults."""
    rows = series[0] if len(series) == 1 else np.concatenate(series)
    bounds = np.cumsum([len(values) for values in series])[:-1]
    step = int(np.clip(_STEP * rows.size // _MOST_VALUES, _STEP, st.SCALES[1]))

    faulty = glitches(rows, screen)
    cleaned = np.where(faulty, np.nan, rows) if faulty.any() else rows
    frame = frame_of(cleaned)
    found, ends = _measure(checks, np.split(cleaned, bounds), frame, step)

    # The latest steps are not searched, and share the fate of the one before them.
    count = max(1, int(np.sum(ends <= len(rows) - screen.latest_rows)))
    outlying = outlying_steps(found[:count], cleaned, frame, step, screen)
    if outlying.any():
        faulty |= outlying.repeat(np.diff([0, *ends[: count - 1], len(rows)]), axis=0)
        frame = frame_of(np.where(faulty, np.nan, rows))
        found, ends = _measure(checks, np.split(cleaned, bounds), frame, step)

    still = np.concatenate(
        [np.log(np.maximum(_still_counts(checks, values), checks.least_still)) for values in series]
    )
    is_standstill = standstills(still, screen)
    is_standstill &= ~is_standstill.all()  # Data that never moves is its own normal.
    faulty |= is_standstill[:, None]

    _hide(found, ends, faulty, step)
    limits = limits_of(found, frame, cleaned, Layout([cleaned], 2, 1).sample().numpy())
    state = {"frame": frame, "limits": limits, "still_limit": still[~is_standstill].max(), "fitted": 1.0}
    checks._store(torch.float64, **{name: torch.tensor(value) for name, value in state.items()})
    return np.split(faulty, bounds)


def excuse(checks: PlainChecks, channels: list[int]) -> None:
    """Have these channels alarm only if their sensor fails."""
    only_sensor_faults(checks.limits.numpy(), checks.frame.numpy(), channels)


def widened(checks: PlainChecks, series: Sequence[np.ndarray]) -> PlainChecks:
    """A copy whose ranges take in these rows too. The margins stay."""
    checks = copy.deepcopy(checks)
    frame, limits = checks.frame.numpy(), checks.limits.numpy()
    rows = np.concatenate(series) - frame[st.CENTRE]
    span = span_of(frame)
    for floor, ceiling, clip in (
        (st.FLOOR, st.CEILING, MEAN_CLIP),
        (st.SPREAD_FLOOR, st.SPREAD_CEILING, SPREAD_CLIP),
    ):
        frame[floor] = np.fmin(frame[floor], np.fmin.reduce(rows) - clip * span)
        frame[ceiling] = np.fmax(frame[ceiling], np.fmax.reduce(rows) + clip * span)
    found, _ = _measure(checks, series, frame, 1)
    lowest, highest = np.fmin.reduce(found), np.fmax.reduce(found)
    for index in range(1, len(STATISTICS)):  # A stretch that is too short for a scale goes by the one before.
        if STATISTICS[index].family == STATISTICS[index - 1].family:
            for ends in (lowest, highest):
                ends[index] = np.where(np.isnan(ends[index]), ends[index - 1], ends[index])
    # A move from one normal state to another is no wider swing.
    apart = np.fmax(highest[st.LEVEL] - limits[0, st.LEVEL], limits[1, st.LEVEL] - lowest[st.LEVEL])
    highest[st.SWING :] = np.fmax(highest[st.SWING :], np.log(apart / 2 + frame[st.RESOLUTION]))
    limits[0], limits[1] = np.fmin(limits[0], lowest), np.fmax(limits[1], highest)
    longest = max(_still_counts(checks, values).max() for values in series)
    checks.still_limit = checks.still_limit.clamp(min=math.log(max(longest, 1)))
    return checks


def _measure(
    checks: PlainChecks, series: Sequence[np.ndarray], frame: np.ndarray, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """The statistics `[n, S, D]` in this frame, and the count of all the rows at which each was taken."""
    checks.frame = torch.from_numpy(frame)
    history = max(st.SCALES)
    size = step * (max(_BLOCK_VALUES // frame.shape[1], 4 * history) // step)
    found, ends, before = [], [], 0
    for values in series:
        rows = torch.tensor(values, dtype=torch.float64)
        previous, runs = _previous(rows), rows.new_zeros(st.LEVEL, 1, rows.shape[1])
        for first in range(0, len(rows), size):
            stop, start = min(first + size, len(rows)), max(0, first - history)
            counts = torch.arange(first + step, stop + step, step).clamp(max=stop)
            runs = checks.runs(rows[first:stop], previous[first:stop], runs[:, -1:])
            lengths = (counts - 1) % step + 1
            found.append(
                checks.measure(
                    rows[start:stop], runs[:, counts - first - 1], counts - start, counts, lengths, step
                )
            )
            ends.append(before + counts)
        before += len(values)
    return torch.cat(found).nan_to_num(math.nan, math.nan, math.nan).numpy(), torch.cat(ends).numpy()


def _previous(rows: Tensor) -> Tensor:
    return previous_readings(rows, torch.full_like(rows[:1], math.nan))[:-1]


def _still_counts(checks: PlainChecks, values: np.ndarray) -> np.ndarray:
    rows = torch.tensor(values, dtype=torch.float64)
    previous = _previous(rows)[1:] if checks.across_holes else rows[:-1]
    return np.append(0, still_counts(rows[1:], previous, rows.new_zeros(1, 1)).numpy())


def _hide(found: np.ndarray, ends: np.ndarray, faulty: np.ndarray, step: int) -> None:
    """Make unknown the statistics that look back over a faulty cell."""
    for c in np.flatnonzero(faulty.any(0)):
        running = np.append(0, faulty[:, c].cumsum())
        for index, (_, length) in enumerate(STATISTICS):
            found[running[ends] > running[np.maximum(ends - max(length, step), 0)], index, c] = np.nan
