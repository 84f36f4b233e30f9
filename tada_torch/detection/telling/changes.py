"""A change of one channel, and the plain sentence that tells some."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# More clauses make a sentence too long for a row of a table.
MOST_TOLD = 3
# Channels with a correlation of this size follow each other to the eye.
_LINKED = 0.5
# A correlation that changes its sign and reaches this size has turned, where a smaller one has only gone.
_TURNED = 0.3
# Beyond so many zeros either side of the point, a number is easier to read with an exponent.
_MOST_ZEROS = 6


class Change(NamedTuple):
    """One channel's change from `before` to `during`, which are values, swings or correlations by `kind`.

    `kind` is "level", "spike", "frozen", "missing", "noisy", "quiet", "pair", "odd", "standstill", "stuck"
    in one state, "seldom" changing, "wide" or "narrow" in its swing, "off" its usual level since before the
    event, or not as "expected", where `before` is the expected value.
    `other` is the second channel of a pair, or the one that explains most of the expected value. `low` and
    `high` bound the channel's normal values. With `is_usual`, the comparison is with the training data, and
    not with the rows before the event.
    """

    kind: str
    channel: str
    before: float = math.nan
    during: float = math.nan
    other: str = ""
    low: float = math.nan
    high: float = math.nan
    is_usual: bool = False


def sentence(changes: Sequence[Change], units: Mapping[str, str]) -> str:
    """Such as "TT101 rose from 70 to 100 °C"."""
    if changes and changes[0].kind == "odd":
        *others, last = (called(change.channel) for change in changes)
        return f"{', '.join(others)}{' and ' * bool(others)}{last or 'The channels'} moved in an unusual way"
    told = "; ".join(_clause(change, units.get(change.channel, "")) for change in changes[:MOST_TOLD])
    more = len(changes) - MOST_TOLD
    return told + (f"; {more} more channel{'s' * (more > 1)} changed" if more > 0 else "")


def called(channel: str) -> str:
    return f"channel {channel}" if channel.isdigit() else channel


def _clause(change: Change, unit: str) -> str:
    name, unit = called(change.channel), f" {unit}" if unit and unit not in change.channel else ""
    before, during = _rounded(change.before, change.during, 3 if change.kind == "expected" else 2)
    up = change.during > change.before
    match change.kind:
        case "standstill":
            return "Standstill: the channels stopped moving"
        case "missing" if not name:
            return "Dead feed: no channel reported"
        case "missing":
            return f"{name} {'was not' if change.is_usual else 'stopped'} reporting"
        case "frozen":
            return f"{name} froze at {change.during + 0:.6g}{unit}"
        case "stuck":
            return f"{name} stayed at about {change.during + 0:.6g}{unit} for far longer than usual"
        case "seldom":
            return f"{name} changed far more seldom than usual"
        case "expected":
            return f"{name} was {during}{unit}, where {before} was expected from {called(change.other)}"
        case "off":
            return f"{name} was already at {during}{unit}, against the usual {before}"
        case "level" if change.is_usual:
            return f"{name} was at {during}{unit}, against the usual {before}"
        case "level":
            return f"{name} {'rose' if up else 'fell'} from {before} to {during}{unit}"
        case "spike":
            origin = ", against the usual" if change.is_usual else " from about"
            return f"{name} {'spiked' if up else 'dipped'} to {during}{unit}{origin} {before}"
        case "noisy" | "quiet" | "wide" | "narrow":
            return f"{name} {_spread(change, unit)}"
        case "pair":
            return f"{name} {_link(change)}"
    return f"{name} moved in an unusual way"


def _spread(change: Change, unit: str) -> str:
    became, was, measure = {
        "noisy": ("became noisier", "was noisier", "typical step"),
        "quiet": ("went quiet", "was quieter", "typical step"),
        "wide": ("swung more widely", "swung more widely", "deviation"),
        "narrow": ("swung less widely", "swung less widely", "deviation"),
    }[change.kind]
    before, during = _short(change.before), _short(change.during)
    if change.is_usual:
        return f"{was} than usual ({measure} {during}{unit}, usually {before})"
    return f"{became} ({measure} {before} to {during}{unit})"


def _link(change: Change) -> str:
    before, during, other = round(change.before, 2) + 0, round(change.during, 2) + 0, called(change.other)
    is_weaker, is_flipped = abs(during) < abs(before), before * during < 0
    if not is_flipped and min(abs(before), abs(during)) >= _LINKED:
        verb = f"followed {other} {'less' if is_weaker else 'more'} closely"
    elif is_weaker and not (is_flipped and abs(during) >= _TURNED):
        verb = f"stopped following {other}"
    else:
        verb = f"{'turned against' if during < 0 else 'began to follow'} {other}"
    numbers = f"{during:.2f}, usually {before:.2f}" if change.is_usual else f"{before:.2f} to {during:.2f}"
    return f"{verb} (correlation {numbers})"


def _short(value: float) -> str:
    """Two digits, and no exponent for an everyday number."""
    text = f"{value:.2g}"
    return f"{float(text):,.0f}" if "e+" in text and abs(value) < 100 * 10**_MOST_ZEROS else text


def _rounded(one: float, other: float, digits: int) -> tuple[str, str]:
    """Two numbers, to the place that gives their difference so many digits."""
    gap, size = abs(one - other), max(abs(one), abs(other))
    if not 0 < gap < math.inf:
        return f"{one:.4g}", f"{other:.4g}"
    decimals = digits - 1 - math.floor(math.log10(gap))
    if abs(decimals) > _MOST_ZEROS:
        digits += max(0, math.ceil(math.log10(size / gap)))
        return f"{one + 0:.{digits}g}", f"{other + 0:.{digits}g}"

    def written(value: float) -> str:
        # Beside a far greater number, a small one keeps two digits of its own.
        if decimals < 0 and abs(value) < 10.0 ** (1 - decimals):
            return _short(round(value) + 0.0)
        return f"{round(value, decimals) + 0:,.{max(decimals, 0)}f}" if value else "0"

    return written(one), written(other)
