"""From readings whose roles are known to a Series: ordering, resampling and the summary."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from tada_torch.io.series._durations import format_duration
from tada_torch.io.series._options import Options, as_seconds, hint
from tada_torch.io.series._readings import Recording, Track
from tada_torch.io.series._series import Series
from tada_torch.io.series._shaping.grid import Rows, align, hold_slow_channels, is_slow
from tada_torch.io.series._shaping.order import order_rows
from tada_torch.io.series._table import Notes, counted, listed, naming_errors
from tada_torch.io.series._time.spacing import measure_spacing
from tada_torch.io.series.names import in_number_order

SAME_PERIOD = 0.05  # periods that differ by no more than this share count as equal
_SAMPLE_ROWS = 300  # enough to show which channels are often empty


def finish(recording: Recording, options: Options) -> Series:
    """The series, after raising the warnings that were noted on the way."""
    notes = recording.notes
    with naming_errors(recording.name):
        rows = _final_rows(recording, options)
    roles = [recording.time_role, recording.label_role]
    if recording.left_out:
        reasons = (f"{listed(names, 3)} ({reason})" for reason, names in recording.left_out.items())
        roles.append(f"left out {', '.join(reasons)}")
    if rows.breaks:
        notes.remarks.append(f"{len(rows.breaks) + 1:,} pieces")
    channels = recording.channels
    if recording.values is not None and options.channels is None and channels != in_number_order(channels):
        notes.warnings.append(
            f"its columns are numbered out of order ({listed(channels)}), and a model without channel names "
            f"takes them as they stand; sort them, or give their order with {hint('channels')}"
        )
    names = listed(channels, 8 if len(channels) <= 8 else 2) if recording.named else "no header"
    size = f"{counted(len(rows.values), 'row')}, {counted(len(channels), 'channel')} ({names})"
    for warning in notes.warnings:
        warnings.warn(f"{recording.name}: {warning}", stacklevel=3)
    return Series(
        **vars(rows),
        channels=channels,
        named=recording.named,
        summary=f"{recording.name}: {'; '.join([size, *roles, *notes.remarks])}",
        name=recording.name,
        units=recording.units,
        options=notes.added_to(options).as_json(),
        notes=(*notes.remarks, *notes.warnings),
        source_positions=recording.positions,
        holds=notes.holds,
    )


def _final_rows(recording: Recording, options: Options) -> Rows:
    values, is_bad, labels = recording.values, recording.is_bad, recording.labels
    channels, notes = recording.channels, recording.notes
    if recording.times is None:
        if options.resample and not options.absent_ok:
            raise ValueError(f"it has no time column to resample by; name one with {hint('time_column')}")
        assert values is not None
        return Rows(values, recording.row_labels, labels)
    if values is None:
        rows = align(recording.times, recording.tracks, labels, channels, options, notes)
        assert rows.source_rows is not None
        if recording.n_clocks == 1:
            return rows
        return replace(rows, source_rows=rows.source_rows.reshape(recording.n_clocks, -1).max(axis=0))

    times, order = order_rows(recording.times, options.sort, notes)
    source_rows = None
    if order is not None:
        values, source_rows = values[order], np.argsort(order)
        labels, is_bad = (None if array is None else array[order] for array in (labels, is_bad))
    is_ordered = times.is_monotonic_increasing
    ordered = replace(recording, values=values, is_bad=is_bad)
    slow = _slow_channels(ordered, values) if options.resample is None and is_ordered else {}
    if options.resample or (slow and np.isnan(values).mean(axis=0).min() > 0.01):
        if not is_ordered:
            raise ValueError(
                f"its time goes back, so it cannot be resampled unless you pass {hint('sort', True)}"
            )
        rows = align(times, ordered.as_tracks(), labels, channels, options, notes)
        return replace(rows, source_rows=_chained(source_rows, rows.source_rows))
    if slow:
        hold_slow_channels(values, slow, times, channels, options, notes)
    is_timed = ~np.asarray(recording.times.isna())
    timed = np.flatnonzero(is_timed if order is None else is_timed[order])
    period, breaks = measure_spacing(times if len(timed) == len(times) else times[timed], options, notes)
    return Rows(values, times, labels, period, tuple(timed[breaks].tolist()), source_rows, order)


def _slow_channels(recording: Recording, values: np.ndarray) -> dict[int, Track]:
    sample = values
    if len(values) > _SAMPLE_ROWS:
        sample = values[np.random.default_rng(0).integers(len(values), size=_SAMPLE_ROWS)]
    sparse = np.flatnonzero(np.isnan(sample).mean(axis=0) > 0.2).tolist()
    tracks = {channel: recording.track(channel) for channel in sparse}
    return {channel: track for channel, track in tracks.items() if is_slow(track.rows, len(values))}


def _chained(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None or second is None:
        return second if first is None else first
    return np.where(first < 0, -1, second[first])


def to_period(series: Series, period: Any) -> Series:
    """The series at a model's sampling period, given in seconds or as a duration.

    Faster data is resampled, with a warning. A series comes back as it is if its period is within 5 %,
    or if either period is None, since there is then nothing to compare.

    Raises:
        ValueError: the series is sampled more slowly, so the readings that the model expects do not exist.
    """
    if period is None or series.period is None or series.times is None:
        return series
    seconds = as_seconds("period", period)
    if abs(series.period / seconds - 1) <= SAME_PERIOD:
        return series
    name, wanted = series.name or "series", format_duration(seconds)
    problem = f"it is sampled every {format_duration(series.period)}, and the model expects {wanted}"
    notes = Notes(warnings=[f"{problem}, so it is resampled"])
    with naming_errors(name):
        if series.period > seconds:
            raise ValueError(
                f"{problem}; export it at that rate, or fit again with "
                f"{hint('resample', format_duration(series.period))}"
            )
        if not series.times.is_monotonic_increasing:
            raise ValueError(f"{problem}, but its time goes back; to resample it, pass {hint('sort', True)}")
        options = Options.parse({**series.options, "resample": seconds})
        # What is missing here was bad or stale already, so it counts as a reading and is not held over.
        every_row = np.arange(len(series.values))
        tracks = [Track(every_row, column) for column in series.values.T]
        rows = align(series.times, tracks, series.labels, series.channels, options, notes)
    warnings.warn(f"{name}: {notes.warnings[0]}", stacklevel=2)
    rows = replace(rows, source_rows=_chained(series.source_rows, rows.source_rows))
    summary = f"{series.summary}; resampled to {counted(len(rows.values), 'row')} of {wanted}"
    phrases = (*series.notes, *notes.remarks, *notes.warnings)
    return replace(series, **vars(rows), summary=summary, options=options.as_json(), notes=phrases)
