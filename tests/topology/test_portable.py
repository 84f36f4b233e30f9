import numpy as np
import pytest
import torch

from tada_torch import rips_diagrams
from tada_torch.topology.portable import portable_diagrams
from tests.oracles import GRAPH_KINDS, assert_same_bars, gudhi_bars, random_graph


@pytest.fixture(scope="module")
def scripted():
    return torch.jit.script(portable_diagrams)


@pytest.mark.parametrize("kind", GRAPH_KINDS)
@pytest.mark.parametrize("size", [2, 3, 4, 5, 8, 11, 12, 17, 33, 63, 64, 65, 127, 128, 129, 130])
def test_torch_operations_equal_the_sweep_and_gudhi(scripted, kind, size):
    graphs = np.stack([random_graph(kind, size, seed) for seed in range(20 if size < 20 else 1)])
    swept = rips_diagrams(torch.from_numpy(graphs))
    found = type(swept)(*scripted(torch.from_numpy(graphs), 1, 1e-6)).to_lists()
    for graph, ours, theirs in zip(graphs, found, swept.to_lists(), strict=True):
        assert_same_bars(ours, theirs)
        if size < 100:
            assert_same_bars(ours, gudhi_bars(graph))


def test_components_alone_and_empty_batches():
    graph = random_graph("sparse", 12, 0)
    assert_same_bars(
        portable_diagrams(torch.from_numpy(graph)[None], 0, 1e-6).to_lists()[0], gudhi_bars(graph, 0)
    )
    assert portable_diagrams(torch.zeros(0, 3, 3), 1, 1e-6).points.shape == (0, 2, 1, 2)
