"""Checks on the finished matrix of values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tada_torch.io.series._options import hint
from tada_torch.io.series._table import Notes, counted, listed
from tada_torch.io.series._time.spacing import elapsed
from tada_torch.io.series.names import mentions_time

_BLOCK_CELLS = 1 << 17
_MIN_ROWS_FOR_A_CLOCK = 20
_SENTINELS = (-999.0, -999.25, -9999.0, -99999.0, -999999.0)


def clean_values(values: np.ndarray, channels: Sequence[str], notes: Notes) -> None:
    """Turn infinities into NaN in place and point out suspect channels, a block of rows at a time."""
    n_infinite = np.zeros(len(channels), dtype=np.int64)
    lowest = np.full(len(channels), np.nan)
    rows = max(1, _BLOCK_CELLS // len(channels))
    for start in range(0, len(values), rows):
        block = values[start : start + rows]
        if block.min() > max(_SENTINELS) and block.max() < np.inf:  # nothing to find, and no NaN
            lowest = np.fmin(lowest, block[0])
            continue
        if (infinite := np.isinf(block)).any():
            block[infinite] = np.nan
            n_infinite += infinite.sum(axis=0)
        lowest = np.fmin(lowest, np.fmin.reduce(block, axis=0))

    _report(lowest, n_infinite, channels, notes)


def clean_tracks(tracks: Sequence[np.ndarray], channels: Sequence[str], notes: Notes) -> None:
    """The same for channels of different lengths."""
    n_infinite = np.array([np.count_nonzero(np.isinf(values)) for values in tracks])
    for channel in np.flatnonzero(n_infinite).tolist():
        tracks[channel][np.isinf(tracks[channel])] = np.nan
    _report(np.array([np.fmin.reduce(values) for values in tracks]), n_infinite, channels, notes)


def _report(lowest: np.ndarray, n_infinite: np.ndarray, channels: Sequence[str], notes: Notes) -> None:
    def named(mask: np.ndarray) -> str:
        return listed([name for name, is_marked in zip(channels, mask, strict=True) if is_marked])

    if np.isnan(lowest).all():
        raise ValueError("all its values are missing")
    if n_infinite.any():
        count = counted(int(n_infinite.sum()), "infinite value")
        notes.warnings.append(f"{count} in {named(n_infinite)} read as missing")
    if np.isnan(lowest).any():
        notes.warnings.append(f"no values in {named(np.isnan(lowest))}; kept, as missing throughout")
    for sentinel in _SENTINELS:
        if (lowest == sentinel).any():
            notes.warnings.append(
                f"{sentinel:g} in {named(lowest == sentinel)} is read as a number; "
                f"if it marks missing values, pass {hint('missing', f'{sentinel:g}')}"
            )


def find_clocks(values: np.ndarray, times: pd.Index, channels: Sequence[str]) -> np.ndarray:
    """Which channels rise in step with time. A meter that counts up follows it far less closely."""
    rows = np.unique(np.linspace(0, len(values) - 1, 64).astype(int))
    clock = elapsed(times[rows])
    if len(rows) < _MIN_ROWS_FOR_A_CLOCK or not np.ptp(clock) > 0:
        return np.zeros(len(channels), bool)
    first, last = clock.argmin(), clock.argmax()
    sample = values[rows] - values[rows[first]]
    error = np.abs(sample - np.outer((clock - clock[first]) / np.ptp(clock), sample[last])).max(axis=0)
    step = sample[last] / len(values)
    is_close = error < step
    # Rounding is forgiven only where the name speaks of time.
    for channel in np.flatnonzero(is_close & (error > 1e-3 * step)).tolist():
        is_close[channel] = mentions_time(channels[channel])
    return is_close


def check_orientation(values: np.ndarray, has_row_names: bool = False) -> None:
    """Refuse a headerless matrix that seems to hold a channel in each row."""
    n_rows, n_columns = values.shape
    if n_columns <= max(n_rows, 10):
        return
    is_far_wider = n_columns >= 2 * n_rows and (n_columns >= 50 or has_row_names)
    if is_far_wider or _is_smoother_across(values[:200, :200].astype(np.float64)):
        raise ValueError(
            f"it looks transposed, with {counted(n_rows, 'row')} and {n_columns:,} columns; pass "
            f"{hint('transpose', True)} if each row is a channel, or {hint('transpose', False)} if not"
        )


def _is_smoother_across(corner: np.ndarray) -> bool:
    """Successive samples of one sensor are closer than the readings of different sensors."""
    corner = np.where(np.isfinite(corner), corner, np.nan)
    down, across = (np.abs(np.diff(corner, axis=axis)) for axis in (0, 1))
    down, across = down[~np.isnan(down)], across[~np.isnan(across)]
    return bool(len(down) and len(across) and 3 * np.median(across) < np.median(down))
