"""Live readings to rows, by the rules for files: one rate, held values, and breaks at long gaps."""

import math
import statistics
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from tada_torch._compat.series import ClockUpgrade, upgraded_clock
from tada_torch.io.series._durations import format_duration
from tada_torch.io.series._shaping import rule
from tada_torch.io.series._shaping.order import CHANGE_HOURS, CHANGE_MONTHS, HOUR

_STEPS_CHECKED = 15
# After this many late readings in a row, it is the clock that has gone back.
_MOST_LATE = 20
# A step across a change of the clock is an hour and a period, and this many seconds of jitter at the least.
_LEAST_JITTER = 2.0
_ROUNDING = 1e-6  # of a period: seconds are floats here, and may just miss the end of their row


class LiveReading(NamedTuple):
    """One line or record. `given` says which channels it speaks of; None means all.

    `seconds`, `is_local` and `correction` are those of the time's `Moment`.
    """

    time: Any
    seconds: float | None
    values: np.ndarray
    given: np.ndarray | None = None
    is_local: bool = False
    correction: float = 0.0


class Tick(NamedTuple):
    """One row. If the series breaks before it, `gap` is the seconds of silence: 0 if the clock was set."""

    time: Any
    values: np.ndarray
    gap: float | None = None


class Clock(ClockUpgrade):
    """Without a `period` or without times, each whole row passes as it comes."""

    def __init__(
        self,
        channels: Sequence[str],
        period: float | None,
        options: Mapping[str, Any],
        holds: Mapping[str, float],
    ) -> None:
        self.period, self._is_grid = period, bool(period and options.get("resample"))
        self._holds = np.array([holds.get(name, 0.0) for name in channels])
        shortest_hold = min(self._holds[self._holds > 0], default=0) if self._is_grid else 0
        self.longest_gap = rule.longest_gap(period or math.inf, shortest_hold, options.get("max_gap"))
        self._latest, self._read_at = np.full(len(channels), np.nan), np.full(len(channels), -np.inf)
        self._now: float | None = None  # of the latest reading
        self._pending: list[Any] | None = None  # the seconds and the time of the row that is being filled
        self._emitted: float | None = None  # the seconds of the last row that was given out
        self._gap: float | None = None
        self._steps: list[float] = []
        self._waiting: list[LiveReading] = []  # late readings, until it is clear whether the clock went back
        self.left_out = 0  # late readings

    def feed(self, reading: LiveReading) -> Iterator[Tick]:
        seconds, given = reading.seconds, reading.given
        if given is None and (seconds is None or self.period is None):
            yield Tick(reading.time, reading.values)
            return
        if seconds is None:
            raise ValueError("A reading of one tag needs a time, to be put in a row with the others.")
        if reading.correction:
            self._correct(reading.correction)
        step = 0.0 if self._now is None else seconds - self._now
        in_open_row = self._is_grid and self._pending is not None and self._slot(seconds) == self._pending[0]
        is_late = step < 0 and not in_open_row
        is_set = (is_late or step > self.longest_gap) and self._is_daylight_saving(reading, step)
        if is_late and not is_set:
            yield from self._hold_back(reading)
            return
        self.left_out += len(self._waiting)
        self._waiting = []
        yield from self._take(reading, is_set)

    def _hold_back(self, reading: LiveReading) -> Iterator[Tick]:
        """A few late readings are left out. Many are a new piece of the series, from the first of them."""
        if not self._waiting:
            warnings.warn(
                "Readings that come after later ones are left out, unless so many follow that the clock must "
                "have gone back.",
                stacklevel=2,
            )
        self._waiting.append(reading._replace(correction=0.0))
        if len(self._waiting) > _MOST_LATE * (1 if reading.given is None else len(reading.values)):
            (first, *others), self._waiting = self._waiting, []
            yield from self._take(first, is_set=True)
            for other in others:
                yield from self.feed(other)

    def _take(self, reading: LiveReading, is_set: bool) -> Iterator[Tick]:
        """`is_set` says that the clock was set since the last reading."""
        time, seconds, values, given = reading[:4]
        assert seconds is not None
        step = 0.0 if self._now is None or is_set else seconds - self._now
        slot = self._slot(seconds)
        is_break = is_set or (step > self.longest_gap and self._skips_a_row(self._slot(seconds - step), slot))
        self._now = seconds if step >= 0 else self._now
        self._check_rate(step)
        yield from self._close_rows_before(slot, is_break)
        if is_break:
            self._gap, self._emitted = step, None  # No later reading may fill the gap with rows.
        if is_set:  # The ages of the held readings are unknown.
            self._read_at[:] = -np.inf
        # An empty cell of a slow channel is no reading. One of a tag says that its sensor is bad.
        fresh = (~np.isnan(values) | (self._holds == 0)) if given is None else given
        self._latest[fresh], self._read_at[fresh] = values[fresh], seconds
        self._pending = [slot, time if slot == seconds else _label(slot, time)]
        is_whole = given is None or bool((self._read_at == seconds).all())
        if is_whole and slot == seconds and (given is None or not self._is_grid):
            yield from self.flush()

    def flush(self) -> Iterator[Tick]:
        """The row that is still being filled, if there is one."""
        if self._pending is not None:
            (seconds, time), self._pending = self._pending, None
            yield self._row(seconds, time)

    def state(self) -> dict[str, Any]:
        pending = self._pending and [self._pending[0], str(self._pending[1])]
        held = {"_latest": self._latest.tolist(), "_read_at": self._read_at.tolist(), "_pending": pending}
        held["_waiting"] = [
            {**one._asdict(), "values": one.values.tolist(), "given": np.asarray(one.given).tolist()}
            for one in self._waiting
        ]
        return held | {name: getattr(self, name) for name in ("_now", "_gap", "_steps", "_emitted")}

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self).update(upgraded_clock(state, self.longest_gap))
        self._latest, self._read_at = np.array(state["_latest"]), np.array(state["_read_at"])
        self._waiting = [
            LiveReading(**one | {name: one[name] and np.array(one[name]) for name in ("values", "given")})
            for one in state.get("_waiting", ())
        ]

    def _is_daylight_saving(self, reading: LiveReading, step: float) -> bool:
        """Whether local time has jumped by an hour, on a night on which it may."""
        if not reading.is_local or self.period is None or reading.seconds is None:
            return False
        true_step = step + HOUR if step < 0 else step - HOUR
        if not 0 <= true_step <= self.period + max(self.period / 2, _LEAST_JITTER):
            return False
        standard = datetime.fromtimestamp(reading.seconds - (0 if step < 0 else HOUR), UTC)
        return standard.month in CHANGE_MONTHS and standard.hour in CHANGE_HOURS

    def _correct(self, seconds: float) -> None:
        """Move all earlier times, so that a better reading of them is not taken for a gap."""
        if self._now is None:
            return
        self._now += seconds
        self._read_at += seconds
        if self._emitted is not None:
            self._emitted += seconds
        if self._pending is not None:
            self._pending[0] = self._slot(self._now)

    def _slot(self, seconds: float) -> float:
        """The time of the row that a reading belongs to: never before it."""
        if not self._is_grid or self.period is None:
            return seconds
        slot = rule.slot_of(seconds, self.period, _ROUNDING * self.period) * self.period
        return seconds if abs(slot - seconds) < _ROUNDING * self.period else slot

    def _skips_a_row(self, earlier: float, later: float) -> bool:
        return not (self._is_grid and self.period) or later - earlier > 1.5 * self.period

    def _close_rows_before(self, slot: float, is_break: bool) -> Iterator[Tick]:
        like = self._pending and self._pending[1]
        if self._pending is not None and (is_break or slot > self._pending[0]):
            yield from self.flush()
        while self._is_grid and self.period and not is_break and self._emitted is not None:
            if not self._skips_a_row(self._emitted, slot):
                break
            yield self._row(self._emitted + self.period, _label(self._emitted + self.period, like))

    def _row(self, seconds: float, time: Any) -> Tick:
        width = self.period if self.period and self._is_grid else 0
        limits = rule.oldest_age(self._holds, width, _ROUNDING * width)
        tick = Tick(time, np.where(seconds - self._read_at <= limits, self._latest, np.nan), self._gap)
        self._gap, self._emitted = None, seconds
        return tick

    def _check_rate(self, step: float) -> None:
        """On the first steps. Only a model that was fitted on a grid takes faster readings."""
        if self.period is None or step <= 0 or len(self._steps) >= _STEPS_CHECKED:
            return
        self._steps.append(step)
        usual = statistics.median(self._steps)
        if len(self._steps) < _STEPS_CHECKED or abs(usual / self.period - 1) <= 0.25:
            return
        wanted = format_duration(self.period)
        problem = f"Readings come every {format_duration(usual, 3)}, and the model expects {wanted}"
        if usual > self.period and usual > self._holds.max():
            self._steps.clear()
            raise ValueError(f"{problem}. Send them at that rate, or fit again on data like this.")
        if usual < self.period and not self._is_grid:
            self._steps.clear()
            raise ValueError(f"{problem}. Fit again with resample={wanted!r} (--resample {wanted}).")


def _label(seconds: float, like: Any) -> Any:
    """The time of a grid row, in the manner of a reading's own."""
    try:
        zone = (datetime.fromisoformat(like) if isinstance(like, str) else like).tzinfo
    except (ValueError, AttributeError):
        zone = None
    if seconds < 1e8:
        return seconds
    moment = datetime.fromtimestamp(seconds, zone or UTC).replace(tzinfo=zone)
    return moment if isinstance(like, datetime) else str(moment)
