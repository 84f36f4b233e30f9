"""H0 and H1 in torch operations alone, for exported models, which can call neither numba nor GUDHI.

This is the sweep of `_sweep.py` rearranged into few, large operations. Edges go by their rank in length.
Every loop keeps its bit for good, so annotations can be propagated first and deaths found afterwards.
"""

import math

import torch
from torch import Tensor

from tada_torch.topology.diagrams import MIN_PERSISTENCE, Diagrams

# Tables of edges by vertices grow with the cube of this.
MAX_VERTICES = 512


def scripted_rips_diagrams(
    graphs: Tensor,
    max_dim: int = 1,
    engine: str = "auto",
    min_persistence: float = MIN_PERSISTENCE,
    max_vertices: int = MAX_VERTICES,
) -> Diagrams:
    """What `torch.jit.script` compiles in place of `rips_diagrams`. It reads constants only as defaults."""
    if graphs.dim() != 3 or graphs.shape[1] != graphs.shape[2] or graphs.shape[1] == 0:
        raise ValueError(f"Expected graphs of shape [B, D, D], got {list(graphs.shape)}.")
    if max_dim < 0 or max_dim > 1 or graphs.shape[1] > max_vertices:
        raise ValueError(
            f"A scripted model computes H0 and H1 of up to {max_vertices} channels, not H{max_dim} of "
            f"{graphs.shape[1]}. Lower max_dim, select fewer channels, or use the model unscripted."
        )
    graphs = graphs if graphs.is_floating_point() else graphs.float()
    if not _are_graphs(graphs.detach()):
        raise ValueError("Graphs must be symmetric and non-negative. Give an absent edge an infinite length.")
    return portable_diagrams(graphs, max_dim, min_persistence)


def _are_graphs(values: Tensor) -> bool:
    """The rule of `check_graphs`."""
    even = values == values.mT
    if bool((even & (values >= 0)).all()):
        return True
    rounding = 0.03 if values.element_size() < 4 else 1e-5
    slack = (rounding * values.nan_to_num(0.0, 0.0, 0.0).abs().amax([1, 2], True)).clamp(min=1e-14)
    return bool(((even | ((values - values.mT).abs() <= slack)) & (values >= -slack)).all())


def portable_diagrams(graphs: Tensor, max_dim: int, min_persistence: float) -> Diagrams:
    """`rips_diagrams` for valid graphs and `max_dim` of 0 or 1. Made to be scripted."""
    found = [_bars(graphs[index], max_dim, min_persistence) for index in range(graphs.shape[0])]
    width = max([1] + [bars.shape[1] for bars in found])
    parts = [_widen(bars.unsqueeze(0), width) for bars in found]
    points = torch.cat(parts) if len(parts) > 0 else graphs.new_zeros([0, max_dim + 1, 1, 2])
    return Diagrams(points.clamp(min=0.0), (points[:, :, :, 1] >= 0).to(graphs.dtype))


def _widen(points: Tensor, width: int) -> Tensor:
    """Pad `[B, H, P, 2]` to `width` points with -1, which no bar can be."""
    filler = points.new_full([points.shape[0], points.shape[1], width - points.shape[2], 2], -1.0)
    return torch.cat([points, filler], dim=2)


def _bars(graph: Tensor, max_dim: int, min_persistence: float) -> Tensor:
    """The bars of one graph as `[H, P, 2]`, padded with -1."""
    size = graph.shape[0]
    vertices = torch.arange(size, device=graph.device)
    below = vertices.unsqueeze(1) > vertices
    graph = torch.where(below, graph, graph.t()).clamp(min=0.0)
    is_edge = (graph < math.inf) & (below | below.t())
    # Past the radius at which one vertex is joined to all that have any edge, nothing happens.
    joined = is_edge.any(1)
    farthest = graph.masked_fill(~(joined & (below | below.t())), 0.0).amax(1)
    radius = farthest.masked_fill(~joined, math.inf).amin(0)
    flat = _indices((is_edge & below & (graph <= radius)).flatten())
    lengths, order = graph.flatten().index_select(0, flat).sort()
    flat = flat.index_select(0, order)
    count = flat.shape[0]

    bars = graph.new_full([1, max_dim + 1, 0, 2], -1.0)
    if count > 0:
        u = torch.div(flat, size, rounding_mode="trunc")
        v = flat - u * size
        ranks = torch.arange(count, device=graph.device).to(torch.int32)
        # Absent edges and the diagonal have the rank `count`, after all others.
        rank = ranks.new_full([size * size], count).scatter(0, flat, ranks).view(size, size)
        rank = torch.minimum(rank, rank.t())
        merges = _bottlenecks(rank).flatten().index_select(0, flat) == ranks
        deaths = lengths.index_select(0, _indices(merges))
        bars = torch.stack([torch.zeros_like(deaths), deaths], dim=1).view(1, 1, -1, 2)
        if max_dim > 0:
            loops = lengths.index_select(0, _loop_edges(rank, u, v, merges).flatten()).view(-1, 2)
            loops = loops.index_select(0, _indices(loops[:, 1] - loops[:, 0] > min_persistence))
            width = max(bars.shape[2], loops.shape[0])
            bars = torch.cat([_widen(bars, width), _widen(loops.unsqueeze(0).unsqueeze(0), width)], dim=1)
    return bars[0]


