"""The checks for rows in order: one pass with running sums, which serves files and streams alike."""

import math

import numpy as np

from tada_torch._jit import kernel
from tada_torch.nn.checks.runs import moves
from tada_torch.nn.checks.statistics import (
    CEILING,
    CENTRE,
    DIVIDE,
    FLOOR,
    FROZEN,
    GROUPS,
    HIGH,
    LEVEL,
    LOW,
    PEAK,
    RATE,
    RESOLUTION,
    ROUGHNESS,
    SCALES,
    SILENT,
    SPREAD_CEILING,
    SPREAD_FLOOR,
    STATISTICS,
    SWING,
    TROUGH,
)

RUN_FACTOR, LEAST_RUN, LEAST_STILL, LEAST_READINGS = 4.0, 6.0, 3.75, 8
# What a row adds to the running sums.
_N_TERMS = 7
_COUNT, _VALUE, _N_NEAR, _NEAR, _SQUARE, _N_CHANGES, _CHANGE = range(_N_TERMS)
# What is carried from row to row.
_LAST, _PREVIOUS, _MISSING, _REPEATS, _SIDE, _HIGHEST, _LOWEST = range(7)
_N_STATISTICS, _RING = len(STATISTICS), max(SCALES)


class Meter:
    """Measures the `STATISTICS` of one unbroken series, in however many pieces its rows come."""

    def __init__(self, frame: np.ndarray) -> None:
        self.frame, n_channels = frame, frame.shape[1]
        self.ring = np.zeros((_RING, _N_TERMS, n_channels))
        self.sums = np.zeros((len(SCALES), _N_TERMS, n_channels))
        self.carried = np.zeros((7, n_channels))
        self.carried[[_LAST, _PREVIOUS, _HIGHEST, _LOWEST]] = np.nan
        self.seen = np.zeros(1, dtype=np.int64)

    def measure(self, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """`[len(ends), S, D]`, just after each of these counts of the new `rows`. NaN is unknown."""
        found = np.empty((len(ends), _N_STATISTICS, rows.shape[1]))
        _measure(
            np.array(rows, dtype=np.float64, order="C"),
            ends,
            self.frame,
            self.ring,
            self.sums,
            self.carried,
            self.seen,
            found,
        )
        return found


@kernel()
def _measure(
    rows: np.ndarray,
    ends: np.ndarray,
    frame: np.ndarray,
    ring: np.ndarray,
    sums: np.ndarray,
    carried: np.ndarray,
    seen: np.ndarray,
    found: np.ndarray,
) -> None:
    terms, step = np.empty(ring.shape[1:]), 0
    for count in range(len(rows) + 1):
        if count:
            _take_row(rows[count - 1], frame, carried, terms)
            added = terms.reshape(-1)
            for scale in range(len(SCALES)):
                total, gone = sums[scale].reshape(-1), ring[(seen[0] - SCALES[scale]) % _RING].reshape(-1)
                for entry in range(len(added)):
                    total[entry] += added[entry] - gone[entry]
            slot = ring[seen[0] % _RING].reshape(-1)
            for entry in range(len(added)):
                slot[entry] = added[entry]
            seen[0] += 1
        if step < len(ends) and ends[step] == count:
            _report(frame, sums, carried, seen[0], found[step])
            step += 1


@kernel()
def _take_row(row: np.ndarray, frame: np.ndarray, carried: np.ndarray, terms: np.ndarray) -> None:
    for c in range(len(row)):
        value = row[c] - frame[CENTRE, c]
        if not np.isfinite(value):
            carried[_MISSING, c] += 1
            carried[_PREVIOUS, c] = np.nan
            for term in range(len(terms)):
                terms[term, c] = 0.0
            continue
        last, divide = carried[_LAST, c], frame[DIVIDE, c]
        carried[_MISSING, c], carried[_LAST, c] = 0, value
        carried[_REPEATS, c] = carried[_REPEATS, c] + 1 if value == last else 1
        carried[_SIDE, c] = carried[_SIDE, c] + 1 if (value > divide) == (last > divide) else 1
        if not value <= carried[_HIGHEST, c]:
            carried[_HIGHEST, c] = value
        if not value >= carried[_LOWEST, c]:
            carried[_LOWEST, c] = value
        is_near = frame[SPREAD_FLOOR, c] <= value <= frame[SPREAD_CEILING, c]
        near = value if is_near else np.nan
        change = abs(near - carried[_PREVIOUS, c])
        carried[_PREVIOUS, c] = near
        terms[_COUNT, c], terms[_VALUE, c] = 1.0, min(max(value, frame[FLOOR, c]), frame[CEILING, c])
        terms[_N_NEAR, c], terms[_NEAR, c] = (1.0, value) if is_near else (0.0, 0.0)
        terms[_SQUARE, c] = terms[_NEAR, c] ** 2
        terms[_N_CHANGES, c], terms[_CHANGE, c] = (0.0, 0.0) if np.isnan(change) else (1.0, change)


@kernel()
def _report(frame: np.ndarray, sums: np.ndarray, carried: np.ndarray, seen: int, found: np.ndarray) -> None:
    found[:] = np.nan
    for c in range(found.shape[1]):
        is_high, resolution = carried[_LAST, c] > frame[DIVIDE, c], frame[RESOLUTION, c]
        found[SILENT, c] = _log_run(carried[_MISSING, c])
        found[FROZEN, c] = _log_run(carried[_REPEATS, c])
        found[HIGH, c] = _log_run(carried[_SIDE, c] if is_high else 0.0)
        found[LOW, c] = _log_run(0.0 if is_high else carried[_SIDE, c])
        found[PEAK, c], found[TROUGH, c] = carried[_HIGHEST, c], carried[_LOWEST, c]
        carried[_HIGHEST, c] = carried[_LOWEST, c] = np.nan
        for scale in range(len(SCALES)):
            count, least = sums[scale, _COUNT, c], max(1.0, 0.5 * frame[RATE, c] * SCALES[scale])
            if seen < SCALES[scale] or count < least:
                continue
            found[LEVEL + scale, c] = sums[scale, _VALUE, c] / count
            count, changes = sums[scale, _N_NEAR, c], sums[scale, _N_CHANGES, c]
            if scale == 0 or count < max(least, LEAST_READINGS):
                continue
            variance = sums[scale, _SQUARE, c] / count - (sums[scale, _NEAR, c] / count) ** 2
            found[SWING + scale - 1, c] = np.log(max(variance, 0.0) + resolution**2) / 2
            if changes >= LEAST_READINGS:
                found[ROUGHNESS + scale - 1, c] = np.log(abs(sums[scale, _CHANGE, c]) / changes + resolution)


@kernel()
def _log_run(length: float) -> float:
    return np.log(length) if length > LEAST_RUN else np.log(LEAST_RUN)


@kernel()
def judge(found: np.ndarray, limits: np.ndarray, strengths: np.ndarray, firing: np.ndarray) -> None:
    """Fill `[n, 3, D]` by group: how many margins its worst statistic is out, and the first to fire."""
    low, high, below, above = limits[0], limits[1], limits[2], limits[3]
    for step in range(len(found)):
        for index in range(found.shape[1] - 1, -1, -1):
            group = GROUPS[index]
            for c in range(found.shape[2]):
                value = found[step, index, c]
                if value > high[index, c]:
                    strength = (value - high[index, c]) / above[index, c]
                elif value < low[index, c]:
                    strength = (low[index, c] - value) / below[index, c]
                else:
                    continue
                strengths[step, group, c] = max(strengths[step, group, c], strength)
                if strength > 1:
                    firing[step, group, c] = index


def still_counts(rows: np.ndarray, before: int = 0) -> np.ndarray:
    """`[L]`: for how many rows nothing has moved. That was `before` at the first row."""
    numbers = np.arange(len(rows))
    last_move = np.full(len(rows), -before)
    moved = moves(rows)
    last_move[1:][moved] = numbers[1:][moved]
    return numbers - np.maximum.accumulate(last_move)


def still_strengths(counts: np.ndarray, limit: float) -> np.ndarray:
    strengths = (np.log(np.maximum(counts, LEAST_STILL)) - limit) / math.log(RUN_FACTOR)
    return np.where(strengths > 1, strengths + 1, 0.0)
