"""Extended persistence and heat kernels, against GUDHI, the textbook reduction and SciPy."""

import gudhi
import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.sparse.csgraph import laplacian

from tada_torch import graph_diagrams
from tada_torch.topology import heat_kernel_signature
from tests.oracles import reduced_pairs


def by_gudhi(values, edges):
    tree = gudhi.SimplexTree()
    tree.insert_batch(np.arange(len(values))[None], values)
    for edge in edges:
        tree.insert(edge, values[list(edge)].max())
    tree.extend_filtration()
    # It rescales the values and back. These are whole numbers.
    kinds = [[sorted(np.round(bar).tolist()) for _, bar in bars] for bars in tree.extended_persistence()]
    return [sorted(bar for bar in bars if bar[0] < bar[1]) for bars in kinds]


def by_reduction(values, edges):
    """The graph is built upward, and then joined to an apex downward."""
    simplices = [(node,) for node in range(len(values))] + list(edges)
    up = sorted((values[list(s)].max(), len(s), s) for s in simplices)
    down = sorted((-values[list(s)].min(), len(s), s) for s in simplices)
    cells = [(0, (-1,))] + [(v, s) for v, _, s in up] + [(-v, (-1, *s)) for v, _, s in down]
    at = {cell: position for position, (_, cell) in enumerate(cells)}
    faces = [{at[s[:i] + s[i + 1 :]] for i in range(len(s))} if len(s) > 1 else set() for _, s in cells]
    kinds = [[], [], [], []]
    for birth, death in reduced_pairs(faces):
        kind = 0 if death <= len(up) else 1 if birth > len(up) else 1 + len(cells[birth][1])
        if cells[birth][0] != cells[death][0]:
            kinds[kind].append(sorted([cells[birth][0], cells[death][0]]))
    return list(map(sorted, kinds))


def messy_batch(seed, sizes):
    """Edges in any direction and order, with repeats and self-loops, between nodes in any order."""
    random = np.random.default_rng(seed)
    starts = np.cumsum([0, *sizes])
    parts = [
        random.integers(n, size=(2, random.integers(3 * n))) + s for n, s in zip(sizes, starts, strict=False)
    ]
    shuffled = random.permutation(starts[-1])
    batch = np.repeat(np.arange(len(sizes)), sizes)[np.argsort(shuffled)]
    return random.permutation(shuffled[np.hstack(parts)], axis=1), batch


def each_graph(edge_index, batch):
    for graph in range(batch.max() + 1):
        nodes = np.flatnonzero(batch == graph)
        ends = np.searchsorted(nodes, edge_index[:, batch[edge_index[0]] == graph])
        yield nodes, {(min(u, v), max(u, v)) for u, v in ends.T.tolist() if u != v}


def listed(diagrams):
    return [[sorted(bars.tolist()) for bars in item] for item in diagrams.to_lists()]


@pytest.mark.parametrize("oracle", [by_gudhi, by_reduction])
@pytest.mark.parametrize("seed", range(3))
def test_graphs_equal_the_oracles_with_ties(oracle, seed):
    edge_index, batch = messy_batch(seed, [1, 2, 3, 5, 8, 13, 30, 90] * 4 + [1500])
    values = np.random.default_rng(seed).integers(-1, [0, 1, 3, 9, 10**6] * 2, (len(batch), 10)).astype(float)
    found = listed(graph_diagrams(values, edge_index, batch))
    for item, (nodes, edges) in zip(found, each_graph(edge_index, batch), strict=True):
        assert item[:20] == [bars for column in values[nodes].T[:5] for bars in oracle(column, edges)]


def test_a_ring_has_a_loop_and_a_chain_has_none():
    ring = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])
    assert listed(graph_diagrams(torch.arange(4), ring)) == [[[], [], [[0, 3]], [[0, 3]]]]
    assert listed(graph_diagrams(torch.arange(4), ring[:, :3])) == [[[], [], [[0, 3]], []]]


def test_graphs_without_edges_or_nodes_have_no_bars():
    no_edges, batch = torch.empty(2, 0), torch.tensor([0, 0, 2])
    assert listed(graph_diagrams(torch.rand(3), no_edges, batch, n_graphs=4)) == [[[]] * 4] * 4
    assert graph_diagrams(torch.rand(0, 2), no_edges, batch[:0]).points.shape == (0, 8, 1, 2)
    assert heat_kernel_signature(no_edges, batch, [1, 9]).tolist() == [[1, 1]] * 3


