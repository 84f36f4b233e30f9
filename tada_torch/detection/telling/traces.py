"""What one channel's own trace did. Every number is measured here, on the rows that it speaks of."""

import math
from collections.abc import Sequence

import numpy as np

from tada_torch.detection.telling.changes import Change
from tada_torch.detection.telling.scene import BAND, JUST_BEFORE, Scene, median, memory, present
from tada_torch.fitting.profile import Profile
from tada_torch.recipes.rows import runs

# What stays away for more rows is a shift.
_LONGEST_SPIKE = 16
# A spike is over when no more than this share of its height is left.
_SPIKE_LEFT = 0.25
# One reading this many deviations out is no chance, however long the event.
_FAR = 5.0
# Noise strays to both sides. An excursion goes this many times as far to one.
_ONE_SIDED = 2.5
# A shift is at least this share of the event's own deviation, or the eye sees only the swings.
_SHIFT_IN_SWINGS = 0.7
# A drift is told by the furthest of so many parts, if that is this many times as far out as the median.
_DRIFT_PARTS, _FURTHER = 20, 1.3
# Noise crosses its own median at least this often. With fewer crossings, a channel went somewhere.
_LEAST_CROSSINGS = 10
# A spread must change by this factor to be told, or by the smaller one if a check has vouched for it.
_SPREAD_FACTOR, _CHECKED_SPREAD_FACTOR = 2.0, 1.2
# Silence or stillness is news where so many readings or moves were due.
_LEAST_DUE = 6
# Without a check to vouch for it, a channel is silent with less than this share of its readings.
_SILENT_SHARE = 0.2
# Sentences show a change to about this share of its size.
_PRECISION = 0.1


def checked_change(scene: Scene, channel: int, families: Sequence[str], faulty: np.ndarray) -> Change:
    """By the first family of checks that holds for most of the `faulty` rows."""
    values, trained = scene.values(channel, faulty), scene.trained
    readings, span = present(values), slice(int(faulty[0]), int(faulty[-1]) + 1)
    change = untold = scene.untold(channel, trained)
    if not len(readings) or ("silent" in families and len(readings) <= len(values) / 2):
        return _silence(scene, channel, untold, span.start)
    for family in families:
        if family == "frozen" and np.mean(readings == median(readings)) >= 1 / 2:
            change = _stillness(scene, channel, untold, median(readings))
        elif family in ("high", "low"):
            change = untold._replace(kind="stuck", during=median(readings))
        elif family == "level":
            change = _place(scene, channel, span, trained)
        elif family == "peak":  # Its rows are only the furthest, and may be the tips of a shift.
            whole = slice(min(span.start, scene.start), max(span.stop, scene.stop))
            change = _place(scene, channel, whole, trained)
        elif family in ("roughness", "swing"):
            change = _spread(scene, channel, span, trained, family == "swing", _CHECKED_SPREAD_FACTOR)
        if change.kind != "odd":
            return change
    if "frozen" in families and np.mean(np.diff(readings) != 0) < trained.activity[channel] / _SPREAD_FACTOR:
        return untold._replace(kind="seldom")
    return own_change(scene, channel)


def own_change(scene: Scene, channel: int) -> Change:
    """For a channel that no check has spoken of. It is "odd" if its trace shows nothing."""
    normal, event = scene.normal, slice(scene.start, scene.stop)
    values, untold = scene.values(channel, scene.middle), scene.untold(channel, normal)
    readings, due = present(values), normal.presence[channel] * len(values)
    if due >= _LEAST_DUE and len(readings) < _SILENT_SHARE * due:
        return _silence(scene, channel, untold, scene.middle.start)
    if not len(readings):
        return untold
    is_lively = normal.activity[channel] * len(values) >= _LEAST_DUE
    if is_lively and readings.min() == readings.max() and untold.low <= readings[0] <= untold.high:
        return _stillness(scene, channel, untold, float(readings[0]))
    offsets, deviation = (
        present(scene.values(channel, event)) - normal.mean[channel],
        normal.deviation[channel],
    )
    back, out = sorted([-offsets.min(), offsets.max()])
    is_excursion = out > max(BAND * deviation, _ONE_SIDED * back)
    if is_excursion or _is_shift(readings, normal.mean[channel], normal, channel):
        return _place(scene, channel, event, normal)
    spread = _spread(scene, channel, scene.middle, normal, False, _SPREAD_FACTOR) if is_lively else untold
    return (
        _place(scene, channel, event, normal) if spread.kind == "odd" and out > _FAR * deviation else spread
    )


def _silence(scene: Scene, channel: int, untold: Change, first: int) -> Change:
    earlier = np.append(scene.before[:, channel], scene.values(channel, slice(scene.start, first + 1)))
    return untold._replace(kind="missing", is_usual=not len(present(earlier)))


def _stillness(scene: Scene, channel: int, untold: Change, value: float) -> Change:
    """What stood there already has not frozen now."""
    was = present(scene.lead_up(channel))
    has_rested = len(was) == JUST_BEFORE and (was == value).all()
    return untold._replace(kind="stuck" if has_rested else "frozen", before=median(was), during=value)


def _is_shift(readings: np.ndarray, origin: float, normal: Profile, channel: int) -> bool:
    """Many independent readings show a small shift. A smooth channel has few, and must leave its band."""
    kept = memory(normal)[channel]
    independent = max(1, min(len(readings), int(normal.n_rows)) * (1 - kept) / (1 + kept))
    chance = min(BAND, _FAR / math.sqrt(independent)) * normal.deviation[channel]
    return bool(abs(median(readings) - origin) > np.fmax(chance, _SHIFT_IN_SWINGS * readings.std()))


