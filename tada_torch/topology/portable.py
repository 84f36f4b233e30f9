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


def stays_in_python(name: str) -> str:
    return (
        f"{name} cannot go into a TorchScript or ONNX file, since it runs outside torch. Call it in Python "
        "and export the layers after it, or use torch.compile or torch.export, which run with tada_torch."
    )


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
    graphs = graphs.masked_fill(torch.eye(graphs.shape[1], device=graphs.device) > 0, 0.0)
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
    if graphs.shape[1] <= 11:  # Then at most 45 loops are born, and one integer holds an annotation.
        return _small_diagrams(graphs, max_dim, min_persistence)
    found = [_bars(graphs[index], max_dim, min_persistence) for index in range(graphs.shape[0])]
    width = max([1] + [bars.shape[1] for bars in found])
    parts = [_widen(bars.unsqueeze(0), width) for bars in found]
    points = torch.cat(parts) if len(parts) > 0 else graphs.new_zeros([0, max_dim + 1, 1, 2])
    return Diagrams(points.clamp(min=0.0), (points[:, :, :, 1] >= 0).to(graphs.dtype))


def portable_bars(graph: Tensor, max_dim: int, min_persistence: float) -> list[list[float]]:
    """For each dimension, the births and deaths in turn of one graph `[D, D]` with all of its edges."""
    size = graph.shape[0]
    if size > 11:
        return [_unpadded(bars) for bars in _bars(graph, max_dim, min_persistence).unbind(0)]
    values: list[float] = graph.clamp(min=0.0).flatten().tolist()
    values[0] = 0.0  # where the sweep has the births of H0
    pairs = torch.tril_indices(size, size, -1)
    edges = torch.add(pairs[1], pairs[0], alpha=size)
    ordered, order = graph.take(edges).sort()
    lengths: list[float] = ordered.tolist()
    flat: list[int] = edges.take(order).tolist()
    return [_looked_up(values, ends) for ends in _sweep(lengths, flat, size, min_persistence)[: max_dim + 1]]


def _looked_up(values: list[float], indices: list[int]) -> list[float]:
    return [values[index] for index in indices]


def _unpadded(bars: Tensor) -> list[float]:
    ends: list[float] = bars.masked_select(bars >= 0).tolist()
    return ends


