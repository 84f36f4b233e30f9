"""The view of dependency structure: TADA itself, from raw windows to scores."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from tada_torch._checks import whole_number
from tada_torch.nn._extremes import N_EXTREMES, Extremes, extremes_of
from tada_torch.nn._fitted import FittedModule
from tada_torch.nn.atol import AtolLayer
from tada_torch.topology import CorrelationGraph, Diagrams, rips_diagrams
from tada_torch.topology.persistence import MIN_PERSISTENCE
from tada_torch.topology.portable import portable_diagrams

__all__ = ["TopologyView"]


class TopologyView(nn.Module):
    """`head(atol(rips_diagrams(graph(windows))))`: `[B, W, D]` to `[B]`.

    The output of an `encoder` of the raw windows is appended to the ATOL features. With `extremes`, a
    point far outside the normal range adds to the score (see docs/method.md). When scripted, the view
    computes persistence with torch operations alone.

    >>> from tada_torch import MahalanobisHead
    >>> windows = torch.randn(64, 30, 6)
    >>> view = TopologyView(30, AtolLayer(), MahalanobisHead(10))
    >>> _ = view.atol.fit(view.diagrams(windows))
    >>> _ = view.head.fit(view.features(windows))
    >>> view(windows).shape
    torch.Size([64])
    """

    precision: Tensor

    def __init__(
        self,
        window: int,
        atol: AtolLayer,
        head: nn.Module,
        *,
        graph: Callable[[Tensor], Tensor] | None = None,
        encoder: nn.Module | None = None,
        extremes: bool = False,
    ) -> None:
        super().__init__()
        self.name = "topology"
        self.window = whole_number("window", window, 2)
        self.max_dim = atol.n_dims - 1
        self.min_persistence = MIN_PERSISTENCE
        self.graph = CorrelationGraph() if graph is None else graph
        self.atol, self.encoder, self.head = atol, encoder, head
        self.extremes, self.n_extremes = bool(extremes), N_EXTREMES
        self.guard = Extremes() if extremes else None
        # The pipeline may run in float64. Fitted modules adapt to that; a user's network is given the dtype
        # of this empty buffer, which `.to()` converts along with the network's weights.
        self.exact_head, self.exact_encoder = (
            isinstance(head, FittedModule),
            isinstance(encoder, FittedModule),
        )
        self.register_buffer("precision", torch.empty(0), persistent=False)

    def forward(self, windows: Tensor) -> Tensor:
        return self.score(self.embed(self.diagrams(windows), windows))

    def diagrams(self, windows: Tensor) -> Diagrams:
        graphs = self.graph(windows)
        if torch.jit.is_scripting():
            return portable_diagrams(graphs, self.max_dim, self.min_persistence)
        return rips_diagrams(graphs, self.max_dim)

    def features(self, windows: Tensor) -> Tensor:
        """What the head sees, `[B, F]`."""
        return self.head_input(self.embed(self.diagrams(windows), windows))

    def embed(self, diagrams: Diagrams, windows: Tensor | None = None) -> Tensor:
        """All that a score depends on: the features and the extremes. Only an encoder needs the windows."""
        features = self.atol(diagrams)
        if self.encoder is not None:
            if windows is None:
                raise ValueError("An encoder needs the raw windows as well as their diagrams.")
            encoded = self.encoder(windows if self.exact_encoder else windows.to(self.precision.dtype))
            features = torch.cat([features, encoded.to(features.dtype)], dim=1)
        return torch.cat([features, extremes_of(diagrams)], dim=1)

    def score(self, embedded: Tensor) -> Tensor:
        """Scores `[B]` from the result of `embed`."""
        scores = self.head(self.head_input(embedded))
        if scores.dim() == 2 and scores.shape[1] == 1:
            scores = scores.squeeze(1)
        if scores.dim() != 1:
            raise ValueError(f"A head must map features [B, F] to scores [B], but gave {list(scores.shape)}.")
        if self.guard is not None:
            scores = scores + self.guard(embedded[:, -self.n_extremes :])
        return scores.to(embedded.dtype)

    def head_input(self, embedded: Tensor) -> Tensor:
        features = embedded[:, : -self.n_extremes]
        return features if self.exact_head else features.to(self.precision.dtype)

    @torch.jit.export
    def center_scores(self, windows: Tensor) -> Tensor:
        """The paper's per-centre scores `[B, H * K]`, or `[B, 0]` if the head has none."""
        if hasattr(self.head, "center_scores"):
            scores = self.head.center_scores(self.features(windows))  # type: ignore[operator]
            return scores[:, : self.atol.out_features]
        return windows.new_zeros([windows.shape[0], 0])
