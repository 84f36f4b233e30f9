"""What changed in an event, in the data's own units and in a plain sentence."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tada_torch.fitting.profile import Profile

_MOST_NAMED, _MOST_TOLD = 8, 3
# A channel is named if its score is at least this share of the highest.
_SHARE_OF_TOP = 0.35
_LEAST_CONTEXT = 24


class Change(NamedTuple):
    """One channel's change from `before` to `during`, which are values, swings or correlations by `kind`.

    `kind` is "level", "spike", "frozen", "missing", "noisy", "quiet", "pair", "odd" or "standstill".
    `other` is the second channel of a pair. `low` and `high` bound the channel's usual values.
    """

    kind: str
    channel: str
    before: float = math.nan
    during: float = math.nan
    other: str = ""
    low: float = math.nan
    high: float = math.nan


def find_changes(
    during: np.ndarray, context: np.ndarray, trained: Profile | None, scores: np.ndarray, names: Sequence[str]
) -> list[Change]:
    """The changes of the channels that `scores` blame, against the normal rows `context` round the event.

    Processes drift, so those rows come first. Without enough of them, the training data stands in.
    """
    now = Profile.of_rows(during)
    usual = Profile.of_rows(context) if len(context) >= _LEAST_CONTEXT else trained or now
    if not now.presence.any():
        return [Change("missing", "")]
    moving = usual.deviation > 0
    if len(during) >= 8 and moving.sum() > 1 and (now.deviation[moving] > 0).mean() < 0.1:
        return [Change("standstill", "")]
    if not scores.any():  # The view names no channel.
        scores = np.nan_to_num(
            np.abs(now.mean - usual.mean) / usual.deviation + abs(np.log(now.step / usual.step))
        )
    order = np.argsort(-scores, kind="stable")[:_MOST_NAMED]
    blamed = [index for index in order if scores[index] >= _SHARE_OF_TOP * scores[order[0]]]
    with np.errstate(invalid="ignore", divide="ignore"):
        changes = {index: _own_change(during[:, index], now, usual, index, names[index]) for index in blamed}
        movers = [index for index in blamed if changes[index].kind != "odd"]
        for index in blamed:
            if index not in movers:
                changes[index] = _pair_change(changes[index], now, usual, index, movers, names)
    found: list[Change] = []
    for change in changes.values():
        # A channel that only lost its partner is not to blame for that.
        if change.kind != "odd" and not any(change.other == earlier.channel for earlier in found):
            found.append(change)
    return found or list(changes.values())[:_MOST_TOLD]


def _own_change(values: np.ndarray, now: Profile, usual: Profile, index: int, name: str) -> Change:
    mean, deviation = usual.mean[index], usual.deviation[index]
    change = Change("odd", name, low=mean - 3 * deviation, high=mean + 3 * deviation)
    if now.presence[index] < 0.2 * usual.presence[index] and usual.presence[index] * len(values) >= 5:
        return change._replace(kind="missing")
    readings = values[~np.isnan(values)]
    if not len(readings):
        return change
    is_lively = usual.activity[index] * len(values) >= 7  # enough for stillness to be news
    typical, furthest = np.median(readings), readings[np.abs(readings - mean).argmax()]
    if now.deviation[index] == 0 and deviation > 0 and is_lively and abs(typical - mean) <= 3 * deviation:
        return change._replace(kind="frozen", before=mean, during=typical)
    if abs(typical - mean) > max(2.5 * deviation, 0.7 * now.deviation[index]):
        return change._replace(kind="level", before=mean, during=typical)
    ratio = now.step[index] / usual.step[index]
    far = np.abs(readings - mean) > 5 * deviation
    if far.any() and abs(furthest - mean) > 0 and (far.mean() < 0.1 or far.sum() <= 2 or not ratio > 2):
        return change._replace(kind="spike", before=mean, during=furthest)
    if (ratio > 1.8 and now.activity[index] * len(values) >= 3) or (ratio < 0.4 and is_lively):
        kind = "noisy" if ratio > 1 else "quiet"
        return change._replace(kind=kind, before=usual.step[index], during=now.step[index])
    return change


def _pair_change(
    change: Change, now: Profile, usual: Profile, index: int, movers: list[int], names: Sequence[str]
) -> Change:
    if not usual.correlation.size or len(names) < 2:
        return change
    before, during = usual.correlation[index], now.correlation[index]
    moved = np.nan_to_num(np.abs(np.arctanh(before.clip(-0.99, 0.99)) - np.arctanh(during.clip(-0.99, 0.99))))
    moved[np.abs(before - during) < 0.25] = 0
    moved[[index, *movers]] = 0
    # Smooth channels hold few independent values, and so correlate by chance.
    memory = np.nan_to_num(1 - (usual.step / usual.deviation) ** 2 / 2).clip(0, 1)
    shared = memory * memory[index]
    moved[moved < 0.2 + 2.5 / np.sqrt(min(now.n_rows, usual.n_rows) * (1 - shared) / (1 + shared))] = 0
    # Of the partners that it has left or joined about equally, the closest.
    other = int(np.where(moved >= 0.7 * moved.max(), np.fmax(np.abs(before), np.abs(during)), -1).argmax())
    if not moved[other]:
        return change
    return change._replace(
        kind="pair", before=float(before[other]), during=float(during[other]), other=names[other]
    )


def sentence(changes: Sequence[Change], units: Mapping[str, str]) -> str:
    """Such as "TT101 rose from 70 to 100 °C"."""
    if changes and changes[0].kind == "odd":
        *others, last = (_called(change.channel) for change in changes)
        return f"{', '.join(others)}{' and ' * bool(others)}{last} moved in an unusual way"
    told = "; ".join(_clause(change, units.get(change.channel, "")) for change in changes[:_MOST_TOLD])
    more = len(changes) - _MOST_TOLD
    return told + (f"; {more} more channel{'s' * (more > 1)} changed" if more > 0 else "")


def _clause(change: Change, unit: str) -> str:
    name, unit = _called(change.channel), f" {unit}" if unit and unit not in change.channel else ""
    before, during = _rounded(change.before, change.during)
    up = change.during > change.before
    match change.kind:
        case "standstill":
            return "Standstill: the channels stopped moving"
        case "missing":
            return f"{name} stopped reporting" if name else "Dead feed: no channel reported"
        case "frozen":
            return f"{name} froze at {change.during:.6g}{unit}"
        case "level":
            return f"{name} {'rose' if up else 'fell'} from {before} to {during}{unit}"
        case "spike":
            return f"{name} {'spiked' if up else 'dipped'} to {during}{unit} from about {before}"
        case "noisy" | "quiet":
            how = "became noisier" if up else "went quiet"
            return f"{name} {how} (typical step {change.before:.2g} to {change.during:.2g}{unit})"
        case "pair":
            weaker, flipped = abs(change.during) < abs(change.before), change.before * change.during < -0.15
            verb = "turned against" if flipped else "stopped following" if weaker else "began to follow"
            other = _called(change.other)
            return f"{name} {verb} {other} (correlation {change.before:.2f} to {change.during + 0:.2f})"
    return f"{name} moved in an unusual way"


def _called(channel: str) -> str:
    return f"channel {channel}" if channel.isdigit() else channel


def _rounded(one: float, other: float) -> tuple[str, str]:
    """Two numbers, with the digits that show their difference to about a tenth."""
    gap = abs(one - other)
    if not 0 < gap < math.inf:
        return f"{one:.4g}", f"{other:.4g}"
    decimals = 1 - math.floor(math.log10(gap))
    if not -7 < decimals < 7 or max(abs(one), abs(other)) > 1e15:
        digits = 2 + max(0, round(math.log10(max(abs(one), abs(other)) / gap)))
        return f"{one:.{digits}g}", f"{other:.{digits}g}"
    first, second = (f"{round(value, decimals) + 0:,.{max(decimals, 0)}f}" for value in (one, other))
    return first, second
