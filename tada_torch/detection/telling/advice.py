"""What a scored series comes to, and what to try when the result is no use as it stands."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score

from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.changes import called, sentence
from tada_torch.detection.telling.whole import drifts, largest_burst, repeats
from tada_torch.io.series import format_duration

# An event this many times as far above the usual score as the threshold is hardly chance.
CLEAR_STRENGTH = 2.0
# With more than this share of the rows in alarm, and this many times `alpha`, chance is no explanation.
_MANY_ALARMS, _TIMES_ALPHA = 0.1, 5.0
_MOST_NAMED = 4
# A check needs about this many rows at a stretch to find a run.
_LEAST_PIECE = 32
_STRENGTHS_OFFERED = (1, 2, 3, 5, 10)
_WEEK_SECONDS = 7 * 24 * 3600


def has_many_alarms(found: Findings) -> bool:
    return alarm_share(found) > max(_MANY_ALARMS, _TIMES_ALPHA * found.model.calibration.alpha)


def alarm_share(found: Findings) -> float:
    """Of the rows that were judged."""
    judged = _judged(found)
    return float(found.alarms[judged].mean()) if judged.any() else 0.0


def _judged(found: Findings) -> np.ndarray:
    scored, is_off = ~np.isnan(found.scores), found.table.is_off
    return scored if is_off is None else scored & ~is_off


def verdict(found: Findings) -> str:
    events = found.events
    clear = events[events["strength"] >= CLEAR_STRENGTH]
    if not found.table.pieces:
        return "The machine was off throughout, so nothing was judged."
    if not len(events) and len(found.all_events):
        return f"No event is announced: {len(found.all_events)} did not meet the least strength or duration."
    if not len(clear) and not has_many_alarms(found) and (seen := _seen_without_events(found)):
        return f"No event stands out, but {seen}."
    if not len(events):
        return "Nothing unusual was found" + (" in what could be checked." if unchecked(found) else ".")
    if len(clear):
        count = "One event stands out" if len(clear) == 1 else f"{len(clear)} events stand out. The strongest"
        return f"{count}, {_told(found, clear.nsmallest(1, 'rank').iloc[0])}"
    if has_many_alarms(found):
        longest = events.iloc[int((events["end_row"] - events["start_row"]).argmax())]
        unusual = f"{alarm_share(found):.0%} of the rows are unusual, though none by much."
        return f"{unusual} The longest event, {_told(found, longest)}"
    are = "event is" if len(events) == 1 else "events are"
    return f"Nothing stands out. {len(events)} weak {are} near the threshold, as some will be by chance."


def unchecked(found: Findings) -> list[str]:
    """The rows and channels about which the result says nothing."""
    gaps, profile, names = [], found.model.profile, np.array(found.model.scorer.channels)
    if count := int(np.isnan(found.scores).sum()):
        cause = "gaps in time" if found.table.is_off is None else "stops or gaps in time"
        gaps.append(f"{count:,} rows between {cause}, which are too few at a stretch")
    gaps += _missing_time(found)
    if muted := found.model.schema.muted:
        gaps.append(f"{', '.join(map(called, muted))}, by --ignore")
    if profile is not None and (empty := list(names[profile.presence == 0])):
        more = f" and {len(empty) - _MOST_NAMED} more" if len(empty) > _MOST_NAMED else ""
        gaps.append(f"{', '.join(empty[:_MOST_NAMED])}{more}, with no readings to learn from")
    lengths = np.diff(found.table.pieces).ravel()
    if found.model.recipe.is_latched and lengths[lengths < _LEAST_PIECE].sum() > lengths.sum() / 2:
        gaps.append(
            "frozen and silent sensors, since most stretches between gaps in time are too short to tell"
        )
    return gaps


def _missing_time(found: Findings) -> list[str]:
    source, times = found.table.source, found.table.times
    if source is None or times is None or not source.breaks:
        return []
    rows = np.array(source.breaks)
    lengths = times[rows] - times[rows - 1]
    total, longest = lengths.to_series().sum(), rows[lengths.argmax()]
    lasted = f" of {format_duration(total.total_seconds(), 3)}" if isinstance(total, pd.Timedelta) else ""
    share, span = total / (times[-1] - times[0]), f"from {times[longest - 1]} to {times[longest]}"
    part = f"{share:.0%} of the time" if round(share, 2) else "under 1% of the time"
    if len(rows) == 1:
        return [f"a gap{lasted} {span} ({part})"]
    return [f"{len(rows):,} gaps{lasted} in all ({part}), the longest {span}"]


def _seen_without_events(found: Findings) -> str:
    units = {} if found.table.source is None else found.table.source.units
    if drifting := drifts(found):
        return f"over the whole series {sentence(drifting, units)}"
    if burst := largest_burst(found):
        row, change = burst
        when = f"row {row}" if found.table.times is None else found.table.times[row]
        return f"at {when} {sentence([change], units)}"
    return ""


def _told(found: Findings, event: Any) -> str:
    rows = "rows " if found.table.times is None else ""
    return f"{rows}{event['start']} to {event['end']}: {event['sentence']}."


def facts(found: Findings) -> list[str]:
    count, scored = len(found.bare_events), _judged(found)
    lines = [
        f"{count} event{'' if count == 1 else 's'}; {alarm_share(found):.1%} of rows are above the "
        f"threshold {found.threshold:.4g} (false alarm rate {found.model.calibration.alpha:g})."
    ]
    if count and (held_back := len(found.all_events) - count):
        lines.append(f"Not announced: {held_back} more, under the least strength or duration.")
    if len(found.all_events):
        lines.append(_rates(found))
    if found.table.is_off is not None:
        off = found.table.is_off
        lines.append(f"The machine was off in {off.sum():,} of {len(off):,} rows, which are left out.")
    if gaps := unchecked(found):
        lines.append(f"Not checked: {'; '.join(gaps)}.")
    if found.table.labels is None:
        return lines
    labels, scores = found.table.labels[scored], found.scores[scored]
    if labels.all() or not labels.any():
        return [*lines, "The labels are all the same, so there is no ROC AUC or average precision."]
    return [
        *lines,
        f"Against the labels: ROC AUC {roc_auc_score(labels, scores):.3f}, average precision "
        f"{average_precision_score(labels, scores):.3f} (chance: 0.5, {labels.mean():.3f}).",
    ]


def _rates(found: Findings) -> str:
    """What a user needs to choose a strength. Gaps in time do not count, and the least duration holds."""
    period = found.table.period
    unit, rows = ("in 10,000 rows", 10_000) if period is None else ("a week", _WEEK_SECONDS / period)
    rates: list[str] = []
    for strength in _STRENGTHS_OFFERED:
        rate = len(found.admitted(found.policy._replace(min_strength=strength))) * rows / len(found.scores)
        count = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
        rates.append(f"{count} with {'' if rates else '--min-strength '}{strength}")
    return f"Events {unit}: {'; '.join(rates)}."


def next_steps(found: Findings, is_training_data: bool, contamination: float, adapts: bool) -> list[str]:
    """The likely cause of too few or too many alarms, and the flag to try."""
    contamination = found.model.recipe.tolerated_share(contamination)
    if not found.table.pieces:
        return ["If the machine did run, check the condition given with --running."]
    if not len(found.events) and len(found.all_events):
        return ["To see those events, lower --min-strength or --min-duration."]
    steps, labels, share = [], found.table.labels, alarm_share(found)
    if labels is not None and found.table.is_off is not None:
        labels = labels[~found.table.is_off]
    clear = found.events[found.events["strength"] >= CLEAR_STRENGTH]
    is_quiet = not len(clear) and not has_many_alarms(found)
    if is_training_data and labels is not None and labels.mean() > contamination:
        steps.append(
            f"The labels mark {labels.mean():.0%} of the rows, more than the {contamination:.0%} that a fit "
            "allows for, so faults may have been learned as normal. Give normal data with --train."
        )
    elif is_quiet and is_training_data:
        steps.append(
            "The file was compared with itself, so a fault that fills much of it, or keeps coming back, "
            "counts as normal. If you expected one, give normal data with --train, or try --alpha 0.05."
        )
    elif is_quiet:
        steps.append(
            "If you expected an event, the training data may hold the same fault, or it may be slower than "
            "the window. Try --alpha 0.05 or a longer --window."
        )
    lasting = found.events[found.events["kind"] == "lasting change"]
    if len(lasting) and not adapts and not is_quiet:
        names = list(dict.fromkeys(name for channels in lasting["channels"] for name in channels))
        what = ", ".join(map(called, names[:_MOST_NAMED])) or "Something"
        steps.append(
            f"{what} changed for a long time. Try --adapt if that was meant, as after a repair or a new set "
            "point, or add such rows to --train."
        )
    elif share > 0.5 and not adapts:
        steps.append(
            "Most rows alarm, so this data differs from the training data throughout: by drift, another "
            "operating mode or other units. Try --adapt, or add such normal data to --train."
        )
    elif share > 0.5:
        steps.append("Most rows alarm although the detector adapts. Try a shorter memory, as in --adapt 500.")
    if not steps:
        top = found.events.nsmallest(1, "rank").iloc[0]
        what = ", ".join(map(called, top["channels"][:_MOST_NAMED])) or "the logger"
        when = f"row {top['start']}" if found.table.times is None else top["start"]
        steps.append(f"Start with {what}: check what happened there at {when}.")
    return _resampling(found) + steps


def _resampling(found: Findings) -> list[str]:
    count, period = repeats(found), found.table.period
    if count == 1:
        return []
    remedy = f"Try --resample {format_duration(count * period)}" if period else f"Keep one row in {count}"
    return [f"Every channel repeats each reading for {count} rows, so a window holds few readings. {remedy}."]
