"""How far apart rows are: the sampling period, and the long gaps that split a series."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from tada_torch.io.series._durations import UNIT_SECONDS, format_duration
from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._table import Notes, counted
from tada_torch.io.series.names import name_words

GAP_STEPS = 10
_UNEVEN_SHARE = 0.1
_ROUND_PERIODS = np.array(
    [
        *(digit * 10.0**power for power in range(-9, 0) for digit in (1, 2, 2.5, 5)),
        *(count * unit for unit in (1, 60) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)),
        *(3600 * hours for hours in (1, 2, 3, 4, 6, 8, 12, 24, 168)),
    ]
).round(12)


def seconds_per_unit(name: Hashable, default: float = 1.0) -> float:
    """Numbers are seconds unless the column's name says otherwise, as `elapsed_ms` does."""
    return UNIT_SECONDS.get(name_words(str(name or "")).rpartition(" ")[2], default)


def time_kind(times: pd.Index | None) -> str:
    """Only times of one kind can be compared."""
    if isinstance(times, pd.DatetimeIndex):
        return "local" if times.tz is None else "zoned"
    return "numbers"


def end_to_end(parts: list[pd.Index]) -> pd.Index:
    """Times of one kind as one index, in the zone and under the name of the first."""
    zone = getattr(parts[0], "tz", None)
    parts = [part.tz_convert(zone) if zone and isinstance(part, pd.DatetimeIndex) else part for part in parts]
    return parts[0].append(parts[1:]).rename(parts[0].name)


def elapsed(times: pd.Index) -> np.ndarray:
    """Seconds from a fixed start. Missing times are NaN."""
    if isinstance(times, pd.DatetimeIndex):
        stamps = times.to_numpy(f"M8[{times.unit}]")
        return (stamps - stamps[np.argmin(np.isnat(stamps))]) / np.timedelta64(1, "s")
    return times.to_numpy(np.float64) * seconds_per_unit(times.name)


def nearest_round(seconds: float) -> float:
    return float(_ROUND_PERIODS[np.abs(np.log(_ROUND_PERIODS / seconds)).argmin()])


def usual_step(steps: np.ndarray) -> float | None:
    """The period behind these steps, which may have jitter, gaps and repeats among them."""
    forward = steps[steps > 0]
    if not len(forward):
        return None
    median = float(np.quantile(forward[:: 1 + len(forward) // 10_000], 0.5, method="lower"))
    # Jitter cancels in the mean of successive steps, and does not in their median.
    step = float(forward[forward < 1.9 * median].mean())
    if abs(step / median - 1) < 1e-6:
        return float(f"{step:.9g}")
    rounded = nearest_round(step)
    return rounded if abs(rounded / step - 1) < 0.03 else float(f"{step:.3g}")


def share_near(steps: np.ndarray, step: float, tolerance: float) -> float:
    return float(np.mean(np.abs(steps - step) <= tolerance * step)) if len(steps) else 1.0


def measure_spacing(times: pd.Index, options: Options, notes: Notes) -> tuple[float | None, np.ndarray]:
    """The period of rows that stay as they are, and the rows that start a new piece."""
    steps = np.diff(elapsed(times))
    if len(steps) and steps[0] > 0 and np.ptp(steps) <= 1e-6 * steps[0]:
        return float(f"{steps.mean():.9g}"), np.array([], int)
    is_as_given = options.sort is False and (steps < 0).any()
    if is_as_given:
        steps = np.abs(steps)
    elif len(repeats := np.flatnonzero(steps == 0)):
        notes.warnings.append(
            f"{counted(len(repeats), 'repeated timestamp')}, first at {times[repeats[0]]}; all rows are kept"
        )
    usual = usual_step(steps)
    if usual is None:
        return None, np.array([], int)
    is_gap = steps > (options.max_gap or GAP_STEPS * usual)
    is_ordinary = (steps > 0) & ~is_gap
    after_gaps = np.flatnonzero(is_gap) + 1
    if is_as_given:
        return usual, after_gaps if share_near(steps, usual, 0.25) >= 0.5 else after_gaps[:0]
    report_gaps(times, after_gaps, usual, notes)
    if (uneven := 1 - share_near(steps[is_ordinary], usual, 0.25)) > _UNEVEN_SHARE:
        notes.warnings.append(
            f"sampling is uneven: {uneven:.0%} of steps are far from the usual {format_duration(usual)}; "
            f"windows count rows, not time, unless you pass {hint('resample')}"
        )
    if 3 * len(repeats) > len(steps):  # stamps coarser than the sampling
        usual = float(f"{usual * is_ordinary.sum() / (is_ordinary.sum() + len(repeats)):.3g}") or usual
    return usual, np.flatnonzero(is_gap | (steps < 0)) + 1


def report_gaps(times: pd.Index, breaks: np.ndarray, period: float, notes: Notes) -> None:
    if len(breaks):
        lengths = np.diff(elapsed(times))[breaks - 1]
        notes.warnings.append(
            f"{counted(len(breaks), 'long gap')} in time, up to {format_duration(lengths.max(), 3)} "
            f"after {times[int(breaks[lengths.argmax()]) - 1]} where the usual step is "
            f"{format_duration(period)}; the series is split there, unless {hint('max_gap')} is longer"
        )
