"""A counting sort of a batch's nodes and edges by their graph."""

import numpy as np

from tada_torch._jit import kernel


@kernel()
def sort_by_graph(ends: np.ndarray, owners: np.ndarray, count: int) -> tuple:
    """The fields of `Graphs`, and the first edge between two graphs, or -1. Indices come unsigned."""
    nodes, edges = np.empty(len(owners), np.uint32), np.empty((ends.shape[1], 2), np.uint32)
    node_starts, edge_starts = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    places, node_counts, edge_counts = np.empty(len(owners), np.uint32), node_starts[1:], edge_starts[1:]
    for node, graph in enumerate(owners):
        places[node] = node_counts[graph]
        node_counts[graph] += 1
    for edge in range(ends.shape[1]):
        u, v = ends[0, edge], ends[1, edge]
        if owners[u] != owners[v]:
            return nodes, edges, node_starts, edge_starts, edge
        edge_counts[owners[u]] += u != v
    node_starts, edge_starts = node_starts.cumsum(), edge_starts.cumsum()
    for node, graph in enumerate(owners):
        nodes[np.uint64(node_starts[graph] + places[node])] = node
    free = edge_starts.copy()
    for edge in range(ends.shape[1]):
        u, v = ends[0, edge], ends[1, edge]
        if u != v:
            slot = np.uint64(free[owners[u]])
            edges[slot, 0], edges[slot, 1], free[owners[u]] = places[u], places[v], slot + np.uint64(1)
    return nodes, edges, node_starts, edge_starts, -1
