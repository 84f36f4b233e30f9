"""The engine: from some rows and a state to each channel's strengths, its latches and the next state."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tada_torch._modes import is_transformed
from tada_torch.engine import rules as latch
from tada_torch.engine.latches import Latches
from tada_torch.engine.rules import EngineRules
from tada_torch.engine.views import Fuser
from tada_torch.nn import Scorer
from tada_torch.nn.checks.runs import previous_readings, run_sums, still_counts

State = dict[str, Tensor]


class Gauge(NamedTuple):
    """What a model's normal data says."""

    median: float  # of the window scores. It has the strength 0, and the threshold has 1
    stillness: float  # the share of the rows in which nothing moved
    patience: int  # the rows without evidence after which a latch is released


class Block(NamedTuple):
    """The rows of one call, and what holds at each of its `k` steps."""

    rows: Tensor  # [kept + n, D] the tail, which is NaN before the first row, and the new rows
    ends: Tensor  # [k] counts of those rows
    seen: Tensor  # [] the rows since the start or a gap, the new ones included
    previous: Tensor  # [n, D] each channel's last reading before each new row
    still: Tensor  # [k, 1] for how many rows nothing has moved
    stall: Tensor  # [k, 1] the strength of that
    moving: Tensor  # [k, 1] the rows since the last stall


class Steps(NamedTuple):
    score: Tensor  # [k] as the `Scorer` gives it
    view_scores: Tensor  # [2, k, V] by which the model alarms, and against the recent past. NaN until full
    share: Tensor  # [k, D] of the top blame
    strengths: Tensor  # [k, 6, D] of the evidence for each latch
    is_changed: Tensor  # [k, D] whether a channel is unlike the training data, if the model adapts
    measured: Tensor  # [k, S, D] the checks' statistics
    checks: Tensor  # [k, S, D] and their strengths


