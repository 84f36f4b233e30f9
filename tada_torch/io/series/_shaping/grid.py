"""Readings taken at different times, on one clock.

Times are whole nanoseconds here, which makes the edges of rows exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tada_torch.io.series._durations import format_duration
from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._readings import Track
from tada_torch.io.series._shaping import rule
from tada_torch.io.series._table import Notes, counted, listed
from tada_torch.io.series._time import spacing

_SECOND = 10**9
_HOLD_INTERVALS = 3
_MIN_ROWS_TO_HOLD = 10
_SLOW_SHARE = 0.7  # a channel with readings in more of the rows has only dropped some


@dataclass(frozen=True)
class Rows:
    """A series' rows in their final order. The fields are those of `Series`."""

    values: np.ndarray
    times: pd.Index | None
    labels: np.ndarray | None
    period: float | None = None
    breaks: tuple[int, ...] = ()
    source_rows: np.ndarray | None = None
    file_rows: np.ndarray | None = None


def is_slow(rows: np.ndarray, n_rows: int) -> bool:
    """Whether a channel with readings in these rows is read less often than the rows come."""
    if not len(rows) or n_rows < _MIN_ROWS_TO_HOLD or len(rows) > _SLOW_SHARE * n_rows:
        return False
    return len(rows) == 1 or bool(np.median(np.diff(rows)) >= 2)


def hold_slow_channels(
    values: np.ndarray,
    slow: dict[int, Track],
    times: pd.Index,
    channels: list[str],
    options: Options,
    notes: Notes,
) -> None:
    """Fill in place the rows between the readings of slow channels."""
    ticks = _ticks(times)
    readings = [_in_order(ticks, track)[0] for track in slow.values()]
    names = [channels[channel] for channel in slow]
    for channel, held in zip(slow, _held(readings, ticks, 0, names, options, notes), strict=True):
        values[:, channel] = np.where(np.isnan(values[:, channel]), held, values[:, channel])
    notes.remarks.append(f"{listed(names, 3)} held between readings")
    notes.warnings.append(
        f"most rows have no reading of {listed(names)}, so each reading is held until the next; "
        f"to leave those rows missing, pass {hint('resample', False)}"
    )


def align(
    times: pd.Index,
    tracks: list[Track],
    labels: np.ndarray | None,
    channels: list[str],
    options: Options,
    notes: Notes,
) -> Rows:
    """Rows at the readings' own times if they share a clock, and otherwise on an even grid."""
    ticks, is_timed = _ticks(times), ~np.asarray(times.isna())
    if not is_timed.all():
        untimed = sum(np.count_nonzero(~is_timed[track.rows] & ~np.isnan(track.values)) for track in tracks)
        if untimed:
            notes.warnings.append(f"{counted(int(untimed), 'reading')} without a time left out")
        tracks = [Track(rows[is_timed[rows]], values[is_timed[rows]]) for rows, values in tracks]
    readings, conflicts = zip(*(_in_order(ticks, track) for track in tracks), strict=True)
    _check_conflicts(conflicts, tracks, channels, options, notes)
    own_ticks = [reading.index.to_numpy() for reading in readings]
    moments = np.sort(pd.unique(np.concatenate(own_ticks)))
    if not len(moments):
        raise ValueError("none of its readings has a time")
    busiest = max(own_ticks, key=lambda own: (len(own), -np.ptp(own) if len(own) else 0))
    steps = np.diff(busiest) / _SECOND
    step = spacing.usual_step(steps)
    is_steady = step is not None and spacing.share_near(steps, step, 0.5) > 0.6
    sparse = (channel for channel, own in enumerate(own_ticks) if len(own) <= _SLOW_SHARE * len(moments))
    tracked = {c: Track(np.searchsorted(moments, own_ticks[c]), readings[c].to_numpy()) for c in sparse}
    slow = {channel: track for channel, track in tracked.items() if is_slow(track.rows, len(moments))}

    period = options.resample
    if period is None and step is not None and not _share_a_clock(moments, steps, step, bool(slow)):
        period = step if is_steady else spacing.nearest_round(float(np.median(steps)))
        notes.warnings.append(
            f"its channels are read at different times, so they are put on a grid of "
            f"{format_duration(period)}; choose another with {hint('resample')}"
        )
    if period:
        if step and is_steady and options.resample and period < 0.9 * step:
            notes.warnings.append(
                f"it is sampled every {format_duration(step)}, so rows of {format_duration(period)} "
                "repeat readings, which is not the same as faster data"
            )
        width = round(period * _SECOND)
        grid, breaks = _even_grid(moments, busiest, width, len(tracks), options)
        values = np.empty((len(grid), len(tracks)))
        for channel, held in enumerate(_held(readings, grid, width, channels, options, notes)):
            values[:, channel] = held
        new_times = _times_like(times, grid)
        notes.remarks.append(f"resampled to {format_duration(period)}, with each channel's latest reading")
        notes.grid_period = period
        spacing.report_gaps(new_times, breaks, period, notes)
    else:
        grid, width = moments, 1
        _check_size(len(grid), len(tracks), options)
        values = np.full((len(grid), len(tracks)), np.nan)
        for channel, reading in enumerate(readings):
            rows = slice(None) if len(reading) == len(grid) else np.searchsorted(grid, reading.index)
            values[rows, channel] = reading.to_numpy()
        new_times = _times_like(times, grid)
        if slow and period is None:
            hold_slow_channels(values, slow, new_times, channels, options, notes)
        period, breaks = spacing.measure_spacing(new_times, options, notes)

    source_rows = np.searchsorted(grid, ticks).clip(max=len(grid) - 1)
    delay = grid[source_rows] - ticks
    source_rows[~is_timed | (delay < 0) | (delay >= width)] = -1
    if labels is not None:
        labels = _labels_by_row(labels, source_rows, ticks, len(grid))
    return Rows(values, new_times, labels, period, tuple(breaks.tolist()), source_rows)


