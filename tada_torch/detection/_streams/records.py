"""From the ledger's events to a stream's records: when they were made, and what changed."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from tada_torch.detection._scoring.feeding import ledger_of, patience_of
from tada_torch.detection._streams.lasting import certain_rows
from tada_torch.detection.explanation import direct_blame
from tada_torch.detection.policy import Policy
from tada_torch.detection.telling.blame import checked_rows, event_changes, find_changes
from tada_torch.detection.telling.changes import sentence
from tada_torch.detection.telling.misfits import misfit_rows
from tada_torch.detection.telling.scene import Scene
from tada_torch.engine.ledger import MOST_WAITING, Event, Ledger
from tada_torch.engine.rules import STALL_STRENGTH
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.scoring import cpu_work, on_cpu
from tada_torch.io.models import prefixed, under
from tada_torch.io.series import format_duration
from tada_torch.nn import Scorer

# The rows from before an event that are kept to compare it with.
_CONTEXT_ROWS = 512


class _Record(NamedTuple):
    id: str
    state: str
    kind: str
    row: int
    time: Any
    start_row: int
    start: Any
    score: float
    channels: list[str]
    sentence: str


class StreamEvent(_Record):
    """`state` is "open", "close", or "accepted" when an adapting stream takes the change as normal.

    Both records of an event have the same `id`, and keep it if a restart repeats them. `kind` is "fault",
    "standstill" or "dead feed"; a fault that has gone on for long closes as a "lasting change". `row` and
    `time` say when the record was made, and `start_row` and `start` when the event opened. `score` and
    `strength` are the highest so far. A strength is 0 for a usual score and 1 at the threshold.

    Programs unpack a record into ten values, so `strength` is an attribute and a key of `_asdict` only.
    """

    strength = math.nan  # in a record that release 0.3.0 made

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"strength": self.strength}

    def _replace(self, **changes: Any) -> "StreamEvent":
        return _event_of(**self._asdict() | changes)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, strength={self.strength!r})"


def _event_of(*fields: Any, strength: float, **named: Any) -> StreamEvent:
    event = StreamEvent(*fields, **named)
    event.strength = strength
    return event


@dataclass
class Story:
    """What is told of an open event."""

    start: Any  # the time at which it opened
    channels: list[str]
    sentence: str
    blame: np.ndarray  # for an event whose evidence names no channel
    context: np.ndarray  # rows from before it
    told_at: int  # the row at which it was last described
    lead: int = 0  # how many rows of the fault had come when it opened
    lasted: int = 1  # for how many rows its cause has lasted for certain, if the policy asks
    is_announced: bool = True


class Recorder:
    """Makes a record when an event of its ledger first meets the policy, and then one when it closes."""

    policy = Policy()
    is_silence_announced = True

    def __init__(self, model: Callable[[], FittedModel]) -> None:
        self._model = model
        self.ledger = ledger_of(model())
        self.stories: dict[int, Story] = {}  # by the event's number
        self.waiting: deque[StreamEvent] = deque()
        self.silence: list[Any] | None = None  # the row and time at which the feed fell silent

    def forget_old(self) -> None:
        """A caller who never asks for the records must not fill the memory with them."""
        while len(self.waiting) > MOST_WAITING:
            self.waiting.popleft()

    def observe(
        self,
        row: int,
        opened: list[Event],
        closed: list[Event],
        recent: np.ndarray,
        time: Any,
        windows: np.ndarray | None,
    ) -> None:
        """After a step of the ledger. `recent` has the latest rows, and `windows` its `shortest_windows`."""
        for event in closed:
            self._close(event, row, time)
        for event in opened:
            self.stories[event.number] = self._story_of(event, recent, time)
        for event in self.ledger.open.values():
            # Its first few rows may have misled. After a while there are enough to tell a step from a spike.
            story, age = self.stories[event.number], row - event.opened
            is_due = story.told_at == event.opened and age >= min(patience_of(self._model()), _CONTEXT_ROWS)
            is_fresh_check = any(first == row for first, _, _ in _firings(event)) and age > 0
            if windows is not None:
                story.lasted = max(story.lasted, certain_rows(event, row, windows))
            is_new = not story.is_announced and self.policy.admits(event.kind, event.strength, story.lasted)
            if is_new or (story.is_announced and (is_due or is_fresh_check)):
                self._describe(event, story, recent, row)
            if is_new:
                story.is_announced = True
                self.waiting.append(_record(event, story, row, time))

    def close(self, row: int, time: Any, state: str = "close") -> None:
        for event in self.ledger.release([], []):
            event.state = state
            self._close(event, row, time)

    def fall_silent(self, row: int, time: Any, seconds: float) -> None:
        """No reading has come for too long after this row, and for these seconds so far."""
        if self.silence is None:
            self.close(row, time)
            self.silence, self.is_silence_announced = [row, time], False
        rows = seconds / (self._model().schema.period or 1.0)
        if not self.is_silence_announced and self.policy.admits("dead feed", STALL_STRENGTH, rows):
            self.is_silence_announced = True
            self.waiting.extend(self.open_events(row, time))

    def resume(self, row: int, time: Any, gap: float | None) -> None:
        """A row has come."""
        if self.silence is not None and self.is_silence_announced:
            lasted = f" for {format_duration(gap, 3)}" if gap else ""
            self.waiting.append(self._of_silence("close", row, time, f"Dead feed: no readings came{lasted}"))
        self.silence = None

    def open_events(self, row: int, time: Any) -> list[StreamEvent]:
        if self.silence is not None and self.is_silence_announced:
            return [self._of_silence("open", row, time, "Dead feed: no readings are coming")]
        told = ((event, self.stories[number]) for number, event in self.ledger.open.items())
        return [_record(event, story, row, time) for event, story in told if story.is_announced]

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        stories, arrays = [], dict[str, np.ndarray]()
        for number, story in self.stories.items():
            plain = asdict(story)
            arrays |= prefixed(f"{number}.", {name: plain.pop(name) for name in ("blame", "context")})
            stories.append([number, plain])
        state: dict[str, Any] = {"ledger": _to_plain(self.ledger), "stories": stories, "policy": self.policy}
        state["is_silence_announced"] = self.is_silence_announced
        waiting = [event._asdict() for event in self.waiting]
        return state | {"waiting": waiting, "silence": self.silence}, arrays

    def restore(self, state: dict[str, Any], arrays: dict[str, Any]) -> None:
        _restore(self.ledger, state["ledger"])
        self.stories = {
            number: Story(**plain, **under(f"{number}.", arrays)) for number, plain in state["stories"]
        }
        self.waiting.extend(_event_of(**event) for event in state["waiting"])
        self.silence, self.is_silence_announced = state["silence"], state.get("is_silence_announced", True)
        self.policy = Policy(*state.get("policy", ()))

    def _story_of(self, event: Event, recent: np.ndarray, time: Any) -> Story:
        model = self._model()
        scorer = model.scorer
        if event.is_stall or model.recipe.is_latched:
            blame, window = np.zeros(scorer.n_channels), min(view.window for view in scorer.each_view())
            checked = checked_rows(event, model, recent, event.opened - len(recent) + 1).values()
            since = [len(recent) - int(faulty[0]) for _, faulty in checked]
            lead = max(_newest_rows(scorer, window), misfit_rows(model, recent, list(event.blame)), *since)
        else:
            blame, window = self._loudest_view(recent)
            lead = _newest_rows(scorer, window)
        context = recent[: -max(window, lead)][-_CONTEXT_ROWS:].copy()
        return Story(time, [], "", blame, context, event.opened, lead, is_announced=False)

    def _close(self, event: Event, row: int, time: Any) -> None:
        if (story := self.stories.pop(event.number)).is_announced:
            self.waiting.append(_record(event, story, row, time))

    @cpu_work()
    def _loudest_view(self, recent: np.ndarray) -> tuple[np.ndarray, int]:
        """Its blame for each channel, and its window."""
        model = self._model()
        scorer = on_cpu(model.scorer)
        windows = [torch.tensor(recent[None, -view.window :]) for view in scorer.each_view()]
        parts = [
            scorer.contribution(index, scorer.views[index](last)).item() for index, last in enumerate(windows)
        ]
        loudest = int(np.argmax(parts))
        view, blame = scorer.views[loudest], np.zeros(scorer.n_channels)
        if (
            loudest in model.baselines
        ):  # A stream made from a bare scorer lacks what some views need for this.
            blame = view.evidence(windows[loudest], model.baselines[loudest]).channels
        direct = direct_blame(scorer, recent, len(recent) - _newest_rows(scorer, view.window))
        return blame if direct is None else direct, view.window

    def _describe(self, event: Event, story: Story, recent: np.ndarray, row: int) -> None:
        """From the event's rows so far, or from as many as are still held."""
        model = self._model()
        start = max(0, len(recent) - max(1, row - event.opened + story.lead))
        scene = Scene(model, recent, start, len(recent), story.context, story.context)
        if event.is_stall or model.recipe.is_latched:
            changes = event_changes(event, scene, row - len(recent) + 1)
        else:
            changes = find_changes(scene, story.blame)
        if not story.sentence or changes[0].kind != "odd":
            story.channels = [change.channel for change in changes if change.channel]
            story.sentence = sentence(changes, model.schema.options.get("units", {}))
        story.told_at = row

    def _of_silence(self, state: str, row: int, time: Any, text: str) -> StreamEvent:
        assert self.silence is not None
        start_row, start = self.silence
        when = row, time, start_row, start
        return _event_of(
            f"feed-{start_row}", state, "dead feed", *when, 0.0, [], text, strength=STALL_STRENGTH
        )


