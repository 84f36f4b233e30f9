"""Saved and pickled streams up to format 4, whose events a tracker held and whose evidence a `Watch`."""

import math
from typing import Any

import numpy as np

from tada_torch.detection._streams.records import Recorder
from tada_torch.detection.stream import StreamScorer
from tada_torch.engine.rules import NOVELTY, STALL, VIEWS
from tada_torch.io.models import under
from tada_torch.nn.checks.statistics import CENTRE, DIVIDE, GROUPS

_RECORD_FIELDS = ("id", "state", "kind", "row", "time", "start_row", "start", "score", "channels", "sentence")
_STALLS = ("standstill", "dead feed")


def restore(stream: Any, state: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Finish loading a stream that has its latest rows already."""
    _restore(stream, state["events"], under("event.", arrays), under("watch.", arrays), state["next_end"])


def unpickle(stream: Any, state: dict[str, Any]) -> None:
    if "_model" not in state:  # Formats 1 and 2 hold a scorer and the latest rows.
        StreamScorer.__init__(stream, state["scorer"], state.get("named", True))
        stream._append(state["_recent"])
        stream._seen = state["_seen"]
        _restore_rows(stream, state["_next_end"])
        return
    watch, next_end = state.pop("_watch", None), state.pop("_next_end")
    if "_tracker" in state:  # Format 3
        old, arrivals = state.pop("_tracker"), state["arrivals"]
        arrivals.schema = vars(arrivals).pop("reading")
        episode = {} if old.episode is None else vars(old.episode)
        events = {"episode": episode, "waiting": old.waiting, "silence": old._silence}
        arrays = {name: episode[name] for name in ("blame", "context") if episode}
    else:
        events, arrays = _events_of(state["_recorder"])
    vars(stream).update(state, _built_for=None)
    stream._recorder, stream._feeder = Recorder(stream._present_model), stream._new_feeder()
    _restore(stream, events, arrays, {} if watch is None else _arrays_of(watch), next_end)


def _restore(
    stream: Any, events: dict[str, Any], arrays: dict[str, Any], watch: dict[str, Any], next_end: int
) -> None:
    if watch:
        _restore_watch(stream, watch)
    else:
        _restore_rows(stream, next_end)
    if "tracker" not in events:
        events, arrays = _of_format_3(events, arrays)
    ledger = _ledger_of(events["tracker"], stream.scorer.n_channels)
    stream._recorder.restore(events | {"ledger": ledger}, arrays)
    stream._feeder.state["step.latches"][2, 0, [latch for latch, _, _ in ledger["latches"]]] = 1


def _restore_rows(stream: Any, next_end: int) -> None:
    """A model without checks needs only its latest rows, and to know where its next step ends."""
    feeder, rows = stream._feeder, stream._recent
    window, stride = stream.scorer.window, stream.scorer.stride
    feeder.take(rows[(len(rows) + next_end - stream._seen - window) % stride if len(rows) >= window else 0 :])
    feeder.release()


def _restore_watch(stream: Any, watch: dict[str, np.ndarray]) -> None:
    feeder, checks = stream._feeder, stream._feeder.engine.checks
    arrays, kept, (seen, still) = feeder.arrays(), feeder.engine.kept, watch["counts"].tolist()
    rows = checks.unwrapped_rows(stream._recent[: len(stream._recent) - len(watch["waiting"])][-kept:])
    last, _, missing, repeats, side, _, _ = watch["meter.carried"]
    centre, divide = checks.frame[[CENTRE, DIVIDE]].numpy()
    # The meter kept the last readings less their centres, and adding those back may round them.
    readings = last + centre
    for row in rows:
        readings = np.where(np.isfinite(row), row, readings)
    arrays |= {
        "tail": np.concatenate([arrays["tail"], rows])[-kept:],
        "readings": readings[None],
        "seen": np.array(float(seen)),
        "still": np.full((1, 1), still if seen else -1.0),
        "runs": np.stack([missing, repeats, side * (last > divide), side * ~(last > divide)])[:, None],
        "waiting": watch["waiting"],
        "aside": np.concatenate([np.zeros_like(arrays["tail"]), watch["aside"][:-1]])[-kept:],
        "past.reasons": watch["aside"][-1:].astype(float),
    }
    # Each view had a past of its own, with one feature or one for each channel, and the checks one together.
    keys = [(index, 1) for index in range(stream.scorer.n_views)] + [("checks", VIEWS)]
    blocks, usual = (
        np.concatenate([_by_channel(watch[f"{key}.{name}"], count, len(centre)) for key, count in keys], -2)
        for name in ("blocks", "usual")
    )
    phase = int(watch["checks.count"][0]) % feeder.engine.past.block_steps.numpy()
    past = {
        "past.blocks": blocks[:-1],
        "past.sums": blocks[-1:],
        "past.usual": usual[None],
        "past.phase": phase,
    }
    feeder.restore(arrays | past)


def _by_channel(features: np.ndarray, count: int, n_channels: int) -> np.ndarray:
    return features.reshape(*features.shape[:-1], count, -1) * np.ones(n_channels)


def _ledger_of(tracker: dict[str, Any], n_channels: int) -> dict[str, Any]:
    """Each claim of an event on a channel becomes a latch, so that the event stays open."""
    owners: dict[int, dict[str, Any]] = {}
    for event in tracker["open"]:

        def held(name: str) -> list[int]:
            claimed = [channel for channel, number, _ in tracker[name] if number == event["number"]]  # noqa: B023
            return list(range(n_channels)) if -1 in claimed else claimed  # -1 stood for any channel.

        fired = dict(event["fired"])
        wanted = [(VIEWS, channel) for channel in held("blamed")]
        for channel in held("checked") + held("resting"):
            wanted += [(GROUPS[statistic], channel) for statistic, _ in fired.get(channel, ())]
        wanted += [(NOVELTY, channel) for _, channel in wanted]
        if event["kind"] in _STALLS:
            wanted = [(STALL, channel) for channel in range(n_channels)]
        latches = {kind * n_channels + channel for kind, channel in wanted} - owners.keys()
        spare = sorted(set(range(VIEWS * n_channels, (NOVELTY + 1) * n_channels)) - owners.keys())
        owners |= dict.fromkeys(latches or spare[-1:], event)
    # The old recent past had faulty channels set aside, so at first what they stir in others looks novel.
    if faults := [event for event in tracker["open"] if event["kind"] not in _STALLS]:
        owners = dict.fromkeys(range(NOVELTY * n_channels, STALL * n_channels), faults[0]) | owners
    kept = ("number", "kind", "opened", "is_overlapping", "score", "strength", "fired")
    events = [
        {name: event[name] for name in kept}
        | {"last_evidence": event["last_loud"], "blame": [item for item in event["blame"] if item[0] >= 0]}
        for event in tracker["open"]
    ]
    latches_on = [[latch, event["number"], event["opened"]] for latch, event in owners.items()]
    return {"count": tracker["count"], "latches": latches_on, "open": events}


def _events_of(recorder: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A pickled recorder of format 4, as it would have been saved."""
    old, stories, arrays = recorder.tracker, [], dict[str, np.ndarray]()
    tracker = {
        name: [[channel, *claim] for channel, claim in getattr(old, name).items()]
        for name in ("checked", "resting", "blamed")
    }
    events = [
        vars(event)
        | {
            "blame": list(event.blame.items()),
            "fired": [[c, list(rows.items())] for c, rows in event.fired.items()],
        }
        for event in old.open.values()
    ]
    for number, story in recorder.stories.items():
        plain = dict(vars(story))
        arrays |= {f"{number}.{name}": plain.pop(name) for name in ("blame", "context")}
        stories.append([number, plain])
    state = {
        "tracker": tracker | {"count": old.count, "open": events},
        "stories": stories,
        "silence": recorder.silence,
    }
    return state | {"waiting": [event._asdict() for event in recorder.waiting]}, arrays


def _arrays_of(watch: Any) -> dict[str, np.ndarray]:
    """Likewise, a pickled watch."""
    pasts = [("checks", watch.check_past), *enumerate(watch.pasts)]
    arrays = {
        f"{key}.{name}": getattr(past, name) for key, past in pasts for name in ("blocks", "usual", "count")
    }
    waiting, counts = np.concatenate([watch.tail[:0], *watch.waiting]), np.array([watch.seen, watch.still])
    return arrays | {
        "meter.carried": watch.meter.carried,
        "aside": watch.aside,
        "waiting": waiting,
        "counts": counts,
    }


def _of_format_3(state: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """It has at most one open event, which named no channel."""
    tracker: dict[str, Any] = {"count": 1, "checked": [], "resting": [], "blamed": [], "open": []}
    stories = []
    if old := state["episode"]:
        opened, heard = old["start_row"], old["last_loud"]
        event = {
            "number": 0,
            "kind": old["kind"],
            "opened": opened,
            "is_overlapping": False,
            "score": old["peak"],
            "strength": 1.0,  # It was not kept. The event has reached the threshold at least.
        }
        tracker |= {
            "open": [event | {"last_loud": heard, "blame": [[-1, 1.0]], "fired": []}],
            "blamed": [[-1, 0, heard]],
        }
        story = {name: old[name] for name in ("start", "channels", "sentence")}
        stories = [[0, story | {"told_at": opened + old["is_settled"]}]]
    waiting = [
        dict(zip(_RECORD_FIELDS, record, strict=True), strength=math.nan) for record in state["waiting"]
    ]
    state = {"tracker": tracker, "stories": stories, "waiting": waiting, "silence": state["silence"]}
    return state, {f"0.{name}": array for name, array in arrays.items()}
