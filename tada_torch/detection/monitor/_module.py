"""From single rows to steps for the tracker, and from its events to the channels that they name."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tada_torch.detection import tracking_rules as rules
from tada_torch.detection.tracker import Event, Tracker
from tada_torch.nn import Scorer


class MonitorEvent(NamedTuple):
    """These mean what the same fields of a `StreamEvent` do."""

    id: str
    state: str
    kind: str
    row: int
    start_row: int
    score: float
    strength: float
    channels: list[str]


class Monitor(nn.Module):
    """Keeps all of its state in attributes, so that a saved copy goes on where this one is.

    Tensors of the state are replaced and never written to. So a result stays as it was given, and calls may
    come in and out of `inference_mode`.
    """

    channels: list[str]
    waiting: list[Tensor]
    records: list[MonitorEvent]

    def __init__(
        self, scorer: Scorer, watch: nn.Module, tracker: Tracker, first_end: int, facts: str
    ) -> None:
        """The `watch` turns rows into steps, the first of them after `first_end` rows."""
        super().__init__()
        self.channels, self.n_channels = scorer.channels, scorer.n_channels
        self.window, self.stride, self.threshold = scorer.window, scorer.stride, float(scorer.threshold)
        self.facts = facts  # A file's `tada.json` is lost when it is saved again, and an attribute is not.
        self.watch: Any = watch
        self.tracker, self.first_end = tracker, first_end
        self.waiting, self.records = [], []
        self.seen = 0
        self.reset()

    def forward(self, row: Tensor) -> tuple[Tensor, Tensor]:
        return self.step(row)

    @torch.jit.export
    def step(self, row: Tensor) -> tuple[Tensor, Tensor]:
        """Take a row `[D]`. Returns the latest score, and for each channel whether an open event names it."""
        if row.dim() != 1 or row.shape[0] != self.n_channels:
            raise ValueError(
                f"Expected one row of shape [{self.n_channels}], got {list(row.shape)}. "
                "Give each row in a call of its own, with NaN for a missing value."
            )
        self.waiting.append(row.detach().to(self.score, copy=True))
        self.seen += 1
        if self.seen >= self.next_end:
            self._judge()
        return self.score, self.named

    @torch.jit.export
    def events(self) -> list[MonitorEvent]:
        """The records of the events that have opened or closed since the last call; the latest 32 at most."""
        records = self.records.copy()
        self.records.clear()
        return records

    @torch.jit.export
    def gap(self) -> None:
        """Say that rows were lost before the next. Open events close, and no window spans the gap."""
        self._record(self.tracker.close_all())
        self.watch.restart()
        self.waiting.clear()
        self.next_end = self.seen + self.first_end
        self.score = torch.tensor(math.nan, dtype=torch.float64)
        self.named = torch.zeros(self.n_channels, dtype=torch.bool)

    @torch.jit.export
    def reset(self) -> None:
        """Be again as when exported: without rows or events, and without what was adapted since."""
        self.seen = 0
        self.gap()
        self.watch.forget()
        self.records.clear()

    def _judge(self) -> None:
        rows = torch.stack(self.waiting).nan_to_num(math.nan, math.nan, math.nan)
        self.waiting.clear()
        self.next_end = self.seen + self.stride
        score, opened, closed = self.watch(rows, self.seen - 1, self.tracker)
        self.score = torch.full([], score, dtype=torch.float64)
        if len(closed) + len(self.tracker.open) == 0:
            return
        self._record(closed + opened)
        named = [False] * self.n_channels
        for event in self.tracker.open.values():
            for channel in self._named_by(event):
                named[channel] = True
        self.named = torch.tensor(named)

    def _record(self, events: list[Event]) -> None:
        for event in events:
            channels = [self.channels[channel] for channel in self._named_by(event)]
            record = MonitorEvent(
                f"event-{event.opened}",
                event.state,
                event.kind,
                self.seen - 1,
                event.opened,
                event.score,
                event.strength,
                channels,
            )
            self.records.append(record)
        self.records = self.records[-rules.MOST_WAITING :]

    def _named_by(self, event: Event) -> list[int]:
        """Those whose checks fired, and the few that the views blame most. If there are none, then all."""
        blames = [event.blame.get(channel, 0.0) for channel in range(self.n_channels)]
        ranked = sorted(blames)
        # Blame that is spread evenly still names no more than half, so that it cannot pass for a stall.
        most = min(self.n_channels, max(2, self.n_channels // 2))
        least = max(rules.NAMED_SHARE * ranked[-1], ranked[-most])
        named: list[int] = []
        for channel, blame in enumerate(blames):
            if channel in event.fired or blame >= least:
                named.append(channel)
        return named
