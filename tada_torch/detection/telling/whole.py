"""What a whole series shows that makes no event, since a detector takes it for normal."""

import math

import numpy as np

from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.changes import Change
from tada_torch.detection.telling.scene import input_channels, present
from tada_torch.nn.checks.runs import moves
from tada_torch.nn.views.counters import find_counters
from tada_torch.nn.views.sums import column_quantiles

# A drift goes this many times the range of one of so many parts, and this share of its way is one way.
_DRIFT_SPANS, _DRIFT_PARTS, _DIRECT = 3.0, 16, 0.8
# A part's range leaves out this share at each end, and needs so many rows.
_PART_TAIL, _LEAST_PART = 0.02, 32
# A burst goes this many times the range of the rows that are left without this share at each end.
_BURST_SPANS, _BURST_TAIL = 10.0, 0.1
# Rows repeat in step if this share of at least so many changes come evenly.
_EVEN_SHARE, _LEAST_CHANGES = 0.8, 16
# Enough rows to show a range or a rhythm.
_SAMPLE_ROWS = 4096


@np.errstate(all="ignore")
def drifts(found: Findings) -> list[Change]:
    """The channels that end far from where they began. Compared with itself, a file takes that for normal."""
    rows, scorer = _running_rows(found), found.model.scorer
    if len(rows) < _DRIFT_PARTS * _LEAST_PART or not found.model.recipe.is_latched:
        return []
    shares = [0.5, _PART_TAIL, 1 - _PART_TAIL]
    parts = [column_quantiles(_values(found, part), shares) for part in np.array_split(rows, _DRIFT_PARTS)]
    middles, lows, highs = np.array(parts).transpose(1, 0, 2)
    # A cycle leaves its ends apart too, but it turns back on the way.
    moved, travelled = np.abs(middles[-1] - middles[0]), np.abs(np.diff(middles, axis=0)).sum(0)
    is_far = (moved > _DRIFT_SPANS * np.median(highs - lows, axis=0)) & (moved > _DIRECT * travelled)
    return [
        Change("level", scorer.channels[channel], middles[0, channel], middles[-1, channel])
        for channel in np.flatnonzero(is_far).tolist()
        if not _is_free(found, rows, channel)
    ]


@np.errstate(all="ignore")
def largest_burst(found: Findings) -> tuple[int, Change] | None:
    """Its row, and a "spike" from the channel's median. Bursts that keep coming back make no event."""
    rows = _running_rows(found)
    if not len(rows):
        return None
    sample = _values(found, rows[:: math.ceil(len(rows) / _SAMPLE_ROWS)])
    middles, lows, highs = column_quantiles(sample, [0.5, _BURST_TAIL, 1 - _BURST_TAIL])
    spans = highs - lows
    for channel in np.flatnonzero(spans == 0):
        # One that mostly rests goes by its finest step, so that a flag has no bursts.
        spans[channel] = np.diff(np.unique(present(sample[:, channel]))).min(initial=math.inf)
    heights, peaks = np.zeros(len(spans)), np.zeros(len(spans), dtype=int)
    for start in range(0, len(rows), _SAMPLE_ROWS):
        part = rows[start : start + _SAMPLE_ROWS]
        away = np.nan_to_num(np.abs(_values(found, part) - middles) / spans)
        peaks = np.where(away.max(0) > heights, part[away.argmax(0)], peaks)
        heights = np.maximum(heights, away.max(0))
    for channel in np.argsort(-heights, kind="stable").tolist():
        if heights[channel] > _BURST_SPANS and not _is_free(found, rows, channel):
            row, name = int(peaks[channel]), found.model.scorer.channels[channel]
            value = float(found.table.values[row, channel])
            return row, Change("spike", name, float(middles[channel]), value, is_usual=True)
    return None


def repeats(found: Findings) -> int:
    """For how many rows all channels hold each reading, as when a logger outruns its source. Mostly 1."""
    start, stop = max(found.table.pieces, key=lambda piece: piece[1] - piece[0], default=(0, 0))
    if stop - start <= _LEAST_CHANGES:
        return 1
    held = np.diff(np.flatnonzero(moves(found.table.values[start:stop][:_SAMPLE_ROWS])))
    if len(held) < _LEAST_CHANGES:
        return 1
    typical = round(np.median(held))
    # Two clocks need not divide evenly.
    return typical if np.mean((np.abs(held - typical) <= 1) & (held > 1)) >= _EVEN_SHARE else 1


def _running_rows(found: Findings) -> np.ndarray:
    is_off = found.table.is_off
    return np.arange(len(found.table.values)) if is_off is None else np.flatnonzero(~is_off)


def _values(found: Findings, rows: np.ndarray) -> np.ndarray:
    return found.model.scorer.inputs(found.table.values[rows]).astype(float)


def _is_free(found: Findings, rows: np.ndarray, channel: int) -> bool:
    """Inputs and counters go where they like."""
    if channel in input_channels(found.model):
        return True
    return bool(find_counters(found.table.values[rows, channel].astype(float)[:, None])[0])