def _bottlenecks(rank: Tensor) -> Tensor:
    """The rank at which each two vertices become connected. An edge that attains it merges components."""
    for via in range(rank.shape[0]):
        row = rank[via]
        rank = torch.minimum(rank, torch.maximum(row, row.unsqueeze(1)))
    return rank


def _loop_edges(rank: Tensor, u: Tensor, v: Tensor, merges: Tensor) -> Tensor:
    """The ranks `[n, 2]` of the edges at which loops are born and die."""
    count, size = u.shape[0], rank.shape[0]
    edges = torch.arange(count, device=u.device)
    own = edges.to(torch.int32).unsqueeze(1)
    u_sides, v_sides = rank.index_select(0, u), rank.index_select(0, v)
    ready = torch.maximum(u_sides, v_sides)
    earliest, apex = ready.min(1, keepdim=True)
    closes = (earliest < own).squeeze(1)
    opens = ~(closes | merges)
    births = _indices(opens)
    pairs = edges.new_zeros([0, 2])
    if births.shape[0] > 0:
        # Loop `k`, in order of birth, is bit `k % 62` of word `k // 62`: every word stays positive.
        powers = torch.tensor([1 << bit for bit in range(62)], device=u.device)
        loop = opens.long().cumsum(0) - opens.long()
        word = torch.div(loop, 62, rounding_mode="trunc")
        words = torch.arange((births.shape[0] + 61) // 62, device=u.device)
        bits = powers.index_select(0, loop - word * 62) * opens.long()
        # An edge that closes no triangle is its own first side, and has the zero row as its second.
        first = torch.where(closes, u_sides.gather(1, apex).squeeze(1).long(), edges)
        second = v_sides.gather(1, apex).squeeze(1).long().masked_fill(~closes, count)
        annotations = _propagate((word.unsqueeze(1) == words).long() * bits.unsqueeze(1), first, second)

        # Apexes joined to the earliest one bound a tetrahedron with it, so their triangles add nothing.
        apart = rank.index_select(0, apex.squeeze(1)) > own
        triangles = _indices(((ready < own) & apart).flatten())
        longest = torch.div(triangles, size, rounding_mode="trunc")
        sums = annotations.index_select(0, longest)
        sums = sums ^ annotations.index_select(0, u_sides.flatten().index_select(0, triangles).long())
        sums = sums ^ annotations.index_select(0, v_sides.flatten().index_select(0, triangles).long())
        needed = _indices(sums.amax(1))
        needed = needed.index_select(0, _indices(_is_leading(triangles.index_select(0, needed), ready, rank)))
        killed = _eliminate(sums.index_select(0, needed), longest.index_select(0, needed), powers)
        pairs = torch.stack([births.index_select(0, killed[:, 0]), killed[:, 1]], dim=1)
    return pairs


def _propagate(annotations: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The fixed point of `a[e] = a[first[e]] ^ a[second[e]]`, with a row of zeros after the last edge."""
    last = torch.full_like(first[:1], first.shape[0])
    first, second = torch.cat([first, last]), torch.cat([second, last])
    annotations = torch.cat([annotations, torch.zeros_like(annotations[:1])])
    changed = True
    while changed:
        before = annotations
        for _ in range(2):
            annotations = annotations.index_select(0, first) ^ annotations.index_select(0, second)
        changed = bool((annotations != before).any())
    return annotations


def _is_leading(triangles: Tensor, ready: Tensor, rank: Tensor) -> Tensor:
    """Whether each apex is joined to no earlier apex of its edge, whose triangle would do as well."""
    size = rank.shape[0]
    leading = [triangles[:0] > 0]
    for part in triangles.split((1 << 18) // size):
        edge = torch.div(part, size, rounding_mode="trunc")
        # Both differences are negative exactly for an apex that is earlier and joined in time.
        earlier = ready.index_select(0, edge) - ready.flatten().index_select(0, part).unsqueeze(1)
        joined = rank.index_select(0, part - edge * size) - edge.to(torch.int32).unsqueeze(1)
        leading.append(torch.maximum(earlier, joined).amin(1) >= 0)
    return torch.cat(leading)


def _eliminate(sums: Tensor, edges: Tensor, powers: Tensor) -> Tensor:
    """Let each triangle's sum, in order, kill its youngest loop. Returns `[n, 2]`: loop and killing edge."""
    ages = torch.arange(sums.shape[1] * 62, device=sums.device)
    killed = edges.new_zeros([0, 2])
    alive = _indices(sums.amax(1))
    while alive.shape[0] > 0:
        sums, edges = sums.index_select(0, alive), edges.index_select(0, alive)
        pivot = sums[0]
        youngest = ((pivot.unsqueeze(1) & powers).sign().flatten() * ages).amax(0, keepdim=True)
        word = torch.div(youngest, 62, rounding_mode="trunc")
        carries = (sums.index_select(1, word) & powers.index_select(0, youngest - word * 62)).sign()
        sums = sums ^ (carries * pivot)
        killed = torch.cat([killed, torch.stack([youngest, edges[:1]], dim=1)])
        alive = _indices(sums.amax(1))
    return killed


def _indices(mask: Tensor) -> Tensor:
    return mask.nonzero().squeeze(1)
