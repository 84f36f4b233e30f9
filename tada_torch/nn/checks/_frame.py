"""How each channel's readings are taken: their centre, their span, and what is clipped."""

import numpy as np

from tada_torch.nn.checks import statistics as st
from tada_torch.nn.views.sums import column_quantiles

# Readings this many spans outside their range are clipped for means, and left out of spreads.
MEAN_CLIP, SPREAD_CLIP = 1.5, 0.5
# Gaussian readings span about this many deviations.
DEVIATIONS_IN_SPAN = 7.0
# The span of a constant: this share of its value, or this much if that is 0.
_CONSTANT_SHARE, _ZERO_SPAN = 1e-3, 0.4
# Changes under this share of the span mean nothing.
_RESOLUTION = 1e-3
# A channel has two states if under this share of its readings lie in the middle third of its range.
_MOST_BETWEEN = 0.1
# Fewer rows are too few to tell a spike by, and more than this many make a median no better.
_LEAST_ROWS, _SAMPLED = 16, 2048


def frame_of(rows: np.ndarray) -> np.ndarray:
    centre = np.nan_to_num(centre_and_deviation(rows)[0])
    low, high = (np.nan_to_num(end - centre) for end in _range_without_spikes(rows))
    # Rounding to float32 is no move, but a change in the sixth digit is.
    span = np.where(high - low > 1e-13 * np.abs(centre), high - low, constant_span(centre))
    frame = np.empty((8, rows.shape[1]))
    frame[st.CENTRE], frame[st.DIVIDE], frame[st.RESOLUTION] = centre, (low + high) / 2, _RESOLUTION * span
    frame[st.FLOOR], frame[st.CEILING] = low - MEAN_CLIP * span, high + MEAN_CLIP * span
    frame[st.SPREAD_FLOOR], frame[st.SPREAD_CEILING] = low - SPREAD_CLIP * span, high + SPREAD_CLIP * span
    frame[st.RATE] = 1 - np.isnan(rows).mean(0)
    return frame


def span_of(frame: np.ndarray) -> np.ndarray:
    return frame[st.RESOLUTION] / _RESOLUTION


def constant_span(centre: np.ndarray) -> np.ndarray:
    return np.where(centre == 0, _ZERO_SPAN, _CONSTANT_SHARE * np.abs(centre))


def centre_and_deviation(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median, and its median absolute deviation as a Gaussian's standard deviation."""
    sample = np.asarray(values[:: max(1, len(values) // _SAMPLED) | 1], dtype=np.float64)
    (centre,) = column_quantiles(sample, [0.5])
    middle, outer = column_quantiles(np.abs(sample - centre), [0.5, 0.9])
    # A coarse sensor sits on one value most of the time, and shows its noise only further out.
    return centre, np.where(middle > 0, 1.4826 * middle, outer / 1.645)


def has_two_states(centred: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Readings seldom lie near the divide, and both sides of it hold more of them."""
    offsets = (centred - frame[st.DIVIDE]) / span_of(frame)
    below, between, above = (
        (offsets < -1 / 6).sum(0),
        (np.abs(offsets) <= 1 / 6).sum(0),
        (offsets > 1 / 6).sum(0),
    )
    return (between < _MOST_BETWEEN * (below + above)) & (between < np.minimum(below, above) / 2)


def _range_without_spikes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of the readings, but at most a span beyond the range that three in a row have reached."""
    rows = np.asarray(rows, dtype=np.float64)
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    if len(rows) < _LEAST_ROWS:
        return low, high
    held_low = np.fmin.reduce(np.fmax(np.fmax(rows[:-2], rows[1:-1]), rows[2:]))
    held_high = np.fmax.reduce(np.fmin(np.fmin(rows[:-2], rows[1:-1]), rows[2:]))
    span = np.where(held_high > held_low, held_high - held_low, np.inf)
    return np.fmax(low, held_low - span), np.fmin(high, held_high + span)
