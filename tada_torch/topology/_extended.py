"""Extended persistence of graphs. Within a graph, nodes go by the rank of their value.

Branches come from union-find, once upward and once downward. An edge that closes a loop on the way up is that
loop's top. Its bottom is the lowest edge of the loop in a maximum spanning forest, which then drops that edge
(Yan and others, 2022). Walking along the loop would take quadratic time. So the forest is kept as a merge
tree of triplets (Smirnov and Morozov, 2020) with random seniority, which keeps its paths short.
"""

import numpy as np

from tada_torch._jit import kernel
from tada_torch.topology._batches import Graphs
from tada_torch.topology._union_find import root_of

# A bar under this share of its ends is rounding noise, as between the heat kernels of two like nodes.
_NOISE = 1e-12
_NO_LINK = -1


def bars_of(values: np.ndarray, graphs: Graphs, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """For some of the graphs: bars `[n, 2]` as indices into `values`, and their counts `[G, 4 K]`."""
    node_starts, edge_starts = graphs.node_starts[first : stop + 1], graphs.edge_starts[first : stop + 1]
    nodes, edges = (
        graphs.nodes[node_starts[0] : node_starts[-1]],
        graphs.edges[edge_starts[0] : edge_starts[-1]],
    )
    heights = np.ascontiguousarray(values[nodes].T)
    cells = np.empty((len(heights) * (2 * len(nodes) + len(edges)) + 1, 2), np.int64)
    counts = np.zeros((stop - first, 4 * len(heights)), np.int64)
    # NumPy sorts all these graphs at once in less time than numba takes for each alone.
    total = _fill(
        heights,
        heights.argsort(1),
        nodes,
        edges,
        node_starts - node_starts[0],
        edge_starts - edge_starts[0],
        cells,
        counts,
    )
    return cells[:total].copy(), counts


@kernel()
def _fill(
    heights: np.ndarray,
    orders: np.ndarray,
    nodes: np.ndarray,
    edges: np.ndarray,
    node_starts: np.ndarray,
    edge_starts: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
) -> int:
    n_columns, most_nodes, most_edges = len(heights), np.diff(node_starts).max(), np.diff(edge_starts).max()
    ranks, by_rank = _ranks(orders, node_starts)
    work, links = np.empty((4, most_nodes + 1), np.uint32), np.empty((most_nodes, 2), np.int32)
    lists, bars = (
        np.empty((2, most_edges + 1, 2), np.uint32),
        np.empty((4, most_nodes + most_edges + 1, 2), np.uint32),
    )
    found, total = np.empty(4, np.int64), 0
    for graph in range(len(counts)):
        start, stop = node_starts[graph], node_starts[graph + 1]
        own_edges = edges[edge_starts[graph] : edge_starts[graph + 1]]
        for column in range(n_columns):
            _pair(ranks[column, start:stop], own_edges, work, links, lists, bars, found)
            members = by_rank[column, start:stop]
            for kind in range(4):
                before = total
                for bar in range(found[kind]):
                    u, v = members[bars[kind, bar, 0]], members[bars[kind, bar, 1]]
                    low, high = heights[column, u], heights[column, v]
                    cells[total, 0], cells[total, 1] = (
                        nodes[u] * n_columns + column,
                        nodes[v] * n_columns + column,
                    )
                    total += high - low > _NOISE * abs(high)
                counts[graph, 4 * column + kind] = total - before
    return total


@kernel()
def _ranks(orders: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the order of all the nodes to each one's rank in its graph, and each graph's nodes by rank."""
    ranks, by_rank = np.empty(orders.shape, np.uint32), np.empty(orders.shape, np.uint32)
    owners = np.empty(orders.shape[1], np.uint32)
    for graph in range(len(starts) - 1):
        owners[starts[graph] : starts[graph + 1]] = graph
    for column in range(len(orders)):
        free = starts.copy()
        for node in orders[column]:
            graph = owners[node]
            ranks[column, node], by_rank[column, free[graph]] = free[graph] - starts[graph], node
            free[graph] += 1
    return ranks, by_rank


@kernel()
def _pair(
    ranks: np.ndarray,
    edges: np.ndarray,
    work: np.ndarray,
    links: np.ndarray,
    lists: np.ndarray,
    bars: np.ndarray,
    found: np.ndarray,
) -> None:
    """Write one graph's four kinds of bars, as ranks, to `bars`, and how many there are to `found`.

    The others are scratch: `work` has four rows of a number for each node, `links` is the forest of `_link`,
    and `lists` has room for the edges twice.
    """
    size = len(ranks)
    parents, marks, degrees, starts = work[0, :size], work[1, :size], work[2, :size], work[3, : size + 1]
    ordered, spare = lists[0, : len(edges)], lists[1, : len(edges)]
    for edge in range(len(edges)):
        u, v = ranks[edges[edge, 0]], ranks[edges[edge, 1]]
        spare[edge, 0], spare[edge, 1] = min(u, v), max(u, v)
    _sort_by_top(spare, starts, ordered)
    marks.fill(0)
    degrees.fill(0)
    count = np.uint64(0)
    for edge in range(len(edges)):  # A repeated edge finds its own mark, and is written over.
        low, high = ordered[edge, 0], ordered[edge, 1]
        is_new = np.uint32(marks[low] != high)
        marks[low], spare[count, 0], spare[count, 1] = high, low, high
        degrees[low], degrees[high], count = degrees[low] + is_new, degrees[high] + is_new, count + is_new
    upward = spare[:count]

    found[0] = _branches(upward, parents, bars[0])
    found[3] = _loops(upward, degrees, links, bars[3])
    n_parts = np.uint64(0)
    for node in range(size):
        bars[2, n_parts, 0] = node
        n_parts += np.uint64(parents[node] == node)

    # The way down is the way up with the ranks turned over.
    top = np.uint32(size - 1)
    for edge in range(len(upward)):
        upward[edge, 0], upward[edge, 1] = top - upward[edge, 1], top - upward[edge, 0]
    _sort_by_top(upward, starts, ordered)
    found[1], found[2] = _branches(ordered[:count], parents, bars[1]), n_parts
    for bar in range(found[1]):
        bars[1, bar, 0], bars[1, bar, 1] = top - bars[1, bar, 1], top - bars[1, bar, 0]
    for part in range(found[2]):
        bars[2, part, 1] = top - root_of(parents, np.uint32(top - bars[2, part, 0]))


@kernel()
def _branches(edges: np.ndarray, parents: np.ndarray, bars: np.ndarray) -> np.int64:
    """For edges (low, high) in the order of `high`. Afterwards each component's root is its lowest node."""
    for node in range(len(parents)):
        parents[node] = node
    count, latest, own = np.uint64(0), np.uint32(0), np.uint32(0)
    for edge in range(len(edges)):
        high = edges[edge, 1]
        own, latest = own if high == latest else high, high  # A new node is its own root.
        other = root_of(parents, edges[edge, 0])
        younger = max(own, other)
        bars[count, 0], bars[count, 1] = younger, high
        count += np.uint64((own != other) & (younger != high))
        parents[younger] = own = min(own, other)
    return np.int64(count)


@kernel()
def _loops(edges: np.ndarray, degrees: np.ndarray, links: np.ndarray, bars: np.ndarray) -> np.int64:
    links[: len(degrees)].fill(_NO_LINK)
    count = np.uint64(0)
    for edge in range(len(edges)):
        low, high = edges[edge, 0], edges[edge, 1]
        if min(degrees[low], degrees[high]) > 1:  # No loop passes through a leaf.
            bottom = _link(links, low, high)
            bars[count, 0], bars[count, 1] = bottom, high
            count += np.uint64(bottom != _NO_LINK)
    return np.int64(count)


@kernel()
def _sort_by_top(edges: np.ndarray, starts: np.ndarray, ordered: np.ndarray) -> None:
    starts.fill(0)
    for edge in range(len(edges)):
        starts[edges[edge, 1] + 1] += 1
    for node in range(1, len(starts)):
        starts[node] += starts[node - 1]
    for edge in range(len(edges)):
        slot = starts[edges[edge, 1]]
        ordered[slot, 0], ordered[slot, 1], starts[edges[edge, 1]] = (
            edges[edge, 0],
            edges[edge, 1],
            slot + 1,
        )


@kernel()
def _link(links: np.ndarray, u: np.uint32, v: np.uint32) -> np.int64:
    """Add an edge at the level `u`. Returns the level of the edge that the forest drops, or `_NO_LINK`.

    A node's link `(senior, level)` says that the two are connected at that level and above.
    """
    level = np.int64(u)
    while level != _NO_LINK:
        u, v = _senior(links, u, level), _senior(links, v, level)
        if u == v:
            break
        if _seniority(u) > _seniority(v):
            u, v = v, u
        # The junior takes the new link, and hands its old one on.
        former, former_level = np.uint32(links[u, 0]), links[u, 1]
        links[u, 0], links[u, 1] = v, level
        u, level = former, former_level
    return level


@kernel()
def _senior(links: np.ndarray, node: np.uint32, level: np.int64) -> np.uint32:
    """Follow the links of this level and above, and shorten them on the way."""
    while links[node, 1] >= level:
        parent = np.uint32(links[node, 0])
        if links[parent, 1] >= links[node, 1]:
            links[node, 0] = links[parent, 0]
        node = np.uint32(links[node, 0])
    return node


@kernel()
def _seniority(node: np.uint32) -> np.uint32:
    """A fixed shuffle, by multiplying with the golden ratio's bits. No two nodes get the same."""
    mixed = np.uint32(node * np.uint32(0x9E3779B1))
    return np.uint32((mixed ^ (mixed >> np.uint32(15))) * np.uint32(0x9E3779B1))
