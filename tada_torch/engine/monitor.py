"""The TorchScript monitor: from single rows to the engine's steps, and from its latches to records."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tada_torch.engine import ledger as ledgers
from tada_torch.engine.core import State
from tada_torch.engine.device import Device
from tada_torch.engine.ledger import Event, Ledger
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

    score: Tensor
    next_end: int
    first: dict[str, Tensor]
    state: dict[str, Tensor]

    def __init__(self, scorer: Scorer, device: Device, first: State, ledger: Ledger, facts: str) -> None:
        super().__init__()
        self.channels, self.n_channels = scorer.channels, scorer.n_channels
        self.window, self.stride, self.threshold = scorer.window, scorer.stride, float(scorer.threshold)
        self.facts = facts  # A file's `tada.json` is lost when it is saved again, and an attribute is not.
        self.steps: Any = device
        self.running = scorer.running
        device.engine.skips_idle = True
        self.ledger, self.first_end = ledger, device.engine.first_end
        self.first, self.state = first, first.copy()
        self.waiting, self.records = [], []
        self.seen, self.named = 0, first["step.open_channels"] > 0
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
        row = row.detach().to(self.score, copy=True)
        if self.running is not None:  # noqa: SIM102  TorchScript skips only a lone test like this.
            if bool(self.running(row)):
                self.gap()
                self.seen, self.next_end = self.seen + 1, self.next_end + 1
                return self.score, self.named
        self.waiting.append(row)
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
        none: list[int] = []
        self._record(self.ledger.release(none, none))
        for name, value in self.first.items():
            if not name.startswith("past."):
                self.state[name] = value
        self.waiting.clear()
        self.next_end = self.seen + self.first_end
        self.score, self.named = self.state["step.score"], self.state["step.open_channels"] > 0

    @torch.jit.export
    def reset(self) -> None:
        """Be again as when exported: without rows or events, and without what was adapted since."""
        self.seen = 0
        self.gap()
        self.state = self.first.copy()
        self.records.clear()

    def _judge(self) -> None:
        rows = torch.stack(self.waiting)
        self.waiting.clear()
        self.next_end = self.seen + self.stride
        self.state, is_changed = self.steps(rows, self.state)
        self.score, self.named = self.state["step.score"], self.state["step.open_channels"] > 0
        on = self.state["step.on"].flatten().nonzero()[:, 0]
        if on.shape[0] + len(self.ledger.open) == 0:
            return
        latches: list[int] = on.tolist()
        strengths: list[float] = self.state["step.strengths"].flatten()[on].tolist()
        changed: list[int] = is_changed.nonzero()[:, 0].tolist()
        named: list[bool] = self.named.tolist()
        is_dead = not bool(rows[-1].isfinite().any())
        opened, closed = self.ledger.take(
            self.seen - 1, float(self.score), latches, strengths, is_dead, changed
        )
        self.ledger.name(named)
        self._record(closed + opened)

    def _record(self, events: list[Event]) -> None:
        for event in events:
            channels = [self.channels[channel] for channel in event.named]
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
        self.records = self.records[-ledgers.MOST_WAITING :]
