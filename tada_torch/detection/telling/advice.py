"""What a scored series comes to, and what to try when the result is no use as it stands."""

from typing import Any

import numpy as np
from sklearn.metrics import average_precision_score, roc_auc_score

from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.changes import Change, called, sentence
from tada_torch.nn.views.sums import column_quantiles

# An event this many times as far above the usual score as the threshold is hardly chance.
CLEAR_STRENGTH = 2.0
# With more than this share of the rows in alarm, and this many times `alpha`, chance is no explanation.
_MANY_ALARMS, _TIMES_ALPHA = 0.1, 5.0
_MOST_NAMED = 4
# A check needs about this many rows at a stretch to find a run.
_LEAST_PIECE = 32
# A drift goes this many times the range of one of so many parts, and this share of its way is one way.
_DRIFT_SPANS, _DRIFT_PARTS, _DIRECT = 3.0, 16, 0.8


def has_many_alarms(found: Findings) -> bool:
    return alarm_share(found) > max(_MANY_ALARMS, _TIMES_ALPHA * found.model.calibration.alpha)


def alarm_share(found: Findings) -> float:
    return float(found.alarms[~np.isnan(found.scores)].mean())


def verdict(found: Findings) -> str:
    events = found.events
    clear = events[events["strength"] >= CLEAR_STRENGTH]
    if not len(clear) and not has_many_alarms(found) and (drifts := _drifts(found)):
        units = {} if found.table.source is None else found.table.source.units
        return f"No event stands out, but over the whole series {sentence(drifts, units)}."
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
        gaps.append(f"{count:,} rows between gaps in time, which are too few at a stretch")
    if profile is not None and (empty := list(names[profile.presence == 0])):
        more = f" and {len(empty) - _MOST_NAMED} more" if len(empty) > _MOST_NAMED else ""
        gaps.append(f"{', '.join(empty[:_MOST_NAMED])}{more}, with no readings to learn from")
    lengths = np.diff(found.table.pieces).ravel()
    if found.model.recipe.is_latched and lengths[lengths < _LEAST_PIECE].sum() > lengths.sum() / 2:
        gaps.append(
            "frozen and silent sensors, since most stretches between gaps in time are too short to tell"
        )
    return gaps


def _drifts(found: Findings) -> list[Change]:
    """The channels that end far from where they began. Compared with itself, a file takes that for normal."""
    values, part = found.table.values, len(found.table.values) // _DRIFT_PARTS
    if part < _LEAST_PIECE or not found.model.recipe.is_latched:
        return []
    parts = [
        found.model.scorer.inputs(values[start : start + part])
        for start in range(0, part * _DRIFT_PARTS, part)
    ]
    middles, lows, highs = np.array(
        [column_quantiles(rows.astype(float), [0.5, 0.02, 0.98]) for rows in parts]
    ).transpose(1, 0, 2)
    # A cycle leaves its ends apart too, but it turns back on the way. A counter rises by design.
    moved, travelled = np.abs(middles[-1] - middles[0]), np.abs(np.diff(middles, axis=0)).sum(0)
    is_far = (moved > _DRIFT_SPANS * np.median(highs - lows, axis=0)) & (moved > _DIRECT * travelled)
    return [
        Change("level", found.model.scorer.channels[c], middles[0, c], middles[-1, c])
        for c in np.flatnonzero(is_far)
        if (np.diff(values[:, c]) < 0).any()
    ]


def _told(found: Findings, event: Any) -> str:
    rows = "rows " if found.table.times is None else ""
    return f"{rows}{event['start']} to {event['end']}: {event['sentence']}."


def facts(found: Findings) -> list[str]:
    count, scored = len(found.bare_events), ~np.isnan(found.scores)
    lines = [
        f"{count} event{'' if count == 1 else 's'}; {found.alarms[scored].mean():.1%} of rows are above the "
        f"threshold {found.threshold:.4g} (false alarm rate {found.model.calibration.alpha:g})."
    ]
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


def next_steps(found: Findings, is_training_data: bool, contamination: float, adapts: bool) -> list[str]:
    """The likely cause of too few or too many alarms, and the flag to try."""
    contamination = found.model.recipe.tolerated_share(contamination)
    steps, labels, share = [], found.table.labels, found.alarms.mean()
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
    return steps
