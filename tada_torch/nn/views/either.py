"""A view that knows several normal states."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch.nn.views.base import Evidence, Quick, View
from tada_torch.nn.views.layout import Layout


class EitherView(View):
    """The lowest score of several fits of one view, each times its factor. The first is the original."""

    factors: list[float]

    def __init__(self, members: Sequence[View], factors: Sequence[float]) -> None:
        first = members[0]
        super().__init__(first.name, first.window)
        self.members: Any = nn.ModuleList(members)
        self.factors, self.n_channels = [float(factor) for factor in factors], first.n_channels
        self.history, self.logarithmic = first.history, first.logarithmic
        self.mark_fitted()

    def original(self) -> View:
        return self.members[0]

    def states(self) -> list[tuple[View, float]]:
        return list(zip(self.members, self.factors, strict=True))

    def summarise(self, windows: Tensor) -> Tensor:
        scores = []
        for index, member in enumerate(self.members):
            scores.append(self.factors[index] * member(windows))
        return torch.stack(scores, dim=1)

    def summarise_series(self, layout: Layout) -> Iterator[Tensor]:
        each = [
            torch.cat([view.score(part) for part in view.summarise_series(layout)]) for view in self.members
        ]
        yield torch.stack(each, dim=1) * torch.tensor(self.factors, dtype=torch.float64)

    def score(self, summaries: Tensor) -> Tensor:
        return summaries.amin(1)

    @torch.jit.export
    def center_scores(self, windows: Tensor) -> Tensor:
        return self.members[0].center_scores(windows)

    def quick(self) -> Quick | None:
        offered = [(view.quick(), factor) for view, factor in self.states()]
        views = [(view, factor) for view, factor in offered if view is not None]
        if len(views) < len(offered):
            return None
        return lambda rows, shared: min(factor * view(rows, shared) for view, factor in views)

    def evidence(self, windows: Tensor, baseline: dict[str, Tensor]) -> Evidence:
        return self.members[int(np.argmin(self.summarise(windows).mean(0).numpy()))].evidence(
            windows, baseline
        )

    def direct_blame(self, rows: Tensor) -> Tensor | None:
        found = [member.direct_blame(rows) for member in self.members]
        known = [scores for scores in found if scores is not None]
        return torch.stack(known).amin(0) if len(known) == len(found) else None

    def check_exportable(self, n_channels: int) -> None:
        self.original().check_exportable(n_channels)

    def usual_values(self) -> Tensor | None:
        return self.original().usual_values()