class Engine(nn.Module):
    """This one serves a model without checks. It gives the same results however the rows are split."""

    def __init__(self, scorer: Scorer, views: Any, rules: EngineRules, gauge: Gauge) -> None:
        """`views(rows, ends, seen)` gives scores `[k, V]` and blame `[k, V, D]` for a `Block`."""
        super().__init__()
        self.views, self.fuser = views, Fuser(scorer)
        self.n_channels, self.stride = scorer.n_channels, scorer.stride
        self.first_end = self.kept = scorer.window
        self.windows = torch.tensor([view.window for view in scorer.each_view()])
        self.threshold, self.median = float(scorer.threshold), gauge.median
        self.span = max(self.threshold - self.median, 1e-9)
        self.set_share, self.hold_share = rules.set_share, rules.hold_share
        self.always_moved, self.stall_rows = gauge.stillness <= rules.most_stillness, rules.stall_rows
        self.across_holes = True
        confirm = torch.zeros(latch.N_LATCHES, self.n_channels, dtype=torch.float64)
        confirm[latch.VIEWS] = rules.confirm
        self.window = scorer.window
        # Whether a lone step at which no latch is on or can set may give zeros for its strengths.
        self.skips_idle = False
        self.still_rows = rules.still_rows
        self.is_of_views = torch.arange(confirm.numel()) // self.n_channels == latch.VIEWS
        self.latches = Latches(confirm.flatten(), rules.hold, math.ceil(gauge.patience / self.stride))

    def start(self) -> State:
        """Every tensor keeps its shape. Those under "step." and "past." change only when a step ends, and
        the latter outlast a gap in time."""
        tail = torch.full((self.kept, self.n_channels), math.nan, dtype=torch.float64)
        return {
            "tail": tail,
            "readings": tail[:1],
            "seen": tail.new_zeros([]),
            "still": tail.new_full([1, 1], -1),  # The first row has none to move from.
            "moving": tail.new_full([1, 1], self.kept),
            "step.latches": tail.new_zeros([3, 1, latch.N_LATCHES * self.n_channels]),
        }

    def forward(
        self, rows: Tensor, ends: Tensor, state: dict[str, Tensor]
    ) -> tuple[Steps, Tensor, dict[str, Tensor]]:
        """The steps that end after each of these counts of the `rows` `[n, D]`, their latches `[k, 6, D]`,
        and the next state. A step ends after `first_end` rows and then at every stride."""
        state = state.copy()
        block = self._block(rows, ends, state)
        steps = self._judge(block, state)
        strengths = steps.strengths.flatten(1)
        if is_transformed() or float(block.moving.min()) < self.window:
            # After a stall the views come back one by one, and each would tell the same fault anew.
            is_held = (block.moving > 0) & (block.moving < self.window) & self.is_of_views
            strengths = strengths.maximum(is_held.double())
        on, state["step.latches"] = self.latches(strengths, state["step.latches"])
        return steps, on.view_as(steps.strengths), state

    def _block(self, new_rows: Tensor, ends: Tensor, state: dict[str, Tensor]) -> Block:
        new_rows, seen = self._inputs(new_rows), state["seen"] + new_rows.shape[0]
        rows, readings = torch.cat([state["tail"], new_rows]), previous_readings(new_rows, state["readings"])
        previous = readings[:-1]
        still = still_counts(
            new_rows, previous if self.across_holes else rows[self.kept - 1 : -1], state["still"]
        )
        stall = self._stall(still, new_rows)
        is_moving = stall <= 1
        moving = run_sums(~is_moving, is_moving.double(), state["moving"])
        state["tail"], state["readings"], state["seen"] = rows[-self.kept :], readings[-1:], seen
        state["still"], state["moving"] = still[-1:], moving[-1:]
        still, stall, moving = torch.cat([still, stall, moving], 1).index_select(0, ends - 1).split(1, 1)
        return Block(rows, ends + self.kept, seen, previous, still, stall, moving)

    def _inputs(self, rows: Tensor) -> Tensor:
        return rows

    def _stall(self, still: Tensor, rows: Tensor) -> Tensor:
        is_stall = still >= self.stall_rows
        return (
            latch.STALL_STRENGTH
            * (is_stall if self.always_moved else is_stall & (rows != rows).all(1, keepdim=True)).double()
        )

    def _judge(self, block: Block, state: dict[str, Tensor]) -> Steps:
        scores, blames = self.views(block.rows, block.ends, block.seen)
        scores = scores.unsqueeze(0)
        totals, of_views, shares = self._of_views(scores, blames.unsqueeze(0), block)
        nothing = torch.zeros_like(shares[0])
        strengths = [nothing, nothing, nothing, of_views[0], nothing, block.stall.expand_as(nothing)]
        no_checks = nothing.unsqueeze(1)
        return Steps(
            totals[0],
            scores.expand(2, -1, -1),
            shares[0],
            torch.stack(strengths, 1),
            nothing > 0,
            no_checks,
            no_checks,
        )

    def _of_views(self, scores: Tensor, blames: Tensor, block: Block) -> tuple[Tensor, Tensor, Tensor]:
        """From scores `[..., k, V]` and blame to the total `[..., k]`, and each channel's strength and share.

        A stall is like a gap: a view that looks back on one is no evidence.
        """
        is_valid = block.moving >= self.windows
        parts = self.fuser(scores)
        strength = (
            torch.where(is_valid, parts, self.fuser.usual).sum(-1, keepdim=True) - self.median
        ) / self.span
        # The first still rows upset the views, and may be a stall's. They hold a latch, but set none.
        is_evidence = block.still < self.still_rows if self.always_moved else block.stall <= 1
        strength = torch.where(is_evidence, strength, strength.clamp(max=1.0))
        strength = (strength * is_valid.any(1, keepdim=True)).clamp(min=0.0)
        blame = (blames * is_valid.unsqueeze(2)).amax(-2)
        top = blame.amax(-1, keepdim=True)
        share = (blame / top).masked_fill(top == 0, 1.0)
        holding = strength.clamp(max=1.0) * (share >= self.hold_share)
        return parts.sum(-1), torch.maximum(strength * share * (share >= self.set_share), holding), share