def _ticks(times: pd.Index) -> np.ndarray:
    if isinstance(times, pd.DatetimeIndex):
        return times.as_unit("ns").to_numpy("M8[ns]").view(np.int64)
    ticks = np.nan_to_num(times.to_numpy(np.float64)) * (spacing.seconds_per_unit(times.name) * _SECOND)
    if np.abs(ticks).max() >= 2**62:
        raise ValueError(
            f"its times, up to {times.max():g}, are too large to be seconds; write them as dates"
        )
    return ticks.round().astype(np.int64)


def _times_like(times: pd.Index, ticks: np.ndarray) -> pd.Index:
    if not isinstance(times, pd.DatetimeIndex):
        return pd.Index(ticks / (spacing.seconds_per_unit(times.name) * _SECOND), name=times.name)
    stamps = pd.DatetimeIndex(ticks.view("M8[ns]"), name=times.name)
    if times.tz is not None:
        stamps = stamps.tz_localize("UTC").tz_convert(times.tz)
    coarser = stamps.as_unit(times.unit)
    return coarser if (coarser == stamps).all() else stamps


def _in_order(ticks: np.ndarray, track: Track) -> tuple[pd.Series, int]:
    """Readings by time, the last of each time alone, and how many with another value that leaves out."""
    readings = pd.Series(track.values, ticks[track.rows])
    if not readings.index.is_monotonic_increasing:
        readings = readings.sort_index(kind="stable")
    is_replaced = np.append(np.diff(readings.index) == 0, False)[: len(readings)]
    if not is_replaced.any():
        return readings, 0
    differs = np.abs(np.diff(readings.to_numpy())) > 0
    return readings[~is_replaced], int(np.count_nonzero(is_replaced[:-1] & differs))


def _check_conflicts(
    conflicts: Sequence[int], tracks: list[Track], channels: list[str], options: Options, notes: Notes
) -> None:
    if not (count := sum(conflicts)):
        return
    names = listed([name for name, found in zip(channels, conflicts, strict=True) if found])
    problem = f"{counted(count, 'reading')} of {names} share their time with a different one"
    if 3 * count > sum(len(track.rows) for track in tracks) and not options.resample:
        raise ValueError(
            f"{problem}; if it holds several machines, name their column with {hint('by')}; "
            f"to keep the last of each time, pass {hint('resample')}"
        )
    notes.warnings.append(f"{problem}; the last is kept")


def _share_a_clock(moments: np.ndarray, steps: np.ndarray, step: float, has_slow: bool) -> bool:
    """Whether the times of all readings are those of the busiest channel, give or take dropped ones."""
    if len(moments) == len(steps) + 1 and not has_slow:
        return True
    is_regular = len(steps) > _SLOW_SHARE * len(moments) and spacing.share_near(steps, step, 0.25) > 0.7
    return is_regular and bool(np.mean(np.diff(moments) < 0.75 * step * _SECOND) < 0.01)


