# mypy: ignore-errors
"""`topology/portable.py` once more, in ONNX operators, since no exporter can translate its loops.

The steps and names are the same as there, and the same property tests hold both to GUDHI. ONNX Script
compiles these functions from their source: annotations are tensor types, and branches become `If` nodes.
"""

import math

from onnx import TensorProto
from onnxscript import BOOL, DOUBLE, INT32, INT64, script
from onnxscript import opset18 as op
from onnxscript.values import Opset

DOMAIN = Opset("tada_torch", 1)

_INFINITY = math.inf
# The bits of a word. ONNX Runtime 1.22 misjudges the sign of an int64 with bit 31, and would loop for ever.
_POWERS = [1 << bit for bit in range(62) if bit != 31]
_BITS = len(_POWERS)
_INT32, _INT64, _DOUBLE = TensorProto.INT32, TensorProto.INT64, TensorProto.DOUBLE


@script(DOMAIN, default_opset=op)
def indices(mask: BOOL) -> INT64:
    return op.Squeeze(op.NonZero(op.Reshape(mask, [-1])), [0])


@script(DOMAIN, default_opset=op)
def widen(edges: INT64, width: INT64) -> INT64:
    return op.Pad(edges, op.Concat([0], width - op.Shape(edges, start=2, end=3), axis=0), 0, [2])


@script(DOMAIN, default_opset=op)
def join(earlier: INT64, later: INT64) -> INT64:
    width = op.Max(op.Shape(earlier, start=2, end=3), op.Shape(later, start=2, end=3))
    return op.Concat(widen(earlier, width), widen(later, width), axis=0)


@script(DOMAIN, default_opset=op)
def bottlenecks(rank: INT32) -> INT32:
    size = op.Gather(op.Shape(rank), 0)
    for via in range(size):
        row = op.Gather(rank, via)
        rank = op.Min(rank, op.Max(row, op.Unsqueeze(row, [1])))
    return rank


@script(DOMAIN, default_opset=op)
def propagate(annotations: INT64, first: INT64, second: INT64) -> INT64:
    last = op.Shape(first)
    first = op.Concat(first, last, axis=0)
    second = op.Concat(second, last, axis=0)
    annotations = op.Pad(annotations, [0, 0, 1, 0])
    changed = op.Size(first) > 0
    while changed:
        updated = op.BitwiseXor(op.Gather(annotations, first), op.Gather(annotations, second))
        changed = op.ReduceMax(op.BitwiseXor(updated, annotations), keepdims=0) > 0
        annotations = op.Identity(updated)
    return annotations


@script(DOMAIN, default_opset=op)
def is_leading(triangles: INT64, ready: INT32, rank: INT32) -> BOOL:
    size = op.Gather(op.Shape(rank), 0)
    count = op.Size(triangles)
    step = 262144 / size
    parts = (count + step - 1) / step
    leading = op.Range(0, 0, 1) > 0
    for index in range(parts):
        part = op.Gather(triangles, op.Range(index * step, op.Min(count, (index + 1) * step), 1))
        edge = part / size
        earlier = op.Gather(ready, edge) - op.Unsqueeze(op.Gather(op.Reshape(ready, [-1]), part), [1])
        joined = op.Gather(rank, op.Mod(part, size)) - op.Unsqueeze(op.Cast(edge, to=_INT32), [1])
        closest = op.ReduceMin(op.Max(earlier, joined), [1], keepdims=0)
        leading = op.Concat(leading, op.Cast(closest, to=_INT64) >= 0, axis=0)
    return leading


@script(DOMAIN, default_opset=op)
def eliminate(sums: INT64, edges: INT64, powers: INT64) -> INT64:
    ages = op.Range(0, op.Gather(op.Shape(sums), 1) * _BITS, 1)
    killed = op.Reshape(op.Range(0, 0, 1), [0, 2], allowzero=1)
    alive = indices(op.ReduceMax(sums, [1]) > 0)
    any_alive = op.Size(alive) > 0
    while any_alive:
        rows = op.Gather(sums, alive)
        edges = op.Gather(edges, alive)
        pivot = op.Gather(rows, 0)
        youngest = op.ReduceMax(
            op.Reshape(op.Sign(op.BitwiseAnd(op.Unsqueeze(pivot, [1]), powers)), [-1]) * ages
        )
        carries = op.BitwiseAnd(
            op.Gather(rows, youngest / _BITS, axis=1), op.Gather(powers, op.Mod(youngest, _BITS))
        )
        sums = op.BitwiseXor(rows, op.Sign(carries) * pivot)
        killed = op.Concat(
            killed, op.Unsqueeze(op.Concat(youngest, op.Gather(edges, [0]), axis=0), [0]), axis=0
        )
        alive = indices(op.ReduceMax(sums, [1]) > 0)
        any_alive = op.Size(alive) > 0
    return killed


