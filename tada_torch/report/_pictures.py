"""The pictures that fit an event's channels: against an expected band, a usual band, or each other."""

import math
from typing import Any

import numpy as np

from tada_torch.detection import Explanation
from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.changes import Change
from tada_torch.fitting.profile import Profile
from tada_torch.report._expected import Expectations
from tada_torch.report._signals import number, pack

_MOST_PICTURES, _MOST_POINTS = 3, 300


def channel_pictures(
    expectations: Expectations, why: Explanation, chiefs: dict[int, int], usual: Profile, has_room: bool
) -> list[dict[str, Any]]:
    """`chiefs` has the channels that left their expected values. Without room, there are no scatters."""
    found = expectations.found
    position = found.table.channels.index
    pictures: list[dict[str, Any]] = []
    for channel, chief in chiefs.items():
        pictures.append({"kind": "expected", "channel": channel})
        if has_room and len(pictures) == 1:
            pictures.append(expectations.scatter(why, channel, chief))
    changes = [change for change in why.changes if change.channel]
    pairs_seen = set()
    for change in changes or [Change("odd", name) for name in why.channels.index[:2]]:
        if len(pictures) >= _MOST_PICTURES or (change.other, change.channel) in pairs_seen:
            continue
        pairs_seen.add((change.channel, change.other))
        if change.kind == "pair" and has_room and (pair := _pair(found, change, why.start_row, why.end_row)):
            pictures.append(pair)
        elif position(change.channel) not in chiefs:
            pictures.append(_band(change, position(change.channel), usual))
    return pictures[:_MOST_PICTURES]


def _band(change: Change, channel: int, usual: Profile) -> dict[str, Any]:
    low, high = change.low, change.high
    if math.isnan(low):
        low, high = (usual.mean[channel] + sign * 3 * usual.deviation[channel] for sign in (-1, 1))
    return {"kind": "band", "channel": channel, "low": number(low), "high": number(high)}


def _pair(found: Findings, change: Change, start: int, end: int) -> dict[str, Any] | None:
    """Two channels against each other, in the quiet rows before the event and in its middle."""
    channels = [found.table.channels.index(name) for name in (change.other, change.channel)]
    reach = max(3 * (end - start), 300)
    near = np.arange(max(0, start - reach), min(len(found.scores), end + reach))
    near = near if found.table.is_off is None else near[~found.table.is_off[near]]
    quiet = near[~found.alarms[near] & ((near < start) | (near > end))]
    is_before = (quiet < start).sum() >= reach / 3
    quiet, blurred = quiet[quiet < start] if is_before else quiet, (end - start) // 8

    def points(rows: np.ndarray) -> list[Any]:
        some = found.table.values[rows[:: math.ceil(len(rows) / _MOST_POINTS)]][:, channels]
        return [pack(column) for column in some.T]

    if not len(quiet):
        return None
    return {
        "kind": "pair",
        "channels": channels,
        "usual": points(quiet),
        "during": points(np.arange(start + blurred, end + 1 - blurred)),
        "usualName": f"{'usual' if change.is_usual else 'before'}: correlation {change.before:.2f}",
        "duringName": f"during: {change.during:.2f}",
    }
