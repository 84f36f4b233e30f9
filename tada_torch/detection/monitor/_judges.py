"""Each view's score and blame for the latest window, and the fusion of those scores."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tada_torch.detection.monitor._together import Together, go_together
from tada_torch.nn import Scorer, TopologyView, View
from tada_torch.nn.views.edges import EdgeBlame
from tada_torch.nn.views.either import EitherView


class Judges(nn.Module):
    """A `Tail`'s rows to scores `[V]` and blame `[V, D]`. A view whose window is not full has NaN and 0."""

    def __init__(self, scorer: Scorer, baselines: dict[int, dict[str, Tensor]]) -> None:
        super().__init__()
        views = scorer.each_view()
        self.n_views = scorer.n_views
        self.views = Together(views) if go_together(views) else _InTurn(views, baselines)
        self.fusion, self.offsets, self.scales = scorer.fusion, scorer.offsets, scorer.scales
        self.weights = torch.tensor(scorer.weights, dtype=torch.float64)

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.views(rows)

    def standardised(self, scores: Tensor) -> Tensor:
        """`Scorer.standardised` for `[..., V]`."""
        if self.n_views == 1:
            return scores
        return (self.fusion.transform_all(scores) - self.offsets) / self.scales

    def scores_at(self, z: Tensor) -> Tensor:
        return self.fusion.invert_all(self.offsets + z * self.scales)

    def contributions(self, scores: Tensor) -> Tensor:
        """`Scorer.contribution` for `[..., V]`. A view whose window is not yet full counts as usual."""
        if self.n_views == 1:
            return scores
        return self.weights * self.fusion.softplus(self.standardised(scores).nan_to_num())


class _InTurn(nn.Module):
    def __init__(self, views: list[View], baselines: dict[int, dict[str, Tensor]]) -> None:
        super().__init__()
        self.judges: Any = nn.ModuleList(_judge_of(view, baselines.get(at)) for at, view in enumerate(views))

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        scores: list[Tensor] = []
        blames: list[Tensor] = []
        for judge in self.judges:
            score, blame = rows.new_full([1], math.nan), torch.zeros_like(rows[:1])
            if rows.shape[0] >= judge.window:
                score, blame = judge(rows[-judge.window :].unsqueeze(0))
                if bool(score.isnan()):
                    raise ValueError("A view gave a NaN score. It must cope with missing values.")
            scores.append(score)
            blames.append(blame)
        return torch.cat(scores).double(), torch.cat(blames).double().nan_to_num().clamp(min=0.0)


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
        best = int(torch.cat(scores).argmin())
        return scores[best], blames[best]


def _judge_of(view: Any, baseline: dict[str, Tensor] | None) -> nn.Module:
    if isinstance(view, EitherView):
        return _EitherJudge([_judge_of(member, baseline) for member in view.members], view)
    if isinstance(view, TopologyView) and baseline:
        return _TopologyJudge(view, baseline)
    return _Judge(view)