def _hold_limit(ticks: np.ndarray) -> int:
    """A few of a channel's longer intervals: little for a steady one, much for one that reports on change."""
    return _HOLD_INTERVALS * int(np.quantile(np.diff(ticks), 0.95, method="higher")) if len(ticks) > 1 else 0


def _held(
    readings: Sequence[pd.Series],
    grid: np.ndarray,
    width: int,
    names: list[str],
    options: Options,
    notes: Notes,
) -> list[np.ndarray]:
    """Each channel's latest reading at each time of the grid, unless it has gone stale."""
    if options.max_hold:
        limits = [min(round(options.max_hold * _SECOND), 2**62)] * len(readings)
    else:
        limits = [_hold_limit(reading.index.to_numpy()) for reading in readings]
        longest = max(*limits, _hold_limit(grid))
        limits = [limit or longest for limit in limits]
    notes.holds |= {name: limit / _SECOND for name, limit in zip(names, limits, strict=True)}
    target = pd.Index(grid)
    columns, stale = [], {}
    for name, reading, limit in zip(names, readings, limits, strict=True):
        latest = reading.index.get_indexer(target, "ffill", tolerance=rule.oldest_age(limit, width, 1))
        columns.append(np.append(reading.to_numpy(), np.nan)[latest])
        if len(reading) and (latest[np.searchsorted(grid, reading.index[0]) :] < 0).any():
            stale[name] = limit
    if stale:
        notes.warnings.append(
            f"{listed(list(stale))} fell silent, and counted as missing after "
            f"{format_duration(min(stale.values()) / _SECOND, 3)} or more; "
            f"if silence means no change, raise {hint('max_hold')}"
        )
    return columns


def _even_grid(
    moments: np.ndarray, busiest: np.ndarray, width: int, n_channels: int, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the rows, with none inside long gaps, and the rows that follow those gaps."""
    silence = options.max_hold * _SECOND if options.max_hold else _hold_limit(busiest)
    longest = rule.longest_gap(width, silence, options.max_gap and options.max_gap * _SECOND)
    edge = _quiet_phase(moments, busiest, width)
    slots = rule.slot_of(moments, width, edge)
    ends = np.flatnonzero((np.diff(moments) > longest) & (np.diff(slots) > 1))
    firsts, lasts = slots[np.append(0, ends + 1)], slots[np.append(ends, -1)]
    lengths = lasts - firsts + 1
    _check_size(int(lengths.sum()), n_channels, options)
    starts = np.cumsum(lengths) - lengths
    return (np.arange(lengths.sum()) + np.repeat(firsts - starts, lengths)) * width + edge, starts[1:]


def _quiet_phase(moments: np.ndarray, busiest: np.ndarray, width: int) -> int:
    """Where rows end within a period: on round times, unless that cuts each scan of the sensors in two."""
    if len(busiest) < 20 or spacing.share_near(np.diff(busiest), width, 0.5) < 0.6:
        return 0
    phases = np.sort((moments[:2000] - 1) % width + 1)
    pauses = np.diff(phases, append=phases[0] + width)
    widest = int(pauses.argmax())
    if pauses[widest] < width / 4 or pauses[-1] >= pauses[widest] / 2:
        return 0
    tenth = max(1, width // 10)
    return int(-(-phases[widest] // tenth) * tenth)


def _check_size(n_rows: int, n_channels: int, options: Options) -> None:
    if 8 * n_rows * n_channels > options.max_unpacked_mb * 1e6:
        raise ValueError(
            f"one clock for its channels takes {n_rows:,} rows, over the limit of "
            f"{options.max_unpacked_mb:,g} MB; pass a longer {hint('resample')}, "
            f"or raise {hint('max_unpacked_mb')}"
        )


def _labels_by_row(labels: np.ndarray, source_rows: np.ndarray, ticks: np.ndarray, n_rows: int) -> np.ndarray:
    """A row is anomalous if any of its readings is. One without a label continues the latest."""
    used = np.flatnonzero((labels >= 0) & (source_rows >= 0))
    used = used[np.lexsort((labels[used], ticks[used]))]
    by_row = pd.Series(labels[used]).groupby(source_rows[used])
    latest = by_row.last().reindex(range(n_rows)).ffill()
    return by_row.max().reindex(range(n_rows)).fillna(latest).fillna(0).to_numpy(np.int64)
