"""All that the charts of one series need, as JSON data of a bounded size."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.advice import CLEAR_STRENGTH
from tada_torch.detection.telling.changes import called
from tada_torch.fitting.inputs import Table
from tada_torch.fitting.profile import Profile
from tada_torch.report._clock import Clock
from tada_torch.report._expected import Expectations
from tada_torch.report._pictures import channel_pictures
from tada_torch.report._score import ScoreLine
from tada_torch.report._shape import graph_views, shape_picture
from tada_torch.report._signals import Signals, number
from tada_torch.report._text import listed_events, usual_profile

_MOST_LANES, _LEAST_MARGIN = 6, 60
# Only so many events get what is slow to work out: a graph, or a close-up of their expected bands.
_MOST_DETAILED = 20
# Rather than make all bands coarser than this, some channels go without.
_LEAST_BAND_BINS = 500


def chart_data(found: Findings, drifting: list[str], room: int) -> dict[str, Any]:
    """The whole series if it fits in `room` bytes. Otherwise it is thinned, and events get close-ups."""
    table, usual, score = found.table, usual_profile(found), ScoreLine.of(found)
    clock, (length, width) = Clock.of(table), table.values.shape
    signals = Signals(table.values, score.values, clock, table.is_off)
    expectations = Expectations(found, signals)
    fits = signals.cost(length, width) <= (0.7 if expectations.explained else 0.85) * room
    edges = signals.edges(0, length, width, room * (1 if fits else 0.5))
    units = {} if table.source is None else table.source.units
    events = found.events
    first, last = events["start_row"].to_numpy(), events["end_row"].to_numpy()
    clear = events["strength"].to_numpy() >= CLEAR_STRENGTH
    marks = np.zeros(0, dtype=bool) if table.labels is None else table.labels > 0
    labelled = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    data: dict[str, Any] = {
        "axis": {"isDate": clock.is_date, "title": clock.title, "step": clock.step},
        "range": clock.range,
        "scoreName": score.name,
        "threshold": number(score.threshold),
        "channels": [
            {
                "name": _with_unit(name, units.get(name, "")),
                "mean": number(mean),
                "deviation": number(spread),
            }
            for name, mean, spread in zip(table.channels, usual.mean, usual.deviation, strict=True)
        ],
        "spans": {
            "gap": clock.gaps(),
            "off": clock.stops(table.is_off),
            "clear": clock.spans(first[clear], last[clear]),
            "weak": clock.spans(first[~clear], last[~clear]),
            "label": clock.spans(labelled[::2], labelled[1::2] - 1),
        },
        "whole": signals.stretch(edges),
        "drifting": [table.channels.index(name) for name in drifting],
        "mostUnusual": _most_unusual(table, usual),
    }
    band_edges, band_room = edges, (room - _size(data)) / 2
    if banded := _banded(expectations, data["drifting"] + data["mostUnusual"], band_room):
        band_edges = signals.edges(0, length, 2 * len(banded), band_room)
        data["bands"] = expectations.bands(band_edges, banded)
    return data | {"events": _events(expectations, usual, edges, banded, band_edges, room - _size(data))}


def _most_unusual(table: Table, usual: Profile) -> list[int]:
    """The channels that stray furthest from their training means, for a page that has few events to go by."""
    runs = True if table.is_off is None else ~table.is_off[:, None]
    low, high = (
        extreme.reduce(table.values, dtype=np.float64, where=runs, initial=np.nan)
        for extreme in (np.fmin, np.fmax)
    )
    furthest = np.fmax(high - usual.mean, usual.mean - low)
    deviations = np.nan_to_num(furthest / np.fmax(usual.deviation, 1e-6 * np.abs(usual.mean) + 1e-30))
    return np.argsort(-deviations, kind="stable")[:_MOST_LANES].tolist()


def _banded(expectations: Expectations, opened: list[int], room: float) -> list[int]:
    """The channels that get an expected band. First come those of events, and those that open the page."""
    found, signals, explained = expectations.found, expectations.signals, expectations.explained
    named = [found.table.channels.index(name) for own in listed_events(found)["channels"] for name in own]
    wanted = [channel for channel in dict.fromkeys(named + opened + explained) if channel in explained]
    each = signals.cost(min(len(signals.scores), 2 * _LEAST_BAND_BINS), 1)
    return wanted[: max(_MOST_LANES, int(room / each))]


def _events(
    expectations: Expectations,
    usual: Profile,
    edges: np.ndarray,
    banded: list[int],
    band_edges: np.ndarray,
    room: int,
) -> list[dict[str, Any]]:
    """The strongest events have the first call on the room."""
    found, signals = expectations.found, expectations.signals
    clock, length = signals.clock, len(signals.scores)
    position = {name: index for index, name in enumerate(found.table.channels)}
    events: list[dict[str, Any]] = []
    for index in listed_events(found).index:
        why = found.explain_event(index)
        start, end = why.start_row, why.end_row
        # Both channels of a pair are to blame, but not one that only says what to expect of another.
        names = [
            name
            for change in why.changes
            for name in (change.channel, change.other * (change.kind != "expected"))
            if name
        ]
        channels = [position[name] for name in dict.fromkeys(names or why.channels.index[:3])]
        chiefs = {own: chief for own, chief in expectations.broken(why, channels[0]).items() if own in banded}
        lanes = list(dict.fromkeys([channels[0], *list(chiefs.values())[:1], *channels]))[:_MOST_LANES]
        margin = max(_LEAST_MARGIN, end - start)
        # The view stops at a gap in time, which could otherwise fill it.
        low = max(start - margin, clock.breaks[clock.breaks <= start].max(initial=0))
        high = min(end + margin + 1, clock.breaks[clock.breaks > end].min(initial=length))
        event: dict[str, Any] = {
            "span": [clock.x[start], float(clock.end_of(end))],
            "view": [clock.x[low], float(clock.end_of(high - 1))],
            "blamed": channels,
            "isGeneral": not names,
            "lanes": lanes,
            "pictures": channel_pictures(expectations, why, chiefs, usual, room > 0),
        }
        # A level fault can move the diagram too, but is better told by its trace.
        kind = why.changes[0].kind if why.changes else "odd"
        is_shape = graph_views(found, why.view) and kind not in ("level", "frozen", "missing", "standstill")
        is_detailed = room > 0 and len(events) < _MOST_DETAILED
        if is_shape and is_detailed:
            event["shape"] = shape_picture(found, why)
            event["shapeFirst"] = kind in ("pair", "odd")
        if len(edges) <= length and room > 0:
            event["closeUp"] = _close_up(signals, signals.stretch, edges, low, high, lanes, room / 3)
        if len(band_edges) <= length and is_detailed and (own := [one for one in lanes if one in banded]):
            event["closeBands"] = _close_up(signals, expectations.bands, band_edges, low, high, own, room / 6)
        room -= _size(event)
        events.append(event)
    return events


def _close_up(
    signals: Signals,
    stretch: Callable[[np.ndarray, list[int]], dict[str, Any]],
    edges: np.ndarray,
    low: int,
    high: int,
    channels: list[int],
    room: float,
) -> dict[str, Any]:
    """It divides whole bins of the overview, so that the page can put it in their place."""
    outer = edges[np.searchsorted(edges, low, "right") - 1 : np.searchsorted(edges, high) + 1]
    return stretch(np.union1d(outer, signals.edges(outer[0], outer[-1], len(channels), room)), channels)


def _with_unit(name: str, unit: str) -> str:
    return called(name) + (
        f" ({unit})" if unit and f"({unit})" not in name and f"[{unit}]" not in name else ""
    )


def _size(data: Any) -> int:
    return len(json.dumps(data, separators=(",", ":")))