def test_a_long_ladder_has_a_loop_for_each_square():
    nodes = torch.arange(100_000)
    edges = torch.cat([torch.stack([nodes[:-2], nodes[2:]]), nodes.view(-1, 2).T], 1)
    loops = graph_diagrams(nodes.double(), edges).to_lists()[0][3]
    np.testing.assert_array_equal(np.sort(loops, 0), np.arange(0, 99_998, 2)[:, None] + [0, 3])


def test_cells_are_each_bars_nodes():
    edge_index, batch = map(torch.from_numpy, messy_batch(0, [9, 20, 4]))
    values = torch.rand(33, 2, generator=torch.Generator().manual_seed(0))
    found, nodes = graph_diagrams(values, edge_index, batch, return_cells=True)
    is_bar, columns = found.weights > 0, torch.arange(8).view(1, 8, 1, 1) // 4
    assert torch.equal(values[nodes, columns][is_bar], found.points[is_bar])
    assert (nodes[~is_bar] == -1).all()


def test_the_heat_kernel_is_scipys():
    edge_index, batch = messy_batch(0, [1, 2, 7, 7, 30, 7])
    times = torch.tensor([0, 0.1, 10], dtype=torch.float64)
    found = heat_kernel_signature(edge_index, batch, times)
    for nodes, edges in each_graph(edge_index, batch):
        adjacency = np.zeros((len(nodes), len(nodes)))
        for u, v in edges:
            adjacency[u, v] = adjacency[v, u] = 1
        expected = [expm(-time * laplacian(adjacency, normed=True)).diagonal() for time in times.tolist()]
        np.testing.assert_allclose(found[nodes].T, expected, atol=1e-12)


def test_rounding_between_like_nodes_makes_no_bars():
    nodes = torch.arange(30)
    ring, batch = torch.stack([nodes, nodes.roll(1)]), 0 * nodes
    values = heat_kernel_signature(ring, batch, torch.tensor([0.1, 10], dtype=torch.float64))
    assert not graph_diagrams(values, ring, batch).weights.any()


def test_the_default_device_does_not_move_given_tensors():
    values = torch.arange(3.0)
    with torch.device("meta"):
        assert listed(graph_diagrams(values, CHAIN)) == [[[], [], [[0, 2]], []]]
        assert heat_kernel_signature(CHAIN, ONE, [1.0]).is_cpu


CHAIN, ONE = torch.tensor([[0, 1], [1, 2]]), torch.zeros(3, dtype=torch.int64)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((torch.zeros(1, 3, 1), CHAIN, ONE), r"\[N\] or \[N, K\]"),
        ((None, CHAIN, ONE), "heat_kernel_signature"),
        ((torch.zeros(4), CHAIN, ONE), "values for 4 nodes, but batch has 3"),
        ((torch.zeros(3), torch.zeros(3, 2).long(), ONE), r"\[2, E\].*edges\.T"),
        ((torch.zeros(3), CHAIN / 2, ONE), "whole numbers"),
        ((torch.zeros(3), CHAIN + 1, ONE), "from 1 to 3, but there are 3 nodes"),
        ((torch.zeros(3), CHAIN - 1, ONE), "from -1 to 1"),
        ((torch.zeros(3), CHAIN, ONE - 1), "Number the graphs from 0"),
        ((torch.zeros(3), CHAIN, ONE + 10**12), "too many"),
        (
            (torch.zeros(3), CHAIN, torch.tensor([0, 0, 1])),
            "Edge 1 joins node 1 of graph 0 to node 2 of graph 1",
        ),
        ((torch.tensor([0, torch.nan, 1]), CHAIN, ONE), "Node 1 has the value nan"),
        ((torch.zeros(1).expand(10**10), CHAIN), "over the limit"),
    ],
)
def test_bad_graphs_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        graph_diagrams(*arguments)


def test_padding_that_would_fill_the_memory_is_refused():
    edges, batch = torch.triu_indices(100, 100, 1), (torch.arange(50_000) - 99).clamp(min=0)
    with pytest.raises(ValueError, match=r"4,851 bars of the largest.*smaller batches"):
        graph_diagrams(torch.arange(50_000), edges, batch)


@pytest.mark.parametrize(
    ("batch", "times", "words"),
    [
        (ONE, [-1], "at least 0"),
        (ONE, [torch.nan], "finite"),
        (ONE, 1.0, "list of times"),
        (None, [1], "how many nodes"),
        (torch.zeros(10**5).long(), [1], "Graph 0 has 100,000 nodes"),
    ],
)
def test_bad_input_to_the_heat_kernel_is_named(batch, times, words):
    with pytest.raises(ValueError, match=words):
        heat_kernel_signature(CHAIN, batch, times)