def _small_diagrams(graphs: Tensor, max_dim: int, min_persistence: float) -> Diagrams:
    """For a few vertices, the interpreter's own numbers are faster than any tensor operation."""
    count, size = graphs.shape[0], graphs.shape[1]
    values = graphs.tril(-1).flatten(1).clamp(min=0.0)
    lower = torch.ones(size, size, dtype=torch.bool, device=graphs.device).tril(-1).flatten()
    ordered, order = values.detach().masked_fill(~lower, math.inf).double().sort(1)
    lengths: list[list[float]] = ordered.tolist()
    flat: list[list[int]] = order.tolist()
    found: list[list[int]] = []
    for index in range(count):
        found += _sweep(lengths[index], flat[index], size, min_persistence)[: max_dim + 1]
    width = max([2] + [len(pairs) for pairs in found])
    padded = [pairs + [0] * (width - len(pairs)) for pairs in found]
    edges = torch.tensor(padded, dtype=torch.int64, device=graphs.device).view(count, (max_dim + 1) * width)
    shape = [count, max_dim + 1, width // 2, 2]
    return Diagrams(values.gather(1, edges).view(shape), (edges.view(shape)[:, :, :, 1] > 0).to(graphs.dtype))


def _sweep(lengths: list[float], flat: list[int], size: int, min_persistence: float) -> list[list[int]]:
    """Births and deaths in turn, for H0 and for H1, as indices into the flattened graph."""
    parent, neighbours, annotations = list(range(size)), [0] * size, [0] * (size * size)
    merges: list[int] = []
    loops: list[int] = []
    born: list[int] = []
    alive, everyone = 0, (1 << size) - 1
    for position, edge in enumerate(flat):
        u, v = edge // size, edge % size
        if not lengths[position] < math.inf:
            break
        common, mirror = neighbours[u] & neighbours[v], v * size + u
        if common == 0:
            a, b = _root(parent, u), _root(parent, v)
            parent[a] = b
            if a != b:
                merges += [0, edge]
            else:
                annotations[edge] = annotations[mirror] = 1 << len(born)
                born.append(position)
                alive += 1
        first = True
        while common != 0 and alive > 0:
            apex = _top_bit(common)
            common -= 1 << apex
            total = annotations[edge] ^ annotations[u * size + apex] ^ annotations[v * size + apex]
            if first:
                annotations[edge] = annotations[mirror] = total
            elif total != 0:
                loop = _top_bit(total)
                alive -= 1
                if alive == 0:
                    annotations = [0] * (size * size)
                else:
                    annotations = [bits ^ total if bits >> loop & 1 != 0 else bits for bits in annotations]
                if lengths[position] - lengths[born[loop]] > min_persistence:
                    loops += [flat[born[loop]], edge]
            first = False
        neighbours[u], neighbours[v] = neighbours[u] | 1 << v, neighbours[v] | 1 << u
        if neighbours[u] | 1 << u == everyone or neighbours[v] | 1 << v == everyone:
            break  # A cone, in which nothing more happens.
    return [merges, loops]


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
        u_sides, v_sides = rank.index_select(0, u), rank.index_select(0, v)
        ready = torch.maximum(u_sides, v_sides)
        earliest = ready.amin(1)
        # An edge that closes no triangle merges two components, or else opens a loop.
        merges, births = _split_by_components(_indices(earliest > ranks), flat, size)
        deaths = lengths.index_select(0, merges)
        bars = torch.stack([torch.zeros_like(deaths), deaths], dim=1).view(1, 1, -1, 2)
        if max_dim > 0 and births.shape[0] == 0:
            bars = torch.cat([bars, torch.full_like(bars, -1.0)], dim=1)
        elif max_dim > 0:
            apex = _apexes(u, v, earliest)
            pairs = _loop_edges(rank, u_sides, v_sides, ready, apex, births)
            loops = lengths.index_select(0, pairs.flatten()).view(-1, 2)
            loops = loops.index_select(0, _indices(loops[:, 1] - loops[:, 0] > min_persistence))
            width = max(bars.shape[2], loops.shape[0])
            bars = torch.cat([_widen(bars, width), _widen(loops.unsqueeze(0).unsqueeze(0), width)], dim=1)
    return bars[0]


def _split_by_components(edges: Tensor, flat: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The edges that merge components, and the others. They are few, so plain integers beat tensors."""
    ends: list[int] = flat.index_select(0, edges).tolist()
    parent = list(range(size))
    merging: list[bool] = []
    for end in ends:
        a, b = _root(parent, end // size), _root(parent, end % size)
        parent[a] = b
        merging.append(a != b)
    merges = torch.tensor(merging, dtype=torch.bool, device=edges.device)
    return edges.masked_select(merges), edges.masked_select(~merges)


def _root(parent: list[int], vertex: int) -> int:
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


def _apexes(u: Tensor, v: Tensor, earliest: Tensor) -> Tensor:
    """`[E, 1]`: the far end of the side that completes each edge's first triangle. An argmin is slower."""
    side = earliest.clamp(max=u.shape[0] - 1)
    one, other = u.index_select(0, side), v.index_select(0, side)
    return torch.where((one == u) | (one == v), other, one).unsqueeze(1)


def _loop_edges(
    rank: Tensor, u_sides: Tensor, v_sides: Tensor, ready: Tensor, apex: Tensor, births: Tensor
) -> Tensor:
    """The ranks `[n, 2]` of the edges at which loops are born and die."""
    count, size = ready.shape
    edges = torch.arange(count, device=rank.device)
    own = edges.to(torch.int32).unsqueeze(1)
    closes = (ready.gather(1, apex) < own).squeeze(1)
    # Loop `k`, in order of birth, is bit `k % 52` of word `k // 52`: a float holds any word exactly.
    words = (births.shape[0] + 51) // 52
    loop = torch.arange(births.shape[0], device=rank.device)
    word = torch.div(loop, 52, rounding_mode="trunc")
    bits = torch.ones_like(loop) << (loop - word * 52)
    annotations = edges.new_zeros([count * words]).scatter(0, births * words + word, bits).view(count, words)
    # An edge that closes no triangle is its own first side, and has the zero row as its second.
    first = torch.where(closes, u_sides.gather(1, apex).squeeze(1).long(), edges)
    second = v_sides.gather(1, apex).squeeze(1).long().masked_fill(~closes, count)
    annotations = _propagate(annotations, first, second)

    # Apexes joined to the earliest one bound a tetrahedron with it, so their triangles add nothing.
    apart = rank.index_select(0, apex.squeeze(1)) > own
    triangles = _indices(((ready < own) & apart).flatten())
    longest = torch.div(triangles, size, rounding_mode="trunc")
    sums = annotations.index_select(0, longest)
    sums = sums ^ annotations.index_select(0, u_sides.flatten().index_select(0, triangles).long())
    sums = sums ^ annotations.index_select(0, v_sides.flatten().index_select(0, triangles).long())
    needed = _indices(sums.amax(1))
    needed = needed.index_select(0, _indices(_is_leading(triangles.index_select(0, needed), ready, rank)))
    killed = _eliminate(sums.index_select(0, needed))
    deaths = longest.index_select(0, needed.index_select(0, killed[:, 1]))
    return torch.stack([births.index_select(0, killed[:, 0]), deaths], dim=1)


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


def _eliminate(sums: Tensor) -> Tensor:
    """Let each triangle's sum, in order, kill its youngest loop. Returns `[n, 2]`: loop and row of `sums`."""
    if sums.shape[1] == 1:
        totals: list[int] = sums.flatten().tolist()
        return torch.tensor(_eliminate_words(totals), dtype=torch.int64, device=sums.device).view(-1, 2)
    killed: list[int] = []
    rows = torch.arange(sums.shape[0], device=sums.device)
    sums = sums.t().contiguous()
    while rows.shape[0] > 0:
        # Sums that have become zero are dropped only now and then, since that costs several operations.
        numbers: list[int] = rows[:32].tolist()
        for index, number in enumerate(numbers):
            pivot = sums.select(1, index)
            words: list[int] = pivot.tolist()
            word = len(words) - 1
            while word >= 0 and words[word] == 0:
                word -= 1
            if word >= 0:
                bit = _top_bit(words[word])
                sums = sums ^ pivot.outer((sums[word] >> bit) & 1)
                killed += [52 * word + bit, number]
        alive = _indices(sums.amax(0))
        sums, rows = sums.gather(1, alive.expand(sums.shape[0], -1)), rows.index_select(0, alive)
    return torch.tensor(killed, dtype=torch.int64, device=sums.device).view(-1, 2)


def _eliminate_words(totals: list[int]) -> list[int]:
    """The same for sums of one word each, where plain integers beat tensors."""
    killed: list[int] = []
    pivots = [0] * 52
    for number, total in enumerate(totals):
        while total != 0:
            loop = _top_bit(total)
            if pivots[loop] == 0:
                pivots[loop] = total
                killed += [loop, number]
            total = total ^ pivots[loop]
    return killed


def _top_bit(bits: int) -> int:
    """For a positive number that a float holds exactly. TorchScript has no `bit_length`."""
    return math.frexp(float(bits))[1] - 1


def _indices(mask: Tensor) -> Tensor:
    return mask.nonzero().squeeze(1)
