"""The edges at which H0 classes die. They make up a minimum spanning tree of the graph."""

import math

import torch
from torch import Tensor

import tada_torch.topology.persistence  # noqa: F401  It registers the operator.


def merging_edges(graphs: Tensor) -> Tensor:
    """`[B, D - 1]` edges as `u * D + v`, in any order, of complete graphs `[B, D, D]` with `D > 1`."""
    graphs = graphs.detach()
    count, size = graphs.shape[0], graphs.shape[1]
    if not torch.jit.is_scripting():  # noqa: SIM102  TorchScript skips only a lone test like this.
        if torch.compiler.is_compiling():  # One operator, where the loop below would be unrolled.
            return torch.ops.tada_torch.critical_edges(graphs, 0, "auto", 0.0)[:, 0, :, 1]
    if torch.jit.is_scripting() and count * size <= 128:
        # The interpreter's own numbers then cost less than tensor operations.
        matrices: list[list[list[float]]] = graphs.double().tolist()
        trees = [_tree_of(lengths) for lengths in matrices]
        return torch.tensor(trees, dtype=torch.int64, device=graphs.device).view(count, size - 1)
    # Prim's algorithm (1957), from vertex 0, for all the graphs at once.
    batch = torch.arange(count, device=graphs.device)
    newest = torch.zeros(count, dtype=torch.int64, device=graphs.device)
    parents = torch.zeros(count, size, dtype=torch.int64, device=graphs.device)
    joined = torch.zeros(count, size, dtype=torch.bool, device=graphs.device)
    distances = torch.full((count, size), math.inf, dtype=graphs.dtype, device=graphs.device)
    for _ in range(size - 1):
        joined = joined.scatter(1, newest.unsqueeze(1), True)
        lengths = graphs[batch, newest]
        is_nearer = (lengths < distances) & ~joined
        parents = torch.where(is_nearer, newest.unsqueeze(1), parents)
        distances = torch.where(is_nearer, lengths, distances).masked_fill(joined, math.inf)
        newest = distances.argmin(1)
    return parents[:, 1:] + size * torch.arange(1, size, device=graphs.device)


def _tree_of(lengths: list[list[float]]) -> list[int]:
    size = len(lengths)
    distances, parents, waiting, newest = [math.inf] * size, [0] * size, list(range(1, size)), 0
    while len(waiting) > 0:
        row, parent, least = lengths[newest], newest, math.inf
        newest = waiting[0]
        for vertex in waiting:
            if row[vertex] < distances[vertex]:
                distances[vertex], parents[vertex] = row[vertex], parent
            if distances[vertex] < least:
                newest, least = vertex, distances[vertex]
        waiting.remove(newest)
    return [vertex * size + parents[vertex] for vertex in range(1, size)]
