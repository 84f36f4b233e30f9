"""Where format 4 took the fault behind a check to begin and end."""

import numpy as np

from tada_torch.nn.checks import PlainChecks
from tada_torch.nn.checks import statistics as st
from tada_torch.nn.checks.statistics import STATISTICS

# A fault upsets several statistics of its channel. The first of these families that fired tells it best.
_FAMILIES = ("silent", "frozen", "high", "low", "level", "roughness", "swing", "peak")
# A Gaussian's mean distance from its middle, in deviations.
_MEAN_DISTANCE = 0.8


def telling_families(fired: dict[int, list[int]], stride: int) -> list[str]:
    """Those that fired, the best first, without any that only looks back on an earlier one's fault."""
    chosen: dict[str, tuple[int, int]] = {}
    for family in _FAMILIES:
        own = [rows for index, rows in fired.items() if STATISTICS[index].family == family]
        # The rows that the fault must reach, for it to have fired when it did.
        needed = [(first, last - age) for first, age, last in own]
        is_echo = (
            any(start <= first and last <= end + stride for start, end in chosen.values())
            for first, last in needed
        )
        if own and (family == "peak" or not all(is_echo)):
            chosen[family] = min(first - age for first, age, _ in own), max(last for _, _, last in own)
    return list(chosen)


@np.errstate(over="ignore", invalid="ignore")  # A limit may be infinite.
def faulty_spans(
    values: np.ndarray, fired: dict[int, list[int]], checks: PlainChecks, channel: int, stride: int
) -> list[tuple[int, int]]:
    """First and last rows in one channel's `values`. `fired` is that channel's part of `Event.fired`."""
    frame, limits = checks.frame[:, channel].cpu().numpy(), checks.limits[:, :, channel].cpu().numpy()
    families = telling_families(fired, stride)
    spans = []
    for index, (first, age, last) in fired.items():
        family = STATISTICS[index].family
        if family not in families:
            continue
        start, stop = max(0, first - age - 2 * stride), min(len(values), last + stride)
        centred = checks.unwrapped_channel(values[start:stop], channel) - frame[st.CENTRE]
        if family == "peak":
            low, high, below, above = limits[:, index]
            far = start + np.flatnonzero((centred > high + above) | (centred < low - below))
            spans += [(row, row) for row in far.tolist()]
        elif STATISTICS[index].rows:
            lead, tail = _best_segment(_excess(centred, index, first - start, last - start, frame, limits))
            spans.append((start + lead, start + tail))
            if first <= last - age:  # Every mean in between fired, so the fault never stopped for long.
                spans.append((min(start + lead, first), max(start + tail, last - age)))
        else:
            spans.append(_run(centred, index, first - age + 1 - start, last - start, frame, limits, start))
    return spans


def _run(
    centred: np.ndarray, index: int, first: int, last: int, frame: np.ndarray, limits: np.ndarray, start: int
) -> tuple[int, int]:
    """The run goes on for some rows after the last step that saw it."""
    missing = np.isnan(centred)
    if index == st.SILENT:
        ended = ~missing
    else:
        latest = centred[: last + 1][~missing[: last + 1]][-1:]
        state = centred if index == st.FROZEN else centred > frame[st.DIVIDE]
        ended = ~missing & ~np.isin(state, latest if index == st.FROZEN else [index == st.HIGH])
    later = np.flatnonzero(ended[last:])
    # A channel with two states may stay in one for as long as it ever did.
    grace = int(np.exp(limits[1, index])) if index in (st.HIGH, st.LOW) else 0
    return start + max(0, first) + grace, start + (
        last + int(later[0]) - 1 if len(later) else len(centred) - 1
    )


def _excess(
    centred: np.ndarray, index: int, first: int, last: int, frame: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """For each row, what it adds to the statistic beyond the usual, signed so that the fault is positive."""
    family, length = STATISTICS[index]
    low, high = limits[:2, index]
    if family == "level":
        terms, usual = centred.clip(frame[st.FLOOR], frame[st.CEILING]), (low + high) / 2
    else:
        clipped, usual = (
            centred.clip(frame[st.SPREAD_FLOOR], frame[st.SPREAD_CEILING]),
            np.exp((low + high) / 2),
        )
        if family == "roughness":
            terms = np.abs(np.diff(clipped, prepend=np.nan))
        else:
            middle = np.nanmedian(clipped[max(0, first - length + 1) : last + 1])
            terms = np.abs(clipped - middle) / _MEAN_DISTANCE
    excess = np.nan_to_num(terms - usual)
    return excess if excess[max(0, first - length + 1) : first + 1].sum() > 0 else -excess


def _best_segment(excess: np.ndarray) -> tuple[int, int]:
    """The stretch whose mean best stands out from 0: the likeliest shift (Page, 1954; Hinkley, 1970)."""
    first, last = 0, len(excess) - 1
    for _ in range(4):
        sums = np.append(0, np.cumsum(excess - max(excess[first : last + 1].mean(), 0) / 2))
        stop = max(1, int(np.argmax(sums - np.minimum.accumulate(sums))))
        first, last = int(np.argmin(sums[:stop])), stop - 1
    return first, last
