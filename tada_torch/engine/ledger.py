"""From latches to events. All of this file compiles to TorchScript, for exported monitors.

Each latch that is on belongs to one event, and an event is open while it has one. A latch that sets:

1. joins the newest event, if that opened within `join_rows`;
2. or else opens an event, if it is one of novelty, unless that is only handed on within a new event;
3. or else joins the event of another latch of its channel, or failing that the oldest event;
4. or else, with none open, opens one.

The latches of a stall make an event of their own, which no other joins.
"""

from tada_torch.engine import rules

# So many records of events wait for a caller who does not ask for them.
MOST_WAITING = 32


class Event:
    def __init__(self, number: int, kind: str, opened: int, is_overlapping: bool) -> None:
        self.number, self.opened = number, opened
        self.kind = kind  # "fault", "lasting change", "standstill" or "dead feed"
        self.is_stall = kind in ["standstill", "dead feed"]
        self.is_overlapping = is_overlapping  # whether another fault was open by then
        self.state = "open"  # then "close", or "accepted" if the change now counts as normal
        self.strength, self.score = 0.0, 0.0
        self.last_evidence = opened  # the last row at which it had a strength over 1
        self.loud_steps = 0  # in which the views had one
        self.blame: dict[int, float] = {}  # for each channel, the sum of such strengths
        self.named: list[int] = []  # the channels that an exported monitor names
        # By channel, for each statistic that fired: the first row, its age then, and the last row.
        self.fired: dict[int, dict[int, list[int]]] = {}


class Ledger:
    """A latch is known by its place in the engine's `[6, D]`, flattened."""

    def __init__(self, n_channels: int, join_rows: int, persistent_rows: int, lasting_rows: int) -> None:
        self.n_channels, self.join_rows = n_channels, join_rows
        self.persistent_rows, self.lasting_rows = persistent_rows, lasting_rows
        self.count = 0
        self.open: dict[int, Event] = {}  # by number, the oldest first
        self.owner: dict[int, int] = {}  # the number of each latch's event
        self.set_at: dict[int, int] = {}  # and the row at which it set

    def take(
        self,
        row: int,
        score: float,
        latches: list[int],
        strengths: list[float],
        is_dead: bool,
        changed: list[int],
    ) -> tuple[list[Event], list[Event]]:
        """The events that a step opens and closes, from the `latches` that are on and their strengths."""
        known, fresh = self.count, [False for _ in latches]
        for index, latch in enumerate(latches):
            fresh[index] = latch not in self.owner
        for is_novelty in [True, False]:  # Novelty first, so that what sets with it joins its event.
            for index, latch in enumerate(latches):
                if fresh[index] and (latch // self.n_channels == rules.NOVELTY) == is_novelty:
                    self.owner[latch], self.set_at[latch] = (
                        self._event_for(latch, latches, row, is_dead).number,
                        row,
                    )
        self._add_evidence(row, score, latches, strengths)
        opened = [self.open[number] for number in range(known, self.count)]
        return opened, self.release(latches, changed) if len(self.owner) > len(latches) else opened[:0]

    def release(self, latches: list[int], changed: list[int]) -> list[Event]:
        """Keep only these latches, and close the events that then have none."""
        for latch in list(self.owner.keys()):
            if latch not in latches:
                self.owner.pop(latch)
                self.set_at.pop(latch)
        closed: list[Event] = []
        for event in list(self.open.values()):
            if event.number not in list(self.owner.values()):
                blames = list(event.blame.values())
                is_accepted = (
                    len(blames) > 0 and list(event.blame.keys())[blames.index(max(blames))] in changed
                )
                event.state = "accepted" if is_accepted else "close"
                event.kind = "lasting change" if is_accepted else event.kind
                closed.append(self.open.pop(event.number))
        return closed

    def name(self, is_open: list[bool]) -> None:
        """Each event names those of its latches' channels that are open, and keeps the last that were."""
        for event in self.open.values():
            named: list[int] = []
            for latch, number in self.owner.items():
                channel = latch % self.n_channels
                if number == event.number and is_open[channel] and channel not in named:
                    named.append(channel)
            event.named = sorted(named) if len(named) > 0 else event.named

    def _event_for(self, latch: int, latches: list[int], row: int, is_dead: bool) -> Event:
        kind, channel = latch // self.n_channels, latch % self.n_channels
        alike: list[Event] = []
        for event in self.open.values():
            if event.is_stall == (kind == rules.STALL):
                alike.append(event)
        if len(alike) > 0 and (kind == rules.STALL or row - alike[-1].opened <= self.join_rows):
            return alike[-1]
        if kind == rules.NOVELTY and self._is_handed_on(channel, latches):
            return self.open[self.owner[latch - self.n_channels]]
        if kind < rules.NOVELTY:
            for other in range(channel, rules.STALL * self.n_channels, self.n_channels):
                if other in self.owner:
                    return self.open[self.owner[other]]
            if len(alike) > 0:
                return alike[0]
        name = "fault" if kind != rules.STALL else "dead feed" if is_dead else "standstill"
        self.open[self.count] = Event(self.count, name, row, len(alike) > 0)
        self.count += 1
        return self.open[self.count - 1]

    def _is_handed_on(self, channel: int, latches: list[int]) -> bool:
        """Two channels that explain each other take turns to lead the blame for one new fault."""
        for kind in range(rules.VIEWS):
            if kind * self.n_channels + channel in latches:
                return False
        event = self.owner.get(rules.VIEWS * self.n_channels + channel, -1)
        for latch, number in self.owner.items():
            if number == event and latch // self.n_channels == rules.NOVELTY:
                return True
        return False

    def _add_evidence(self, row: int, score: float, latches: list[int], strengths: list[float]) -> None:
        loud: list[int] = []
        for index, latch in enumerate(latches):
            strength = strengths[index]
            if strength <= 1:
                continue
            event, kind, channel = (
                self.open[self.owner[latch]],
                latch // self.n_channels,
                latch % self.n_channels,
            )
            if kind < rules.VIEWS:
                strength += min(1.0, (row - self.set_at[latch]) / self.persistent_rows)
            elif kind < rules.STALL and event.number not in loud:
                loud.append(event.number)
                event.loud_steps += 1
            event.strength, event.score, event.last_evidence = (
                max(event.strength, strength),
                max(event.score, score),
                row,
            )
            if not event.is_stall:
                event.blame[channel] = event.blame.get(channel, 0.0) + strength
                event.kind = "lasting change" if row - event.opened >= self.lasting_rows else event.kind
