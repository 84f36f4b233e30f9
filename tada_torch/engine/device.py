"""The engine as a device runs it: one step at a time, with its latest results kept in the state."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tada_torch._modes import is_transformed
from tada_torch.engine import rules as latch
from tada_torch.engine.core import Engine, State


class Device(nn.Module):
    def __init__(self, engine: Engine) -> None:
        super().__init__()
        self.engine: Any = engine
        # Blame that is spread evenly still names no more than half, so that it cannot pass for a stall.
        self.most_named = min(engine.n_channels, max(2, engine.n_channels // 2))

    def start(self) -> State:
        zeros = torch.zeros(self.engine.n_channels, dtype=torch.float64)
        results = {"score": zeros.new_full([], math.nan), "blame": zeros, "open_channels": zeros}
        results |= dict.fromkeys(("strengths", "on"), zeros.repeat(latch.N_LATCHES, 1))
        return self.engine.start() | {f"step.{name}": value for name, value in results.items()}

    def forward(self, rows: Tensor, state: dict[str, Tensor]) -> tuple[dict[str, Tensor], Tensor]:
        """The state after a step that ends with these rows, and the channels that have changed."""
        rows = rows.nan_to_num(math.nan, math.nan, math.nan)
        steps, latches, state = self.engine(rows, torch.full([1], rows.shape[0]), state)
        on, strengths = latches[0].double(), steps.strengths[0]
        state["step.score"], state["step.strengths"], state["step.on"] = steps.score[0], strengths, on
        if not is_transformed() and float(on.max()) == 0:
            state["step.blame"], state["step.open_channels"] = on[0], on[0]
            return state, steps.is_changed[0]
        # Of the views' latches, only those that have had most of the blame name their channels.
        of_views = on[latch.VIEWS]
        blame = (state["step.blame"] + steps.share[0] * (strengths[latch.VIEWS] > 1)) * of_views
        highest = blame.topk(self.most_named)[0]
        is_blamed = blame >= torch.maximum(self.engine.set_share * highest[0], highest[-1])
        named = (on.sum(0) - of_views * ~is_blamed).clamp(max=1.0)
        state["step.blame"], state["step.open_channels"] = blame, named
        return state, steps.is_changed[0]


class FlatDevice(nn.Module):
    """A row `[D]` and a state `[S]` to the results and the next state, without branches, for ONNX.

    The state's first value is 0 at the start and after a gap, and its second only at the start. Such a 0
    stands for all that `first` has, but for the recent past in the first case.
    """

    OUTPUTS = ("score", "open_channels", "strength", "latches", "next_state")

    def __init__(self, device: Device, first: State, running: nn.Module | None) -> None:
        super().__init__()
        self.running = running
        self.device, self.shapes = device, {name: value.shape for name, value in first.items()}
        self.first = self._flat(first)
        self.is_past = (
            self._flat(
                {name: torch.full_like(value, name.startswith("past.")) for name, value in first.items()}
            )
            > 0
        )
        self.is_past[0] = False

    def forward(self, row: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        is_kept = torch.where(self.is_past, state[1], state[0]) != 0
        before = self._parts(torch.where(is_kept, state, self.first))
        stepped, _ = self.device(row.unsqueeze(0), before)
        between = {
            name: before[name] if name.startswith(("step.", "past.")) else stepped[name] for name in before
        }
        later = stepped["seen"].long() - self.device.engine.first_end
        is_step = (later >= 0) & (later % self.device.engine.stride == 0)
        state = torch.where(is_step, self._flat(stepped), self._flat(between))
        if self.running is not None:  # A row in which the machine is off is a gap.
            idle = torch.where(self.is_past, self._flat(before), self.first)
            state = torch.where(self.running(row), idle, state)
        found = self._parts(state)
        return (
            found["step.score"],
            found["step.open_channels"] > 0,
            found["step.strengths"].amax(0),
            found["step.on"] > 0,
            state,
        )

    def _flat(self, state: State) -> Tensor:
        return torch.cat(
            [torch.ones(2, dtype=torch.float64), *(state[name].double().flatten() for name in self.shapes)]
        )

    def _parts(self, state: Tensor) -> State:
        parts = state[2:].split([shape.numel() for shape in self.shapes.values()])
        return {
            name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }
