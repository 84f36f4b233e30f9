"""The event tracker. It is causal, and a file replays it.

An event holds channels by claims, which lapse unless evidence renews them, and it closes when it has none. So
events on different channels overlap, and a lasting change in one channel leaves the others watched. A channel
has at most three claims: for the views' blame, for its checks, and for its death within another fault.
"""

from typing import NamedTuple

from tada_torch._compat.tracked import tracking_rules as rules
from tada_torch._compat.tracked.steps import Alarm, Check, Step
from tada_torch.engine import ledger
from tada_torch.nn.checks import statistics


class Event:
    def __init__(self, number: int, kind: str, opened: int, is_overlapping: bool) -> None:
        self.number, self.opened = number, opened
        self.kind = kind  # "fault", "lasting change", "standstill" or "dead feed"
        self.is_stall = kind in ["standstill", "dead feed"]
        self.is_overlapping = is_overlapping  # whether another was open by then
        self.state = "open"  # then "close", or "accepted" if the change now counts as normal
        self.strength, self.score = 0.0, 0.0
        self.last_loud, self.last_heard_by_views = 0, -1
        self.last_news, self.last_onset, self.last_check = opened, opened, opened
        self.loud_steps = 0  # in which the views alarmed
        # What each of its channels has added up of the evidence. It keeps those that it has let go.
        self.blame: dict[int, float] = {}
        # By channel, for each statistic that fired: the first row, its age then, and the last row.
        self.fired: dict[int, dict[int, list[int]]] = {}

    def as_live(self) -> ledger.Event:
        event = ledger.Event(self.number, self.kind, self.opened, self.is_overlapping)
        vars(event).update({name: vars(self)[name] for name in vars(event).keys() & vars(self).keys()})
        return event

    def has_fired(self, channel: int, statistic: int) -> bool:
        return channel in self.fired and statistic in self.fired[channel]

    def most_blamed(self) -> int:
        found, most = rules.ANY, 0.0
        for channel, blame in self.blame.items():
            if blame > most:
                found, most = channel, blame
        return found


class Claim(NamedTuple):
    event: int  # its number
    row: int  # the last with evidence for this channel


