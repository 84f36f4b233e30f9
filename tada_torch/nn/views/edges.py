"""Which edges of the channel graph differ from those of normal windows."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from tada_torch.nn.views.base import Edges
from tada_torch.nn.views.layout import Graph
from tada_torch.topology.series import apply_graph
from tada_torch.topology.windows import CHUNK_VALUES


def edge_statistics(graph: Graph, batches: Iterable[Tensor]) -> dict[str, Tensor]:
    """Each edge's mean, deviation and presence `[D, D]`. An absent edge counts as 1, or no correlation."""
    totals, count = torch.zeros(()), 0
    for batch in batches:
        for windows in batch.split(max(1, CHUNK_VALUES // 8 // (batch.shape[2] * max(batch.shape[1:])))):
            graphs = apply_graph(graph, windows).double()
            present = graphs < torch.inf
            graphs = torch.where(present, graphs, 1)
            totals = totals + torch.stack([graphs.sum(0), graphs.square().sum(0), present.sum(0)])
            count += len(windows)
    mean, squares, presence = totals / count
    return {"mean": mean, "deviation": (squares - mean.square()).clamp(min=0).sqrt(), "presence": presence}


class EdgeBlame(nn.Module):
    """A graph `[D, D]` to how odd each channel's edges are, given the `edge_statistics` of normal ones."""

    def __init__(self, usual: dict[str, Tensor]) -> None:
        super().__init__()
        self.mean, deviation, self.presence = (usual[name] for name in ("mean", "deviation", "presence"))
        # A few windows give a rough deviation, and a pair that never moved none: both lean on the typical.
        typical = float(np.median(deviation[deviation > 0].numpy())) if deviation.any() else 0.0
        self.spread = (deviation.square() + (0.25 * typical) ** 2 + 1e-6).sqrt()
        self.presence_spread = (self.presence * (1 - self.presence) + 0.01).sqrt()

    def forward(self, graph: Tensor) -> Tensor:
        present = graph < math.inf
        return self.of_channels(self.of_edges(graph.masked_fill(~present, 1.0), present.double()))

    def of_edges(self, mean: Tensor, presence: Tensor) -> Tensor:
        moved = (mean - self.mean) / self.spread
        vanished = (presence - self.presence) / self.presence_spread
        vertices = torch.arange(moved.shape[0], device=moved.device)
        return torch.maximum(moved.abs(), vanished.abs()).masked_fill(vertices == vertices.unsqueeze(1), 0.0)

    def of_channels(self, edges: Tensor) -> Tensor:
        return (edges.square().sum(1) / (edges.shape[0] - 1)).sqrt()


def changed_edges(now: dict[str, Tensor], usual: dict[str, Tensor]) -> tuple[np.ndarray, Edges]:
    """How odd each channel is, and each edge."""
    blame = EdgeBlame(usual)
    scores = blame.of_edges(now["mean"], now["presence"])
    normal, present = (
        torch.where(one["presence"] > 0, one["mean"], math.nan).numpy() for one in (usual, now)
    )
    return blame.of_channels(scores).numpy(), Edges(normal, present, scores.numpy())
