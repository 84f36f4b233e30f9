"""What changed in an event, in the data's own units and in a plain sentence."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tada_torch.detection._scoring.ends import faulty_spans, telling_families
from tada_torch.engine.ledger import Event
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.profile import Profile
from tada_torch.nn.checks.runs import moves

_MOST_NAMED, _MOST_TOLD = 8, 3
# A channel is named if its score is at least this share of the highest.
_SHARE_OF_TOP = 0.35
_SHARE_BESIDE_CHECKS = 0.4
_LEAST_CONTEXT = 24
_LONGEST_SPIKE = 16
# Noise crosses its own median at least this often. With fewer crossings, a channel went somewhere.
_LEAST_CROSSINGS = 10
# A swing whose two ends lie this many of its deviations apart was one step.
_STEP_SWINGS = 1.5
# A change of this many rows that ends this many times as far out as its median is told by where it ended.
_LONG_DRIFT, _FURTHER = 200, 1.3
# Of two partners, one has come loose if its correlations have moved this many times as far in all.
_LOOSER = 1.4


class Change(NamedTuple):
    """One channel's change from `before` to `during`, which are values, swings or correlations by `kind`.

    `kind` is "level", "spike", "frozen", "missing", "noisy", "quiet", "pair", "odd", "standstill", "stuck"
    in one of two states, "seldom" changing, "wide" or "narrow" in its swing, an "excursion" down and up, or
    "off" its level from the first row on.
    `other` is the second channel of a pair. `low` and `high` bound the channel's usual values.
    """

    kind: str
    channel: str
    before: float = math.nan
    during: float = math.nan
    other: str = ""
    low: float = math.nan
    high: float = math.nan


def event_changes(
    event: Event,
    rows: np.ndarray,
    first_row: int,
    during: slice,
    context: np.ndarray,
    model: FittedModel,
) -> list[Change]:
    """The changes in an event. `rows` start at the ledger's row `first_row`, and hold it `during`.

    A check knows what it saw, and where. The channels that only the views blame come after those.
    """
    if event.is_stall:
        return [Change("missing" if event.kind == "dead feed" else "standstill", "")]
    names, checks, trained = model.scorer.channels, model.scorer.checks, model.profile
    assert checks is not None
    trained = trained or Profile.of_rows(context if len(context) else rows)  # A bare scorer has none.
    blame = np.zeros(len(names))
    blame[list(event.blame)] = list(event.blame.values())
    has_context = len(context) >= _LEAST_CONTEXT
    changes = []
    checked = sorted(event.fired, key=lambda channel: (-blame[channel], channel))
    for channel in checked:
        fired = {
            index: [max(0, first - first_row), age, last - first_row]
            for index, (first, age, last) in event.fired[channel].items()
            if last >= first_row
        }
        spans = faulty_spans(rows[:, channel], fired, checks, channel, model.scorer.stride)
        if spans:
            faulty = rows[
                np.unique(np.concatenate([np.arange(first, last + 1) for first, last in spans])), channel
            ]
            before = context[:, channel] if has_context else np.empty(0)
            is_from_start = first_row == 0 and min(spans)[0] <= model.scorer.stride
            family = _true_family(telling_families(fired, model.scorer.stride), faulty)
            changes.append(
                _checked_change(family, faulty, before, trained, channel, names[channel], is_from_start)
            )
    if not changes:
        return find_changes(rows[during], context, trained, blame, names)
    # A gross fault leaks into its neighbours' blame, so they count only if they are about as much to blame.
    blame[blame < _SHARE_BESIDE_CHECKS * blame.max()], blame[checked] = 0, 0
    if blame.any():
        told = {change.channel for change in changes}
        others = find_changes(rows[during], context, trained, blame, names)
        changes += [one for one in others if one.kind != "odd" and one.channel and one.other not in told]
    return changes


def _true_family(families: list[str], faulty: np.ndarray) -> str:
    """The first that holds for most of these values. A channel may have frozen for a small part of them."""
    readings = faulty[~np.isnan(faulty)]
    if not len(readings):
        return "silent"
    shares = {"silent": 1 - len(readings) / len(faulty), "frozen": np.mean(readings == np.median(readings))}
    holding = (family for family in families if not shares.get(family, 1) < 0.5)
    return next(holding, "seldom" if families[0] == "frozen" else families[0])


def _checked_change(
    family: str,
    faulty: np.ndarray,
    before: np.ndarray,
    trained: Profile,
    index: int,
    name: str,
    is_from_start: bool,
) -> Change:
    """`faulty` has the channel's values in the fault, and `before` any normal ones from before it."""
    readings = faulty[~np.isnan(faulty)]
    mean, deviation, step = (float(part[index]) for part in (trained.mean, trained.deviation, trained.step))
    if family == "silent":
        return Change("missing", name)
    end = max(1, len(readings) // 20)
    first, typical, last = (float(np.median(part)) for part in (readings[:end], readings, readings[-end:]))
    if family == "swing" and abs(last - first) > _STEP_SWINGS * readings.std():
        family, mean, typical, before = "level", first, last, before[:0]
    elif (
        family == "level"
        and len(readings) > _LONG_DRIFT
        and (last - mean) / ((typical - mean) or math.inf) > _FURTHER
    ):
        typical = last
    if (~np.isnan(before)).any() and not is_from_start and family in ("level", "peak"):
        local = float(np.nanmedian(before))
        # After a slow drift, the rows before are as far off, and the training data tells it better.
        mean = local if abs(typical - local) > abs(typical - mean) / 2 else mean
    change = Change("level", name, mean, typical, low=mean - 3 * deviation, high=mean + 3 * deviation)
    if family in ("roughness", "swing"):
        now = float(np.sqrt(np.nanmean(np.diff(faulty) ** 2))) if len(readings) > 1 else 0.0
        usual, now = (step, now) if family == "roughness" else (deviation, float(readings.std()))
        kinds = {"roughness": ("quiet", "noisy"), "swing": ("narrow", "wide")}[family]
        return change._replace(kind=kinds[now > usual], before=usual, during=now)
    if family in ("frozen", "seldom"):
        return change._replace(kind=family)
    if family in ("high", "low"):
        return change._replace(kind="stuck")
    if family == "peak" or len(readings) <= _LONGEST_SPIKE:
        return change._replace(kind="spike", during=float(readings[np.abs(readings - mean).argmax()]))
    return change._replace(kind="off") if is_from_start else change


def find_changes(
    during: np.ndarray, context: np.ndarray, trained: Profile | None, scores: np.ndarray, names: Sequence[str]
) -> list[Change]:
    """The changes of the channels that `scores` blame, against the normal rows `context` round the event.

    Processes drift, so those rows come first. Without enough of them, the training data stands in.
    """
    during = during.astype(float)  # Flags may come as bool.
    now = Profile.of_rows(during)
    usual = Profile.of_rows(context) if len(context) >= _LEAST_CONTEXT else trained or now
    if not now.presence.any():
        return [Change("missing", "")]
    if len(during) >= 8 and (usual.deviation > 0).sum() > 1 and not moves(during, across_holes=True).any():
        return [Change("standstill", "")]
    if not scores.any():  # The view names no channel.
        scores = np.nan_to_num(
            np.abs(now.mean - usual.mean) / usual.deviation + abs(np.log(now.step / usual.step))
        )
    order = np.argsort(-scores, kind="stable")[:_MOST_NAMED]
    blamed = [index for index in order if scores[index] >= _SHARE_OF_TOP * scores[order[0]]]
    with np.errstate(invalid="ignore", divide="ignore"):
        changes = {index: _own_change(during[:, index], now, usual, index, names[index]) for index in blamed}
        if changes[blamed[0]].kind == "odd":
            # The partners that it has left share its blame, and a chance peak of theirs is not the cause.
            for index in np.flatnonzero(_moved_links(now, usual, blamed[0], [])).tolist():
                if index in changes and changes[index].kind == "spike":
                    changes[index] = Change(
                        "odd", names[index], low=changes[index].low, high=changes[index].high
                    )
        movers = [index for index in blamed if changes[index].kind != "odd"]
        links = {index: _moved_links(now, usual, index, movers) for index in blamed if index not in movers}
    for index, moved in links.items():
        changes[index] = _pair_change(changes[index], now, usual, index, moved, names)
    found: list[Change] = []
    for index in dict.fromkeys(_looser_end(index, changes, links, names) for index in blamed):
        change = changes[index]
        # A channel that only lost its partner is not to blame for that.
        if change.kind != "odd" and not any(change.other == earlier.channel for earlier in found):
            found.append(change)
    return found or list(changes.values())[:_MOST_TOLD]


def _looser_end(
    index: int, changes: Mapping[int, Change], links: Mapping[int, np.ndarray], names: Sequence[str]
) -> int:
    """Both ends of a link get about the same blame. The one that has left more partners is to be told."""
    other = names.index(changes[index].other) if changes[index].kind == "pair" else index
    return other if other in links and links[other].sum() > _LOOSER * links[index].sum() else index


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
    # Noise strays to both sides. An excursion goes to one, however rough it is.
    reach = abs(furthest - mean)
    is_one_sided = reach > max(3 * deviation, 2.5 * np.max(np.sign(mean - furthest) * (readings - mean)))
    if is_one_sided or (far.any() and (far.mean() < 0.1 or far.sum() <= 2 or not ratio > 2)):
        return change._replace(kind="spike", before=mean, during=furthest)
    if (
        ratio > 1.8
        and len(readings) > _LONGEST_SPIKE
        and np.count_nonzero(np.diff(readings > typical)) < _LEAST_CROSSINGS
    ):
        first, second = readings[sorted([readings.argmin(), readings.argmax()])]
        return change._replace(kind="excursion", before=first, during=second)
    if (ratio > 1.8 and now.activity[index] * len(values) >= 3) or (ratio < 0.4 and is_lively):
        kind = "noisy" if ratio > 1 else "quiet"
        return change._replace(kind=kind, before=usual.step[index], during=now.step[index])
    return change


def _moved_links(now: Profile, usual: Profile, index: int, movers: list[int]) -> np.ndarray:
    """How far the Fisher transform of each of a channel's correlations moved, or 0 if by chance."""
    if not usual.correlation.size:
        return np.zeros(len(now.mean))
    before, during = usual.correlation[index], now.correlation[index]
    moved = np.nan_to_num(np.abs(np.arctanh(before.clip(-0.99, 0.99)) - np.arctanh(during.clip(-0.99, 0.99))))
    moved[np.abs(before - during) < 0.25] = 0
    moved[[index, *movers]] = 0
    # Smooth channels hold few independent values, and so correlate by chance.
    memory = np.nan_to_num(1 - (usual.step / usual.deviation) ** 2 / 2).clip(0, 1)
    shared = memory * memory[index]
    moved[moved < 0.2 + 2.5 / np.sqrt(min(now.n_rows, usual.n_rows) * (1 - shared) / (1 + shared))] = 0
    return moved


def _pair_change(
    change: Change, now: Profile, usual: Profile, index: int, moved: np.ndarray, names: Sequence[str]
) -> Change:
    if not moved.any():
        return change
    before, during = usual.correlation[index], now.correlation[index]
    # Of the partners that it has left or joined about equally, the closest.
    other = int(np.where(moved >= 0.7 * moved.max(), np.fmax(np.abs(before), np.abs(during)), -1).argmax())
    return change._replace(
        kind="pair", before=float(before[other]), during=float(during[other]), other=names[other]
    )


def sentence(changes: Sequence[Change], units: Mapping[str, str]) -> str:
    """Such as "TT101 rose from 70 to 100 °C"."""
    if changes and changes[0].kind == "odd":
        *others, last = (called(change.channel) for change in changes)
        return f"{', '.join(others)}{' and ' * bool(others)}{last} moved in an unusual way"
    told = "; ".join(_clause(change, units.get(change.channel, "")) for change in changes[:_MOST_TOLD])
    more = len(changes) - _MOST_TOLD
    return told + (f"; {more} more channel{'s' * (more > 1)} changed" if more > 0 else "")


def _clause(change: Change, unit: str) -> str:
    name, unit = called(change.channel), f" {unit}" if unit and unit not in change.channel else ""
    before, during = _rounded(change.before, change.during)
    up = change.during > change.before
    match change.kind:
        case "standstill":
            return "Standstill: the channels stopped moving"
        case "missing":
            return f"{name} stopped reporting" if name else "Dead feed: no channel reported"
        case "frozen":
            return f"{name} froze at {change.during:.6g}{unit}"
        case "seldom":
            return f"{name} changed far more seldom than usual"
        case "level":
            return f"{name} {'rose' if up else 'fell'} from {before} to {during}{unit}"
        case "off":
            return f"{name} was already at {during}{unit}, against the usual {before}"
        case "excursion":
            first, second = ("fell", "rose") if up else ("rose", "fell")
            return f"{name} {first} to {before}, then {second} to {during}{unit}"
        case "stuck":
            return f"{name} stayed at about {during}{unit} for far longer than usual"
        case "wide" | "narrow":
            how = "swung more widely" if up else "stopped swinging"
            return f"{name} {how} (deviation {_short(change.before)} to {_short(change.during)}{unit})"
        case "spike":
            return f"{name} {'spiked' if up else 'dipped'} to {during}{unit} from about {before}"
        case "noisy" | "quiet":
            how = "became noisier" if up else "went quiet"
            return f"{name} {how} (typical step {_short(change.before)} to {_short(change.during)}{unit})"
        case "pair":
            weaker, flipped = abs(change.during) < abs(change.before), change.before * change.during < -0.15
            verb = "turned against" if flipped else "stopped following" if weaker else "began to follow"
            other = called(change.other)
            return f"{name} {verb} {other} (correlation {change.before:.2f} to {change.during + 0:.2f})"
    return f"{name} moved in an unusual way"


def called(channel: str) -> str:
    return f"channel {channel}" if channel.isdigit() else channel


def _short(value: float) -> str:
    """Two digits, and no exponent for an everyday number."""
    return f"{float(f'{value:.2g}'):,.0f}" if 99.5 <= abs(value) < 1e9 else f"{value:.2g}"


def _rounded(one: float, other: float) -> tuple[str, str]:
    """Two numbers, with the digits that show their difference to about a tenth."""
    gap = abs(one - other)
    if not 0 < gap < math.inf:
        return f"{one:.4g}", f"{other:.4g}"
    decimals = 1 - math.floor(math.log10(gap))
    if not -7 < decimals < 7 or max(abs(one), abs(other)) > 1e15:
        digits = 2 + max(0, round(math.log10(max(abs(one), abs(other)) / gap)))
        return f"{one:.{digits}g}", f"{other:.{digits}g}"
    # Beside a far greater number, a small one keeps two digits of its own.
    first, second = (
        _short(value)
        if 10 <= abs(value) < 10.0 ** (1 - decimals) and decimals < 0
        else f"{round(value, decimals) + 0:,.{max(decimals, 0)}f}"
        for value in (one, other)
    )
    return first, second