def _place(scene: Scene, channel: int, span: slice, normal: Profile) -> Change:
    """A shift, or a spike if the channel soon came back."""
    readings, untold = present(scene.values(channel, span)), scene.untold(channel, normal)
    was, mean = median(scene.lead_up(channel)), float(normal.mean[channel])
    peak = int(np.abs(readings - mean).argmax())
    # A small shift may be older than its event, and its highest reading is no spike for that.
    is_lasting = len(readings) > _LONGEST_SPIKE and _is_shift(readings, mean, normal, channel)
    origin = was if not is_lasting and _accounts_for(was, readings[peak], mean) else mean
    # The rows after the event tell a spike from a shift that the detector has got used to.
    later = present(scene.values(channel, slice(span.stop, span.stop + 2 * _LONGEST_SPIKE)))
    heights = (np.append(readings, later) - origin) / (readings[peak] - origin)
    if not np.isfinite(heights).all():
        return untold
    first, stop = next(run for run in runs(heights > 1 / 2) if run[1] > peak)
    is_over = abs(median(heights[peak + 1 :][: 2 * _LONGEST_SPIKE])) < _SPIKE_LEFT
    is_shift = _is_shift(readings, origin, normal, channel)
    if is_over and stop - first <= _LONGEST_SPIKE and not (is_shift and len(readings) > _LONGEST_SPIKE):
        kind, value = "spike", float(readings[peak])
    else:
        kind, value = "level", _reached(readings if is_shift else readings[first:stop], origin)
    usual = float(scene.trained.mean[channel])
    change = _compared(untold._replace(kind=kind, during=value), was, mean, usual)
    at_first = median(readings[:JUST_BEFORE]) if math.isnan(was) else was
    is_already = change.kind == "level" and abs(value - at_first) < _SPIKE_LEFT * abs(value - usual)
    if not (change.is_usual and is_already):
        return change
    # An old shift is no news beside a greater one that is under way.
    is_further = np.abs(readings - value) > max(abs(value - usual), _FAR * float(normal.deviation[channel]))
    if is_further[-1] and not math.isnan(was):
        latest = readings[runs(is_further)[-1, 0] :]
        return untold._replace(kind="level", before=was, during=_middle_reading(latest, was))
    return change._replace(kind="off")


def _reached(readings: np.ndarray, origin: float) -> float:
    """Where a shift stayed, or how far a drift went."""
    count = max(1, min(_DRIFT_PARTS, len(readings) // JUST_BEFORE))
    typical = _middle_reading(readings, origin)
    parts = np.array([_middle_reading(part, origin) for part in np.array_split(readings, count)])
    furthest = float(parts[np.argmax((parts - origin) * np.sign(typical - origin))])
    is_further = abs(furthest - origin) > _FURTHER * abs(typical - origin) + _step(readings)
    return furthest if is_further else typical


def _middle_reading(readings: np.ndarray, origin: float) -> float:
    """A median that was really read: of two middle ones, that further from the `origin`."""
    middles = np.sort(readings)[[(len(readings) - 1) // 2, len(readings) // 2]]
    return float(middles[np.abs(middles - origin).argmax()])


def _spread(scene: Scene, channel: int, span: slice, normal: Profile, is_swing: bool, least: float) -> Change:
    """A change by the factor `least` in the deviation, or else in the step from row to row."""
    values, untold = scene.values(channel, span), scene.untold(channel, normal)
    measure = _deviation if is_swing else _step
    now, was = measure(values), measure(scene.lead_up(channel, max(JUST_BEFORE, len(values))))
    reference, usual = (
        float((profile.deviation if is_swing else profile.step)[channel])
        for profile in (normal, scene.trained)
    )
    if not (now > least * reference or least * now < reference):
        return untold
    if now > reference and np.count_nonzero(np.diff(present(values) > median(values))) < _LEAST_CROSSINGS:
        return _place(scene, channel, span, normal)
    kind = (("quiet", "noisy"), ("narrow", "wide"))[is_swing][now > reference]
    change = _compared(untold._replace(kind=kind, during=now), was, reference, usual)
    smaller, greater = sorted([change.before, change.during])
    return change if greater > (1 + _PRECISION) * smaller else untold


def _compared(change: Change, was: float, reference: float, usual: float) -> Change:
    """A change stands out against some `reference`. It is told against a number that is true of the data.

    That is what the channel `was` just before, or else the training data's, if either shows the change.
    """
    if _accounts_for(was, change.during, reference):
        # Where they agree, the longer stretch gives the steadier number.
        agrees = abs(was - reference) < _PRECISION / 2 * min(abs(change.during - was), abs(was))
        return change._replace(before=reference if agrees else was)
    if _accounts_for(usual, change.during, reference):
        return change._replace(before=usual, is_usual=True)
    return change._replace(kind="odd")


def _accounts_for(origin: float, value: float, reference: float) -> bool:
    """Whether the way from `origin` to `value` is at least half of that from `reference`."""
    return bool(value != reference and 1 / 2 < (value - origin) / (value - reference) < math.inf)


def _step(values: np.ndarray) -> float:
    steps = present(np.diff(values))
    return float(np.sqrt(np.mean(steps**2))) if len(steps) else math.nan


def _deviation(values: np.ndarray) -> float:
    readings = present(values)
    return float((readings - readings[0]).std()) if len(readings) > 1 else math.nan