class Tracker:
    """`patience` is for how many rows an event holds a channel that has gone quiet."""

    def __init__(self, n_channels: int, stride: int, patience: int, confirm: float) -> None:
        self.n_channels, self.stride, self.patience, self.confirm = n_channels, stride, patience, confirm
        self.count = 0
        self.open: dict[int, Event] = {}  # by number, the oldest first
        self.checked: dict[int, Claim] = {}
        self.resting: dict[int, Claim] = {}
        self.blamed: dict[int, Claim] = {}
        # The sum of the latest strengths less 1, as in Page's CUSUM (1954): of the alarms, and of the news.
        self.excess = [0.0, 0.0]
        self.latest: list[float] = []  # the news of the last few steps
        self.shifted: dict[int, int] = {}  # the last row at which a check found each channel out of place
        self.in_doubt = False  # whether the last step's news may have been the end of a lasting change

    def is_idle(self) -> bool:
        """Whether a quiet step would change nothing."""
        return len(self.open) == 0 and not any(self.excess + self.latest)

    def take(self, step: Step) -> tuple[list[Event], list[Event]]:
        """The events that this step opens, and those that it closes."""
        known = self.count
        for index, alarm in enumerate([step.alarm, step.news]):
            self.excess[index] = max(0.0, min(self.excess[index], self.confirm) + alarm.strength - 1)
        if step.standstill > 1:
            self._standstill(step)
        else:
            for check in step.checks:
                if check.strength > 1:
                    self._check(step, check)
                else:
                    self._renew(step, check)
            self._news(step)
            self._alarm(step)
        self.latest = self.latest[1 - rules.STEPS_COMPARED :]
        self.latest.append(step.news.strength)
        return [self.open[number] for number in range(known, self.count)], self._let_go(step)

    def close_all(self) -> list[Event]:
        closed = list(self.open.values())
        for event in closed:
            event.state = "close"
        for claims in [self.checked, self.resting, self.blamed]:
            claims.clear()
        self.open.clear()
        self.latest.clear()
        self.shifted.clear()
        self.excess, self.in_doubt = [0.0, 0.0], False
        return closed

    def _standstill(self, step: Step) -> None:
        """It takes every free channel, since the checks and the views of all will echo it for a while."""
        event: Event | None = None
        for candidate in self.open.values():
            if candidate.is_stall:
                event = candidate
        if event is None:
            event = self._opened(step, "dead feed" if step.is_dead else "standstill")
        for channel in range(rules.ANY, self.n_channels):
            self.checked[channel] = Claim(self._checker(channel, event).number, step.row)
        event.last_check = event.last_news = event.last_onset = step.row
        self._hear(event, step, step.standstill)

    def _renew(self, step: Step, check: Check) -> None:
        """A check that does not quite fire keeps what its channel has."""
        for claims in [self.checked, self.resting] if check.is_dead else [self.checked]:
            claim = claims.get(check.channel)
            if claim is not None and not self.open[claim.event].is_stall:
                claims[check.channel] = Claim(claim.event, max(claim.row, step.row))

    def _check(self, step: Step, check: Check) -> None:
        channel, event = check.channel, self._holder_of(step, check)
        if event is None:
            if step.is_stalling:
                return
            event = self._young_or_new(step)
        other = self._checker(channel, event)
        # A sensor that froze is held for as long again, so that one which keeps sticking is one event.
        probation = min(check.age, rules.MOST_PROBATION) if check.statistic == statistics.FROZEN else 0
        claim = Claim(event.number, step.row + probation)
        if check.is_dead and other.number != event.number and not other.is_stall:
            # A shift cannot be measured while its sensor rests, and is taken to go on.
            self.resting[channel], self.checked[channel] = claim, Claim(other.number, step.row)
            other.last_check = step.row
        else:
            self.checked[channel] = claim
        if check.is_current:
            self.shifted[channel] = step.row
        if not event.is_stall:
            event.last_check = step.row
            event.blame[channel] = event.blame.get(channel, 0.0) + 1
            unfired: dict[int, list[int]] = {}
            fired = event.fired.setdefault(channel, unfired)
            rows = fired.setdefault(check.statistic, [step.row, check.age, 0])
            rows[2] = step.row
            self._hear(event, step, check.strength + min(1.0, (step.row - rows[0]) / rules.PERSISTENT_ROWS))

    def _holder_of(self, step: Step, check: Check) -> Event | None:
        """The event of this channel that accounts for a check that fires."""
        kinds = [self.resting, self.checked, self.blamed] if check.is_dead else [self.checked, self.blamed]
        began = step.row - check.age
        for event in self._holders([check.channel], kinds):
            has_fired = event.has_fired(check.channel, check.statistic)
            froze_before = has_fired and check.statistic == statistics.FROZEN
            if event.is_stall:
                if step.row - check.echo <= event.last_check + self.stride:
                    return event
            elif check.is_dead and not has_fired:
                if began <= event.opened + self.patience:
                    return event
            elif began <= event.last_check + self.patience or froze_before:
                is_settled = step.row - max(event.opened, event.last_onset) > self.patience
                return None if is_settled and check.strength > rules.ESCALATION * event.strength else event
        return None

    def _news(self, step: Step) -> None:
        """News that goes on belongs to its event. After a lull, or with a jump, it may be a new one."""
        strength, suspects = step.news
        was_in_doubt, self.in_doubt = self.in_doubt, False
        if strength <= rules.HOLD:
            return
        main: list[int] = []
        for channel, share in suspects.items():
            if share >= rules.ACCOUNTS:
                main.append(channel)
        running = self._running(list(self.open.values()), step)
        holder = _first(self._running(self._holders(main, [self.blamed, self.checked]), step))
        is_jump = len(self.latest) == 0 or strength > rules.JUMP * max(self.latest)
        if holder is not None and not step.is_sudden:  # A long view rises as a fault fills its window.
            is_jump = False
        is_onset = (is_jump or was_in_doubt or len(running) == 0) and self.excess[1] > self.confirm
        if step.is_stalling or (holder is not None and step.row - holder.last_onset <= self.patience):
            is_onset = False

        # The end of a shift is a jump too. It is a new fault only if the shift outlasts the next step.
        shifted = self._shifted_suspects(step)
        returned = self._returned(shifted, main, step)
        if is_onset and returned is not None:
            is_onset, holder = False, returned
        elif is_onset and len(shifted) > 0 and not was_in_doubt:
            self.in_doubt = True
            return

        if is_onset:
            holder = self._young_or_new(step)
        elif holder is None and len(running) > 0 and strength > 1:
            last_news = [event.last_news for event in running]
            holder = running[last_news.index(max(last_news))]
        if holder is not None:
            holder.last_news = step.row if strength > 1 else holder.last_news
            holder.last_onset = step.row if is_jump else holder.last_onset
            self._blame(holder, step, step.news)

    def _running(self, events: list[Event], step: Step) -> list[Event]:
        """Those that have had news of late."""
        found: list[Event] = []
        for event in events:
            if step.row - event.last_news <= self.patience:
                found.append(event)
        return found

    def _shifted_suspects(self, step: Step) -> list[int]:
        """Those that a check has found out of place in the last two steps."""
        found: list[int] = []
        for channel in list(step.news.suspects.keys()) + list(step.alarm.suspects.keys()):
            row = self.shifted.get(channel)
            if row is not None and channel in self.checked and step.row - row <= 2 * self.stride:
                found.append(channel)
        return found

    def _returned(self, shifted: list[int], main: list[int], step: Step) -> Event | None:
        """The event of a channel that has just come back from its shift, or from a rest within one."""
        for channel in shifted:
            if self.shifted[channel] < step.row:
                return self.open[self.checked[channel].event]
        for channel in main:
            if channel in self.resting and channel in self.checked:
                return self.open[self.checked[channel].event]
        return None

    def _holders(self, channels: list[int], kinds: list[dict[int, Claim]]) -> list[Event]:
        found: list[Event] = []
        for channel in channels:
            for claims in kinds:
                if channel in claims:
                    found.append(self.open[claims[channel].event])
        return found

    def _checker(self, channel: int, default: Event) -> Event:
        """The event that holds a channel for its checks."""
        return self.open[self.checked[channel].event] if channel in self.checked else default

    def _alarm(self, step: Step) -> None:
        """An alarm that is no news keeps the open events going, and opens one only if there is none."""
        strength, suspects = step.alarm
        if strength <= rules.HOLD:
            return
        holders = self._holders(list(suspects.keys()), [self.checked, self.blamed])
        event = _first(holders + list(self.open.values()))
        if event is None and self.excess[0] > self.confirm and not step.is_stalling:
            event = self._opened(step, "fault")
        if event is not None and event.last_heard_by_views < step.row:
            self._blame(event, step, step.alarm)

    def _blame(self, event: Event, step: Step, alarm: Alarm) -> None:
        is_young = step.row - event.opened <= rules.JOIN_ROWS
        for channel, share in alarm.suspects.items():
            claim = self.blamed.get(channel)
            if share < 1 and self._checker(channel, event).number != event.number:
                continue
            if claim is None or claim.event == event.number or (is_young and share >= rules.ACCOUNTS):
                self.blamed[channel] = Claim(event.number, step.row)
                if alarm.strength > 1 and not event.is_stall:
                    event.blame[channel] = event.blame.get(channel, 0.0) + share
        event.last_heard_by_views = step.row
        event.loud_steps += int(alarm.strength > 1)
        self._hear(event, step, alarm.strength)

    def _hear(self, event: Event, step: Step, strength: float) -> None:
        event.strength, event.score = max(event.strength, strength), max(event.score, step.score)
        event.last_loud = step.row
        if event.kind == "fault" and step.row - event.opened >= rules.LASTING_ROWS:
            event.kind = "lasting change"

    def _young_or_new(self, step: Step) -> Event:
        events = list(self.open.values())
        if len(events) > 0 and step.row - events[-1].opened <= rules.JOIN_ROWS:
            return events[-1]
        return self._opened(step, "fault")

    def _opened(self, step: Step, kind: str) -> Event:
        event = Event(self.count, kind, step.row, len(self.open) > 0)
        self.open[event.number] = event
        self.count += 1
        return event

    def _let_go(self, step: Step) -> list[Event]:
        holding: list[int] = []
        for claims in [self.checked, self.resting, self.blamed]:
            for channel, claim in list(claims.items()):
                if step.row - claim.row < self.patience:
                    holding.append(claim.event)
                else:
                    claims.pop(channel)
        closed: list[Event] = []
        for event in list(self.open.values()):
            if event.number not in holding and event.last_loud < step.row:
                closed.append(self.open.pop(event.number))
                event.state = "accepted" if event.most_blamed() in step.changed else "close"
                if event.state == "accepted" and event.kind == "fault":
                    event.kind = "lasting change"
        return closed


def _first(events: list[Event]) -> Event | None:
    return events[0] if len(events) > 0 else None
