"""A model's engine and ledger in the library: fed with rows as they come, in blocks of any length."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from tada_torch.detection._scoring.judging import LARGEST_READING, Judges
from tada_torch.engine import Engine, Gauge, State, Steps
from tada_torch.engine.ledger import Event, Ledger
from tada_torch.engine.rules import VIEWS
from tada_torch.fitting.model import FittedModel
from tada_torch.fitting.scoring import cpu_work, on_cpu
from tada_torch.nn import Scorer
from tada_torch.nn.checks import statistics

# So many rows may wait for the engine, so that memory stays flat.
_MOST_WAITING_ROWS = 256


class Fed(NamedTuple):
    """The engine's results for some steps, in NumPy."""

    rows: np.ndarray  # [k] the last row of each step, from the start or the last gap
    steps: Any  # `Steps`
    latches: np.ndarray
    is_dead: np.ndarray  # [k] whether that row holds no reading


def engine_of(model: FittedModel, scorer: Scorer, views: Any, memory: int) -> Engine:
    stillness = 0.0 if model.profile is None else float(model.profile.stillness)
    gauge = Gauge(model.median_window_score, stillness, patience_of(model))
    return model.recipe.engine(scorer, views, gauge, memory)


def patience_of(model: FittedModel) -> int:
    return max(model.merge_gap, model.recipe.least_patience * model.scorer.stride)


def ledger_of(model: FittedModel) -> Ledger:
    rules = model.recipe
    return Ledger(model.scorer.n_channels, rules.join_rows, rules.persistent_rows, rules.lasting_rows)


class Feeder:
    """Holds the engine's state, and the rows that have yet to complete a step."""

    def __init__(self, model: FittedModel, memory: int, skips_idle: bool = False) -> None:
        """With `skips_idle`, a lone step at which no latch is on or can set may give its score alone."""
        self.memory, self.skips_idle, self.state = memory, skips_idle, State()
        self.use(model)
        self.restart()

    def use(self, model: FittedModel, held_out: Sequence[np.ndarray] = ()) -> None:
        """Go on with this model. `held_out` has a scan's scores for each view's windows, or NaN."""
        with cpu_work():
            scorer = on_cpu(model.scorer)
            self.engine = engine_of(
                model, scorer, Judges(scorer, held_out, model.recipe.is_latched), self.memory
            )
            self.engine.skips_idle, self._quick = self.skips_idle, scorer.quick()

    def restart(self) -> None:
        """After a gap in time. The recent past stays."""
        with cpu_work():
            self.state, self.waiting, self.seen = self.engine.start() | self.past, list[np.ndarray](), 0

    def await_readings(self, n_rows: np.ndarray) -> None:
        """After a restart: each channel's silence counts only after so many rows."""
        self.state["runs"][statistics.SILENT, 0] = -torch.from_numpy(n_rows)

    def release(self) -> None:
        """Clear the latches, as their events have been closed."""
        self.state["step.latches"] = torch.zeros_like(self.state["step.latches"])

    @property
    def past(self) -> State:
        return {name: value for name, value in self.state.items() if name.startswith("past.")}

    def arrays(self) -> dict[str, np.ndarray]:
        state = {name: value.numpy() for name, value in self.state.items()}
        return state | {"waiting": np.concatenate([state["tail"][:0], *self.waiting])}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.state = {name: torch.from_numpy(np.array(arrays[name])) for name in self.state}
        self.waiting, self.seen = [arrays["waiting"]], int(arrays["seen"]) + len(arrays["waiting"])

    def idle_score(self, recent: np.ndarray) -> float | None:
        """Take the last of these rows, if it ends a step at which no latch is on or can set.

        Without checks, such a step changes nothing that its rows could not change later. So they wait, and
        the step costs a fifth of a call of the engine.
        """
        later, window = self.seen + 1 - self.engine.first_end, self.engine.kept
        if self._quick is None or later < 1 or later % self.engine.stride:
            return None
        if len(self.waiting) >= _MOST_WAITING_ROWS or self.state["step.latches"].numpy().any():
            return None
        # A missing value or a row that has not moved may be a stall's.
        changes = np.abs(np.diff(recent[-window - 1 :], axis=0)) @ np.ones(recent.shape[1])
        if not (changes.min() > 0 and changes.max() < LARGEST_READING):
            return None
        score = self._quick(recent[-window:])
        if not score <= self.engine.threshold:
            return None
        self.waiting.append(recent[-1:].copy())
        self.seen += 1
        return score

    def take(self, rows: np.ndarray, is_last: bool = False) -> Fed | None:
        """The steps that these rows complete. If they are the last, one more step ends with them."""
        first_end, stride = self.engine.first_end, self.engine.stride
        self.waiting.append(np.array(rows, dtype=np.float64))  # The caller may write to its own again.
        before, self.seen = self.seen, self.seen + len(rows)
        ends = range(max(first_end, before + 1 + (first_end - before - 1) % stride), self.seen + 1, stride)
        has_tail = is_last and self.seen >= int(self.engine.windows.min()) and self.seen not in ends[-1:]
        if not (ends or has_tail):
            return None
        counts, block = np.array([*ends, *[self.seen] * has_tail]), np.concatenate(self.waiting)
        places = counts - (self.seen - len(block))
        self.waiting = [block[places[-1] :]]
        with cpu_work(), torch.inference_mode():
            steps, latches, self.state = self.engine(
                torch.from_numpy(block[: places[-1]]), torch.from_numpy(places), self.state
            )
        is_dead = np.isnan(block[places - 1]).all(1)
        return Fed(counts - 1, Steps(*(part.numpy() for part in steps)), latches.numpy(), is_dead)


def entries(fed: Fed, ledger: Ledger, origin: int = 0) -> Iterator[tuple[int, list[Event], list[Event]]]:
    """Give the ledger each step that concerns it. Yields the step's row, and what it opened and closed."""
    steps, latches = fed.steps, fed.latches.reshape(len(fed.rows), -1)
    is_busy = np.count_nonzero(latches, axis=1)
    for index, row in enumerate((origin + fed.rows).tolist()):
        if not (is_busy[index] or ledger.open):
            continue
        on = np.flatnonzero(latches[index])
        strengths, changed = steps.strengths[index].ravel()[on], np.flatnonzero(steps.is_changed[index])
        opened, closed = ledger.take(
            row,
            float(steps.score[index]),
            on.tolist(),
            strengths.tolist(),
            bool(fed.is_dead[index]),
            changed.tolist(),
        )
        for latch in on[(strengths > 1) & (on < VIEWS * ledger.n_channels)].tolist():
            group, channel = divmod(latch, ledger.n_channels)
            _note_check(ledger.open[ledger.owner[latch]], row, steps, index, group, channel)
        yield row, opened, closed


def _note_check(event: Event, row: int, steps: Any, index: int, group: int, channel: int) -> None:
    """Of a group's statistics that fire, the first says best what happened."""
    statistic = statistics.GROUPS.index(group)
    while steps.checks[index, statistic, channel] <= 1:
        statistic += 1
    fired = event.fired.setdefault(channel, {})
    if statistic not in fired:
        age = statistics.ROWS[statistic] or round(np.exp(steps.measured[index, statistic, channel]))
        fired[statistic] = [row, age, row]
    fired[statistic][2] = row