@script(DOMAIN, default_opset=op)
def loop_edges(rank: INT32, u: INT64, v: INT64, merges: BOOL) -> INT64:
    count = op.Size(u)
    edges = op.Range(0, count, 1)
    own = op.Unsqueeze(op.Cast(edges, to=_INT32), [1])
    u_sides = op.Gather(rank, u)
    v_sides = op.Gather(rank, v)
    ready = op.Max(u_sides, v_sides)
    apex = op.ArgMin(ready, axis=1)
    closes = op.Squeeze(op.GatherElements(ready, apex, axis=1) < own, [1])
    opens = op.Cast(op.Not(op.Or(closes, merges)), to=_INT64)
    births = indices(opens > 0)
    if op.Size(births) > 0:
        powers = op.Constant(value_ints=_POWERS)
        loop = op.CumSum(opens, 0) - opens
        words = op.Range(0, (op.Size(births) + _BITS - 1) / _BITS, 1)
        bits = op.Gather(powers, op.Mod(loop, _BITS)) * opens
        first = op.Where(
            closes, op.Cast(op.Squeeze(op.GatherElements(u_sides, apex, axis=1), [1]), to=_INT64), edges
        )
        second = op.Where(
            closes, op.Cast(op.Squeeze(op.GatherElements(v_sides, apex, axis=1), [1]), to=_INT64), count
        )
        own_bits = op.Cast(op.Equal(op.Unsqueeze(loop / _BITS, [1]), words), to=_INT64) * op.Unsqueeze(
            bits, [1]
        )
        annotations = propagate(own_bits, first, second)

        apart = op.Gather(rank, op.Squeeze(apex, [1])) > own
        triangles = indices(op.And(ready < own, apart))
        longest = triangles / op.Shape(rank, end=1)
        u_sums = op.Gather(annotations, op.Gather(op.Reshape(u_sides, [-1]), triangles))
        v_sums = op.Gather(annotations, op.Gather(op.Reshape(v_sides, [-1]), triangles))
        sums = op.BitwiseXor(op.Gather(annotations, longest), op.BitwiseXor(u_sums, v_sums))
        nonzero = indices(op.ReduceMax(sums, [1]) > 0)
        needed = op.Gather(nonzero, indices(is_leading(op.Gather(triangles, nonzero), ready, rank)))
        killed = eliminate(op.Gather(sums, needed), op.Gather(longest, needed), powers)
        pairs = op.Concat(
            op.Gather(births, op.Gather(killed, [0], axis=1)), op.Gather(killed, [1], axis=1), axis=1
        )
    else:
        pairs = op.Reshape(births, [0, 2], allowzero=1)
    return pairs


@script(DOMAIN, default_opset=op)
def bars(graph: DOUBLE, with_loops: BOOL, min_persistence: DOUBLE) -> INT64:
    """The edges of birth and death, `[1, 2, P, 2]`."""
    size = op.Gather(op.Shape(graph), 0)
    infinity = op.Cast(_INFINITY, to=_DOUBLE)
    zero = op.Cast(0, to=_DOUBLE)
    vertices = op.Range(0, size, 1)
    below = op.Unsqueeze(vertices, [1]) > vertices
    off_diagonal = op.Or(below, op.Transpose(below))
    graph = op.Max(op.Where(below, graph, op.Transpose(graph)), zero)
    is_edge = op.And(graph < infinity, off_diagonal)
    joined = op.ReduceMax(op.Cast(is_edge, to=_INT64), [1], keepdims=0) > 0
    farthest = op.ReduceMax(op.Where(op.And(joined, off_diagonal), graph, zero), [1], keepdims=0)
    radius = op.ReduceMin(op.Where(joined, farthest, infinity), keepdims=0)
    unsorted = indices(op.And(op.And(is_edge, below), graph <= radius))
    count = op.Size(unsorted)
    if count > 0:
        lengths, order = op.TopK(op.Gather(op.Reshape(graph, [-1]), unsorted), op.Shape(unsorted), largest=0)
        flat = op.Gather(unsorted, order)
        ranks = op.Cast(op.Range(0, count, 1), to=_INT32)
        absent = op.Expand(op.Cast(count, to=_INT32), op.Unsqueeze(size * size, [0]))
        lower = op.Reshape(op.ScatterElements(absent, flat, ranks), op.Shape(graph))
        rank = op.Min(lower, op.Transpose(lower))
        merges = op.Equal(op.Gather(op.Reshape(bottlenecks(rank), [-1]), flat), ranks)
        deaths = op.Pad(op.Reshape(op.Gather(flat, indices(merges)), [1, 1, -1, 1]), [1, 0], 0, [3])
        if with_loops:
            pairs = loop_edges(rank, flat / size, op.Mod(flat, size), merges)
        else:
            pairs = op.Reshape(op.Range(0, 0, 1), [0, 2], allowzero=1)
        ends = op.Gather(lengths, pairs)
        lasting = indices(op.Gather(ends, 1, axis=1) - op.Gather(ends, 0, axis=1) > min_persistence)
        # With one row of padding, since ONNX Runtime cannot pad an empty tensor.
        loops = op.Concat(op.Gather(flat, op.Gather(pairs, lasting)), op.Expand(0, [1, 2]), axis=0)
        found = op.Transpose(join(deaths, op.Unsqueeze(loops, [0, 1])), perm=[1, 0, 2, 3])
    else:
        found = op.Expand(0, [1, 2, 1, 2])
    return found


@script(DOMAIN, default_opset=op)
def critical_edges(graphs: DOUBLE, with_loops: BOOL, min_persistence: DOUBLE) -> INT64[None, 2, None, 2]:
    """As in `topology/persistence.py`: `[B, 2, P, 2]` indices into each flattened graph, or 0 for none."""
    count = op.Gather(op.Shape(graphs), 0)
    blank = op.Expand(0, [1, 2, 1, 2])
    edges = op.Identity(blank)
    # In groups, because joining copies all that came before.
    groups = (count + 127) / 128
    for group in range(groups):
        size = op.Min(128, count - group * 128)
        part = op.Identity(blank)
        for index in range(size):
            part = join(part, bars(op.Gather(graphs, group * 128 + index), with_loops, min_persistence))
        edges = join(edges, op.Gather(part, op.Range(1, size + 1, 1)))
    return op.Gather(edges, op.Range(1, count + 1, 1))


FUNCTIONS = (
    *(indices, widen, join, bottlenecks, propagate, is_leading, eliminate, loop_edges, bars),
    critical_edges,
)