def _record(event: Event, story: Story, row: int, time: Any) -> StreamEvent:
    text = story.sentence + (
        "; this has lasted, and now counts as normal" if event.state == "accepted" else ""
    )
    what = f"event-{event.opened}", event.state, event.kind
    when = row, time, event.opened, story.start
    return _event_of(*what, *when, event.score, story.channels, text, strength=event.strength)


def _newest_rows(scorer: Scorer, window: int) -> int:
    """A window alarms once a fault fills about a third of it. A change takes two rows to show."""
    return max(scorer.stride, window // 3, 2)


def _firings(event: Event) -> list[list[int]]:
    return [rows for fired in event.fired.values() for rows in fired.values()]


def _to_plain(ledger: Ledger) -> dict[str, Any]:
    """JSON has no numbers as keys, so each mapping becomes a list of its items."""
    events = []
    for event in ledger.open.values():
        fired = [[channel, list(rows.items())] for channel, rows in event.fired.items()]
        events.append(vars(event) | {"blame": list(event.blame.items()), "fired": fired})
    latches = [[latch, number, ledger.set_at[latch]] for latch, number in ledger.owner.items()]
    return {"count": ledger.count, "latches": latches, "open": events}


def _restore(ledger: Ledger, plain: dict[str, Any]) -> None:
    ledger.count = plain["count"]
    for latch, number, row in plain["latches"]:
        ledger.owner[latch], ledger.set_at[latch] = number, row
    for saved in plain["open"]:
        event = ledger.open[saved["number"]] = Event(
            saved["number"], saved["kind"], saved["opened"], saved["is_overlapping"]
        )
        fired = {channel: dict(rows) for channel, rows in saved["fired"]}
        vars(event).update(saved, blame=dict(saved["blame"]), fired=fired)
