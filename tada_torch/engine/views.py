"""The views as the engine sees them: each one's score and blame for a window, and the fusion of those."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tada_torch._modes import is_transformed
from tada_torch.engine._together import Together, count_together
from tada_torch.nn import Scorer, TopologyView
from tada_torch.nn.views.edges import EdgeBlame
from tada_torch.nn.views.either import EitherView


class Fuser(nn.Module):
    """What the scores `[..., V]` of the views add to the total. One whose window is not full is usual."""

    def __init__(self, scorer: Scorer) -> None:
        super().__init__()
        self.n_views, self.fusion = scorer.n_views, scorer.fusion
        self.offsets, self.scales = scorer.offsets, scorer.scales
        self.weights = torch.tensor(scorer.weights, dtype=torch.float64)
        self.margins = torch.tensor(scorer.margins, dtype=torch.float64)
        self.usual = self(torch.full_like(self.weights, math.nan))

    def forward(self, scores: Tensor) -> Tensor:
        z = self.standardised(scores)
        z = z.masked_fill(z != z, 0.0)
        return z if self.n_views == 1 else self.weights * self.fusion.softplus(z - self.margins)

    def standardised(self, scores: Tensor) -> Tensor:
        if self.n_views == 1:
            return scores
        return (self.fusion.transform_all(scores) - self.offsets) / self.scales

    def scores_at(self, z: Tensor) -> Tensor:
        return self.fusion.invert_all(self.offsets + z * self.scales)


def one_window_views(scorer: Scorer, baselines: dict[int, dict[str, Tensor]], scripted: bool) -> nn.Module:
    """The views for an export, which has one step at a time, ending with its last row."""
    views = scorer.each_view()
    count = count_together(views) if scripted else 0
    judges = [_judge_of(view, baselines.get(index)) for index, view in enumerate(views)]
    return _InTurn(Together(views[:count]) if count else None, judges[count:])


class _InTurn(nn.Module):
    def __init__(self, first: Together | None, judges: list[nn.Module]) -> None:
        super().__init__()
        self.first = first
        self.judges: Any = nn.ModuleList(judges)

    def forward(self, rows: Tensor, ends: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        scores: list[Tensor] = []
        blames: list[Tensor] = []
        if self.first is not None:
            score, blame = self.first(rows, ends, seen)
            scores, blames = [score], [blame]
        for judge in self.judges:
            score, blame = rows.new_full([1], math.nan), torch.zeros_like(rows[:1])
            is_full = seen >= judge.window
            if is_transformed() or bool(is_full):
                score, blame = judge(rows[-judge.window :].unsqueeze(0))
                if not is_transformed() and bool(score.isnan()):
                    raise ValueError("A view gave a NaN score. It must cope with missing values.")
            scores.append(score.double().masked_fill(~is_full, math.nan).unsqueeze(1))
            blames.append(blame.double().masked_fill(~is_full, 0.0).unsqueeze(1))
        return torch.cat(scores, 1), torch.cat(blames, 1).nan_to_num().clamp(min=0.0)


class _Judge(nn.Module):
    """One window `[1, W, D]` to a view's score `[1]` and blame `[1, D]`."""

    def __init__(self, view: Any) -> None:
        super().__init__()
        self.view, self.window = view, view.window

    def forward(self, window: Tensor) -> tuple[Tensor, Tensor]:
        summaries = self.view.summarise(window)
        blame = self.view.blame(summaries)
        if blame.shape[1] == 0:  # A view that serves any number of channels names none.
            blame = torch.zeros_like(window[:, 0])
        return self.view.score(summaries), blame


class _TopologyJudge(_Judge):
    """A diagram does not know its channels, so the edges of the graph name them."""

    def __init__(self, view: TopologyView, baseline: dict[str, Tensor]) -> None:
        super().__init__(view)
        self.edges = EdgeBlame(baseline)

    def forward(self, window: Tensor) -> tuple[Tensor, Tensor]:
        return self.view(window), self.edges(self.view.graph(window)[0].double()).unsqueeze(0)


class _EitherJudge(nn.Module):
    """Of an updated view: the state that suits the window best."""

    def __init__(self, members: list[nn.Module], view: EitherView) -> None:
        super().__init__()
        self.members, self.factors, self.window = nn.ModuleList(members), view.factors, view.window

    def forward(self, window: Tensor) -> tuple[Tensor, Tensor]:
        scores: list[Tensor] = []
        blames: list[Tensor] = []
        for index, member in enumerate(self.members):
            score, blame = member(window)
            scores.append(self.factors[index] * score)
            blames.append(blame)
        best = torch.cat(scores).argmin(0, keepdim=True)
        return torch.cat(scores).index_select(0, best), torch.cat(blames).index_select(0, best)


def _judge_of(view: Any, baseline: dict[str, Tensor] | None) -> nn.Module:
    if isinstance(view, EitherView):
        return _EitherJudge([_judge_of(member, baseline) for member in view.members], view)
    if isinstance(view, TopologyView) and baseline:
        return _TopologyJudge(view, baseline)
    return _Judge(view)
