"""Which edges of the channel graph differ from those of normal windows."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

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


def changed_edges(now: dict[str, Tensor], usual: dict[str, Tensor]) -> Edges:
    mean, presence = now["mean"].numpy(), now["presence"].numpy()
    normal, deviation, usual_presence = (usual[name].numpy() for name in ("mean", "deviation", "presence"))
    # A few windows give a rough deviation, and a pair that never moved gives none: both lean on the typical.
    typical = np.median(deviation[deviation > 0]) if deviation.any() else 0.0
    moved = (mean - normal) / np.sqrt(deviation**2 + (0.25 * typical) ** 2 + 1e-6)
    vanished = (presence - usual_presence) / np.sqrt(usual_presence * (1 - usual_presence) + 0.01)
    scores = np.maximum(np.abs(moved), np.abs(vanished))
    np.fill_diagonal(scores, 0)
    return Edges(np.where(usual_presence > 0, normal, np.nan), np.where(presence > 0, mean, np.nan), scores)
