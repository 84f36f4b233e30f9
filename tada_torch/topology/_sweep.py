"""H0 and H1 of flag filtrations over Z/2, by one sweep over the edges in increasing order.

Each edge carries an annotation: the values on it of the cocycles of the loops now alive, as a bit vector.
An edge whose ends have no common neighbour merges two components or opens a loop. Any other edge takes
the annotation that closes one of its triangles, and a further triangle whose annotations do not cancel
kills the youngest loop in their sum. docs/architecture.md explains why this is exact and fast.

Lengths are handled as their IEEE bit patterns, which sort like the non-negative floats that they encode.
Only the lower triangle is read. An edge `(u, v)`, `u > v`, is packed as `u << 16 | v` while it is sorted.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from tada_torch._jit import kernel

_INFINITY = int(np.float64(np.inf).view(np.int64))
_BUCKET_BITS = 12
_SHORT_RUN = 32


class _Edges(NamedTuple):
    keys: np.ndarray  # [2, E] lengths; the second row is scratch
    ends: np.ndarray  # [2, E] packed ends, likewise
    counts: np.ndarray  # bucket sizes
    cuts: np.ndarray  # stack of the ends of the runs that are still to be sorted


class _Complex(NamedTuple):
    neighbours: np.ndarray  # [D, words] bitsets
    annotated: np.ndarray  # [D, words] the neighbours whose edge may have a non-zero annotation
    annotation_of: np.ndarray  # [D, D] column of `annotations`, valid where `annotated` says so
    annotations: np.ndarray  # [loop words, columns]; edges share columns, and column 0 is zero
    born: np.ndarray  # [loop bits] position in the sweep of the edge that opened the loop
    free_bits: np.ndarray  # [loop bits] stack of the bits of dead loops
    vectors: np.ndarray  # [4, D or more] scratch


def sweep_pairs(graphs: np.ndarray, max_dim: int, min_persistence: float) -> np.ndarray:
    """The edges of birth and death, `[B, H, P, 2]`, as indices into each flattened graph. 0 means none."""
    count, size = graphs.shape[:2]
    n_edges, words = size * (size - 1) // 2, (size + 63) // 64
    edges = _Edges(
        np.empty((2, n_edges + 1), np.int64),
        np.empty((2, n_edges + 1), np.int32),
        np.empty((1 << _BUCKET_BITS) + 1, np.int32),
        np.empty(n_edges + 2, np.int32),
    )
    pairs = np.zeros((count, 2, 0, 2), np.int64)
    done, widest, room = 0, 1, 1
    # The kernel never allocates: it stops at a graph that outgrows its tables, and we call it with more.
    while done < count:
        loop_words = room * (size // 16 + 1)
        state = _Complex(
            np.empty((size, words), np.int64),
            np.empty((size, words), np.int64),
            np.empty((size, size), np.int32),
            np.empty((loop_words, min(n_edges + 2, 64 * room * size)), np.int64),
            np.empty(64 * loop_words, np.int64),
            np.empty(64 * loop_words, np.int64),
            np.empty((4, max(size, loop_words)), np.int64),
        )
        larger = np.zeros((count, 2, room * (size + size * size // 64), 2), np.int64)
        larger[:done, :, : pairs.shape[2]] = pairs[:done]
        pairs = larger
        tables = tuple(edges), tuple(state)  # Under numba 0.59, named tuples leak twice as much at each call.
        done, widest = _sweep_graphs(graphs, done, widest, max_dim > 0, min_persistence, tables, pairs)
        room *= 2
    return pairs[:, : max_dim + 1, :widest]


@kernel()
def _collect_edges(lengths: np.ndarray, edges: _Edges, vectors: np.ndarray) -> int:
    """List the edges up to the radius at which one vertex is joined to all that have any edge."""
    size = len(lengths)
    nearest, farthest, keys, ends = vectors[0], vectors[1], edges.keys[0], edges.ends[0]
    for u in range(size):
        least = _INFINITY
        for v in range(u):
            least = min(least, lengths[u, v])
            nearest[v] = min(nearest[v], lengths[u, v])
        nearest[u] = least
    for u in range(size):
        most = 0
        if nearest[u] < _INFINITY:
            for v in range(u):
                length = lengths[u, v] if nearest[v] < _INFINITY else 0
                most = max(most, length)
                farthest[v] = max(farthest[v], length)
        farthest[u] = most
    radius = _INFINITY - 1
    for u in range(size):
        if nearest[u] < _INFINITY:
            radius = min(radius, farthest[u])
    count = 0
    for u in range(size):
        if nearest[u] < _INFINITY:
            for v in range(u):
                keys[np.uint64(count)] = max(lengths[u, v], 0)
                ends[np.uint64(count)] = u << 16 | v
                count += lengths[u, v] <= radius
    return count


@kernel()
def _sort_next_run(edges: _Edges, start: int, depth: int) -> int:
    """Sort the edges from `start` to the top cut, splitting that run into buckets until it is short.

    Later runs stay unsorted until the sweep reaches them, which it often never does.
    Returns the new depth of the stack of cuts.
    """
    counts, cuts = edges.counts, edges.cuts
    while True:
        keys, ends = edges.keys[0, start : cuts[depth - 1]], edges.ends[0, start : cuts[depth - 1]]
        size = len(keys)
        if size <= _SHORT_RUN:
            for i in range(1, size):
                key, end, j = keys[i], ends[i], i
                while j > 0 and keys[np.uint64(j - 1)] > key:
                    keys[np.uint64(j)], ends[np.uint64(j)] = keys[np.uint64(j - 1)], ends[np.uint64(j - 1)]
                    j -= 1
                keys[np.uint64(j)], ends[np.uint64(j)] = key, end
            return depth
        low, high = _INFINITY, 0
        spare_keys, spare_ends = edges.keys[1], edges.ends[1]
        for i in range(size):
            low, high = min(low, keys[i]), max(high, keys[i])
            spare_keys[i], spare_ends[i] = keys[i], ends[i]
        if low == high:
            return depth
        bits = min(_BUCKET_BITS, 65 - leading_zeros(size))
        shift = max(0, 64 - leading_zeros(high - low) - bits)
        buckets = ((high - low) >> shift) + 1
        for bucket in range(buckets):
            counts[bucket] = 0
        for i in range(size):
            counts[np.uint64((keys[i] - low) >> shift)] += 1
        # From the back, so that the first run ends on top of the stack. Small buckets share a run.
        position = run_end = size
        for bucket in range(buckets - 1, -1, -1):
            bucket_end = position
            position -= counts[np.uint64(bucket)]
            counts[np.uint64(bucket)] = position
            if run_end - position > _SHORT_RUN and position < bucket_end < run_end:
                run_end = bucket_end
                cuts[depth] = start + run_end
                depth += 1
        for i in range(size):
            slot = np.uint64((spare_keys[i] - low) >> shift)
            target = np.uint64(counts[slot])
            counts[slot] += 1
            keys[target], ends[target] = spare_keys[i], spare_ends[i]


@kernel()
def _kill_youngest(annotations: np.ndarray, born: np.ndarray, total: np.ndarray, columns: int) -> int:
    """Add `total` to every annotation that carries its youngest loop. Returns that loop's bit."""
    youngest = -1
    for word in range(len(total)):
        bits = total[word]
        while bits:
            bit = word * 64 + trailing_zeros(bits)
            if youngest < 0 or born[bit] > born[youngest]:
                youngest = bit
            bits &= bits - 1
    carriers, shift = annotations[youngest >> 6], youngest & 63
    for word in range(len(total)):
        if total[word] and word != youngest >> 6:
            target, bits = annotations[word], total[word]
            for column in range(columns):
                target[column] ^= bits & -(carriers[column] >> shift & 1)
    bits = total[youngest >> 6]
    for column in range(columns):
        carriers[column] ^= bits & -(carriers[column] >> shift & 1)
    return youngest


