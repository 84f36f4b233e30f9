"""All that the charts of one series need, as JSON data of a bounded size."""

import json
import math
from typing import Any

import numpy as np

from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.advice import CLEAR_STRENGTH
from tada_torch.detection.telling.changes import Change, called
from tada_torch.fitting.profile import Profile
from tada_torch.report._clock import Clock
from tada_torch.report._shape import graph_views, shape_picture
from tada_torch.report._signals import Signals, pack
from tada_torch.report._text import listed_events, usual_profile

_MOST_LANES, _MOST_PICTURES, _MOST_POINTS = 6, 3, 300
_MOST_SHAPES, _LEAST_MARGIN = 20, 60


def chart_data(found: Findings, room: int) -> dict[str, Any]:
    """The whole series if it fits in `room` bytes. Otherwise it is thinned, and events get close-ups."""
    table, usual = found.table, usual_profile(found)
    clock, (length, width) = Clock.of(table), table.values.shape
    signals = Signals(table.values, found.scores, clock)
    fits = signals.cost(length, width) <= 0.85 * room
    edges = signals.edges(0, length, width, room * (1 if fits else 0.5))
    units = {} if table.source is None else table.source.units
    events = found.events
    first, last = events["start_row"].to_numpy(), events["end_row"].to_numpy()
    clear = events["strength"].to_numpy() >= CLEAR_STRENGTH
    marks = np.zeros(0, dtype=bool) if table.labels is None else table.labels > 0
    labelled = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    data = {
        "axis": {"isDate": clock.is_date, "title": clock.title, "step": clock.step},
        "range": clock.range,
        "threshold": _number(found.threshold),
        "channels": [
            {
                "name": _with_unit(name, units.get(name, "")),
                "mean": _number(mean),
                "deviation": _number(spread),
            }
            for name, mean, spread in zip(table.channels, usual.mean, usual.deviation, strict=True)
        ],
        "spans": {
            "gap": clock.gaps(),
            "clear": clock.spans(first[clear], last[clear]),
            "weak": clock.spans(first[~clear], last[~clear]),
            "label": clock.spans(labelled[::2], labelled[1::2] - 1),
        },
        "whole": signals.stretch(edges),
        "mostUnusual": _most_unusual(table.values, usual),
    }
    return data | {"events": _events(found, usual, signals, edges, room - _size(data))}


def _most_unusual(values: np.ndarray, usual: Profile) -> list[int]:
    """The channels that stray furthest from their training means, for a page that has few events to go by."""
    furthest = np.fmax(np.fmax.reduce(values) - usual.mean, usual.mean - np.fmin.reduce(values))
    deviations = np.nan_to_num(furthest / np.fmax(usual.deviation, 1e-6 * np.abs(usual.mean) + 1e-30))
    return np.argsort(-deviations, kind="stable")[:_MOST_LANES].tolist()


def _events(
    found: Findings, usual: Profile, signals: Signals, edges: np.ndarray, room: int
) -> list[dict[str, Any]]:
    """The strongest events have the first call on the room."""
    clock, length = signals.clock, len(signals.scores)
    position = {name: index for index, name in enumerate(found.table.channels)}
    events: list[dict[str, Any]] = []
    for index in listed_events(found).index:
        why = found.explain_event(index)
        start, end = why.start_row, why.end_row
        names = [name for change in why.changes for name in (change.channel, change.other) if name]
        channels = [position[name] for name in dict.fromkeys(names or why.channels.index[:3])]
        margin = max(_LEAST_MARGIN, end - start)
        # The view stops at a gap in time, which could otherwise fill it.
        low = max(start - margin, clock.breaks[clock.breaks <= start].max(initial=0))
        high = min(end + margin + 1, clock.breaks[clock.breaks > end].min(initial=length))
        event: dict[str, Any] = {
            "span": [clock.x[start], float(clock.end_of(end))],
            "view": [clock.x[low], float(clock.end_of(high - 1))],
            "blamed": channels,
            "isGeneral": not names,
            "lanes": channels[:_MOST_LANES],
            "pictures": [],
        }
        # A level fault can move the diagram too, but is better told by its trace.
        kind = why.changes[0].kind if why.changes else "odd"
        is_shape = graph_views(found, why.view) and kind not in ("level", "frozen", "missing", "standstill")
        if is_shape and room > 0 and len(events) < _MOST_SHAPES:
            event["shape"] = shape_picture(found, why)
            event["shapeFirst"] = kind in ("pair", "odd")
        changes = [change for change in why.changes if change.channel]
        pairs_seen = set()
        for change in changes or [Change("odd", name) for name in why.channels.index[:2]]:
            if len(event["pictures"]) == _MOST_PICTURES or (change.other, change.channel) in pairs_seen:
                continue
            pairs_seen.add((change.channel, change.other))
            pair = change.kind == "pair" and room > 0 and _pair(found, change, position, start, end)
            event["pictures"].append(pair or _band(change, position[change.channel], usual))
        if len(edges) <= length and room > 0:
            event["closeUp"] = _close_up(signals, edges, low, high, event["lanes"], room / 3)
        room -= _size(event)
        events.append(event)
    return events


def _close_up(
    signals: Signals, edges: np.ndarray, low: int, high: int, channels: list[int], room: float
) -> dict[str, Any]:
    """It divides whole bins of the overview, so that the page can put it in their place."""
    outer = edges[np.searchsorted(edges, low, "right") - 1 : np.searchsorted(edges, high) + 1]
    return signals.stretch(
        np.union1d(outer, signals.edges(outer[0], outer[-1], len(channels), room)), channels
    )


def _band(change: Change, channel: int, usual: Profile) -> dict[str, Any]:
    low, high = change.low, change.high
    if math.isnan(low):
        low, high = (usual.mean[channel] + sign * 3 * usual.deviation[channel] for sign in (-1, 1))
    return {"kind": "band", "channel": channel, "low": _number(low), "high": _number(high)}


def _pair(
    found: Findings, change: Change, position: dict[str, int], start: int, end: int
) -> dict[str, Any] | None:
    """Two channels against each other, in the quiet rows before the event and in its middle."""
    channels, reach = [position[change.other], position[change.channel]], max(3 * (end - start), 300)
    near = np.arange(max(0, start - reach), min(len(found.scores), end + reach))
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
        "usualName": f"{'before' if is_before else 'nearby'}: correlation {change.before:.2f}",
        "duringName": f"during: {change.during:.2f}",
    }


def _with_unit(name: str, unit: str) -> str:
    return called(name) + (
        f" ({unit})" if unit and f"({unit})" not in name and f"[{unit}]" not in name else ""
    )


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _size(data: Any) -> int:
    return len(json.dumps(data, separators=(",", ":")))
