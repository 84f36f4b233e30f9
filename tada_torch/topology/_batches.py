"""A batch of graphs as PyTorch Geometric holds it, checked and sorted by graph."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch.topology._cells import as_tensor

# Nodes and edges of a batch, times the columns of its values. The search holds some 50 bytes for each.
MOST_CELLS = 1 << 27


class Graphs(NamedTuple):
    nodes: np.ndarray  # [N] their numbers in the batch, one graph after another
    edges: np.ndarray  # [E, 2] likewise, as numbers within their graph. Self-loops are gone, repeats are not
    node_starts: np.ndarray  # [G + 1]
    edge_starts: np.ndarray  # [G + 1]


def checked_indices(edge_index: Any, batch: Any, n_columns: int) -> tuple[Tensor, Tensor]:
    """What their shapes and types can show."""
    edge_index, batch = as_tensor(edge_index), as_tensor(batch)
    if edge_index.dim() != 2 or edge_index.shape[0] != 2 or edge_index.layout != torch.strided:
        raise ValueError(
            f"Expected a dense edge_index of shape [2, E], got {list(edge_index.shape)}. Use edges.T for a "
            "list of pairs, or adjacency.nonzero().T for a matrix."
        )
    if batch.dim() != 1:
        raise ValueError(f"Expected batch of shape [N], with each node's graph, got {list(batch.shape)}.")
    for name, given in (("edge_index", edge_index), ("batch", batch)):
        if (given.is_floating_point() or given.dtype == torch.bool) and given.numel():
            raise ValueError(f"{name} must hold whole numbers, got {given.dtype}. Use {name}.long().")
    if (len(batch) + edge_index.shape[1]) * n_columns > MOST_CELLS:
        raise ValueError(
            f"{len(batch):,} nodes and {edge_index.shape[1]:,} edges, times {n_columns:,} values, are over "
            f"the limit of {MOST_CELLS:,}. Give smaller batches."
        )
    return edge_index, batch


def split_graphs(edge_index: Tensor, batch: Tensor, n_graphs: int | None, n_dims: int = 1) -> Graphs:
    from tada_torch.topology._grouping import sort_by_graph

    ends, owners = (part.cpu().long().contiguous().numpy() for part in (edge_index, batch))
    count = int(owners.max(initial=-1)) + 1 if n_graphs is None else whole_number("n_graphs", n_graphs, 0)
    if len(owners) and (owners.min() < 0 or owners.max() >= count):
        raise ValueError(
            f"batch runs from {owners.min()} to {owners.max()}. Number the graphs from 0, and below n_graphs."
        )
    if count * n_dims > MOST_CELLS:
        raise ValueError(f"{count:,} graphs are too many for one batch. Number them 0, 1, 2 and so on.")
    if ends.size and (ends.min() < 0 or ends.max() >= len(owners)):
        raise ValueError(
            f"edge_index runs from {ends.min()} to {ends.max()}, but there are {len(owners)} nodes. "
            "Number the nodes of the whole batch from 0."
        )
    *parts, stray = sort_by_graph(ends.view(np.uint64), owners.view(np.uint64), count)
    if stray >= 0:
        u, v = ends[:, stray]
        raise ValueError(
            f"Edge {stray} joins node {u} of graph {owners[u]} to node {v} of graph {owners[v]}. "
            "An edge must stay within its graph: add to its ends the number of nodes in the graphs before."
        )
    return Graphs(*parts)