@kernel()
def _sweep(
    graph: np.ndarray, loops: bool, min_persistence: float, edges: _Edges, state: _Complex, pairs: np.ndarray
) -> int:
    """Write one graph's pairs. Returns the larger of the two counts, or -1 if a table is too small."""
    neighbours, annotated, annotation_of, annotations, born, free_bits, vectors = state
    size, words = neighbours.shape
    n_edges = _collect_edges(graph.view(np.int64), edges, vectors)
    parent, common, frontier, total, ends = vectors[0], vectors[1], vectors[2], vectors[3], edges.ends[0]
    for vertex in range(size):
        parent[vertex] = vertex
    neighbours.fill(0)
    n_merges = n_loops = alive = n_free = loop_words = columns = 0
    start, depth, harmless_from = np.int64(0), np.int64(1), n_edges
    edges.cuts[0] = n_edges
    while start < n_edges:
        if alive == 0:
            # With no loop alive, an edge whose ends already have a common neighbour can change nothing.
            while harmless_from > start:
                u, v = np.uint64(ends[harmless_from - 1] >> 16), np.uint64(ends[harmless_from - 1] & 0xFFFF)
                shared = 0
                for word in range(words):
                    shared = neighbours[u, word] & neighbours[v, word]
                    if shared:
                        break
                if not shared:
                    break
                harmless_from -= 1
            if harmless_from == start or (n_merges == size - 1 and not loops):
                break
        run_end = edges.cuts[depth - 1]
        depth = _sort_next_run(edges, start, depth) - 1
        stop = edges.cuts[depth]
        harmless_from = max(harmless_from, run_end)

        for position in range(start, stop):
            u, v = np.uint64(ends[position] >> 16), np.uint64(ends[position] & 0xFFFF)
            shared = touched = own = 0
            for word in range(words):
                common[word] = neighbours[u, word] & neighbours[v, word]
                shared |= common[word]
                if alive:
                    touched |= common[word] & (annotated[u, word] | annotated[v, word])
                elif shared:
                    break

            if not shared:
                a, b = np.int64(u), np.int64(v)
                while parent[a] != a:
                    parent[a] = parent[parent[a]]
                    a = parent[a]
                while parent[b] != b:
                    parent[b] = parent[parent[b]]
                    b = parent[b]
                if a != b:
                    parent[a] = b
                    pairs[0, n_merges, 1] = np.int64(u) * size + np.int64(v)
                    n_merges += 1
                elif loops:
                    if alive == 0:
                        annotated.fill(0)
                        n_free, loop_words, columns = 0, 0, 1
                    if columns == annotations.shape[1] or alive == len(born):
                        return -1
                    bit = free_bits[n_free - 1] if n_free else alive
                    n_free = max(0, n_free - 1)
                    if bit == 64 * loop_words:
                        annotations[loop_words, :columns].fill(0)
                        loop_words += 1
                    own, columns, alive, born[bit] = columns, columns + 1, alive + 1, position
                    for word in range(loop_words):
                        annotations[word, own] = 0
                    annotations[bit >> 6, own] = 1 << (bit & 63)

            elif touched:
                # One apex for each component of the common neighbourhood: adjacent apexes bound a
                # tetrahedron, so their triangles have the same sum.
                first = True
                for apex_word in range(words):
                    while common[apex_word]:
                        low_bit = common[apex_word] & -common[apex_word]
                        apex = apex_word * 64 + trailing_zeros(low_bit)
                        left = annotation_of[u, apex] if annotated[u, apex_word] & low_bit else 0
                        right = annotation_of[v, apex] if annotated[v, apex_word] & low_bit else 0
                        nonzero = 0
                        for word in range(loop_words):
                            total[word] = (
                                annotations[word, left] ^ annotations[word, right] ^ annotations[word, own]
                            )
                            nonzero |= total[word]
                        if nonzero and first:
                            own = left + right
                            if left and right:
                                if columns == annotations.shape[1]:
                                    return -1
                                own, columns = columns, columns + 1
                                for word in range(loop_words):
                                    annotations[word, own] = total[word]
                        elif nonzero:
                            bit = _kill_youngest(annotations, born, total[:loop_words], columns)
                            free_bits[n_free], n_free, alive = bit, n_free + 1, alive - 1
                            a, b = ends[born[bit]] >> 16, ends[born[bit]] & 0xFFFF
                            if graph[u, v] - graph[a, b] > min_persistence:
                                if n_loops == pairs.shape[1]:
                                    return -1
                                pairs[1, n_loops, 0] = a * size + b
                                pairs[1, n_loops, 1] = np.int64(u) * size + np.int64(v)
                                n_loops += 1
                        first = False

                        common[apex_word] ^= low_bit
                        for word in range(words):
                            frontier[word] = 0
                        while True:
                            remaining, next_word = 0, -1
                            for word in range(words):
                                frontier[word] |= common[word] & neighbours[apex, word]
                                common[word] &= ~neighbours[apex, word]
                                remaining |= common[word]
                                next_word = word if frontier[word] else next_word
                            if not remaining or next_word < 0:
                                break
                            apex = next_word * 64 + trailing_zeros(frontier[next_word])
                            frontier[next_word] &= frontier[next_word] - 1

            u_word, v_word = u >> np.uint64(6), v >> np.uint64(6)
            u_bit, v_bit = 1 << (np.int64(u) & 63), 1 << (np.int64(v) & 63)
            neighbours[u, v_word] |= v_bit
            neighbours[v, u_word] |= u_bit
            if own:
                annotation_of[u, v] = annotation_of[v, u] = own
                annotated[u, v_word] |= v_bit
                annotated[v, u_word] |= u_bit
        start = stop
    return max(n_merges, n_loops)


@kernel()
def _sweep_graphs(
    graphs: np.ndarray,
    first: int,
    widest: int,
    loops: bool,
    min_persistence: float,
    tables: tuple[tuple, tuple],
    pairs: np.ndarray,
) -> tuple[int, int]:
    edges, state = _Edges(*tables[0]), _Complex(*tables[1])
    for index in range(first, len(graphs)):
        found = _sweep(graphs[index], loops, min_persistence, edges, state, pairs[index])
        if found < 0:
            return index, widest
        widest = max(widest, found)
    return len(graphs), widest
