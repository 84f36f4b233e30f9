import numpy as np
import pandas as pd
import pytest
import torch
from gudhi.sklearn.rips_persistence import RipsPersistence

from tada_torch import correlation_graphs, rips_diagrams
from tada_torch.topology import sliding_windows
from tests.oracles import GRAPH_KINDS, assert_same_bars, gudhi_bars, random_graph


@pytest.mark.parametrize("kind", GRAPH_KINDS)
@pytest.mark.parametrize("size", [2, 3, 4, 5, 8, 9, 17, 33, 63, 64, 65, 127, 128, 129, 130])
def test_sweep_equals_gudhi(kind, size):
    graphs = np.stack([random_graph(kind, size, seed) for seed in range(20 if size < 20 else 1)])
    for graph, bars in zip(graphs, rips_diagrams(torch.from_numpy(graphs)).to_lists(), strict=True):
        assert_same_bars(bars, gudhi_bars(graph))


@pytest.mark.parametrize("kind", GRAPH_KINDS)
@pytest.mark.parametrize(("max_dim", "engine"), [(0, "sweep"), (0, "gudhi"), (1, "gudhi"), (2, "auto")])
def test_other_dimensions_and_engines(kind, max_dim, engine):
    for size in (2, 3, 6, 18):
        graphs = np.stack([random_graph(kind, size, seed) for seed in range(4)])
        found = rips_diagrams(torch.from_numpy(graphs), max_dim, engine=engine).to_lists()
        for graph, bars in zip(graphs, found, strict=True):
            assert_same_bars(bars, gudhi_bars(graph, max_dim))


def test_bipartite_graph_outgrows_the_first_tables():
    hard = random_graph("uniform", 70, 0)
    hard[:35, :35] += 1
    hard[35:, 35:] += 1
    np.fill_diagonal(hard, 0)
    graphs = np.stack([random_graph("circle", 70, 0), hard, random_graph("ties", 70, 1)])
    found = rips_diagrams(torch.from_numpy(graphs)).to_lists()
    assert len(found[1][1]) == 34 * 34
    for graph, bars in zip(graphs, found, strict=True):
        assert_same_bars(bars, gudhi_bars(graph))


@pytest.mark.parametrize("name", ["skab", "tep", "exathlon"])
def test_real_windows_equal_gudhi(public_data, name):
    if name == "skab":
        values = pd.read_csv(public_data / "skab/valve1/0.csv", sep=";").to_numpy()[:, 1:9]
    elif name == "tep":
        values = np.loadtxt(public_data / "tep/d04_te.dat")
    else:
        values = pd.read_csv(public_data / "exathlon/6_0_50000_48.zip", usecols=range(1, 2283, 6)).to_numpy()
    graphs = correlation_graphs(sliding_windows(torch.tensor(values.astype(float)), 60, len(values) // 12))
    engine = RipsPersistence([0, 1], input_type="lower distance matrix", homology_coeff_field=2)
    for graph, (merges, loops) in zip(graphs.numpy(), rips_diagrams(graphs).to_lists(), strict=True):
        varies = np.isfinite(graph).sum(0) > 1
        h0, h1 = engine.fit_transform([graph[varies][:, varies]])[0]
        assert len(merges) == varies.sum() - 1
        expected = [h0[np.isfinite(h0[:, 1])], h1[h1[:, 1] - h1[:, 0] > 1e-6]]
        assert_same_bars([merges[merges[:, 1] > 0], loops], expected)


@pytest.mark.parametrize("max_dim", [1, 2])
@pytest.mark.parametrize("missing", [False, True])
def test_gradients_reach_the_raw_windows(max_dim, missing):
    windows = torch.randn(2, 9, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    hidden = torch.zeros_like(windows, dtype=torch.bool)
    hidden[0, 2, 3] = missing

    def points(raw):
        return rips_diagrams(correlation_graphs(raw.masked_fill(hidden, torch.nan)), max_dim).points

    assert points(windows)[:, 1].sum() > 0
    assert torch.autograd.gradcheck(points, windows.requires_grad_())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_results_keep_the_dtype(dtype):
    graph = torch.from_numpy(random_graph("uniform", 12, 0)).to(dtype)
    diagrams = rips_diagrams(graph[None])
    assert diagrams.points.dtype == diagrams.weights.dtype == dtype
    assert_same_bars(diagrams.to_lists()[0], gudhi_bars(graph.double().numpy()))


def test_thread_count_does_not_change_the_result():
    graphs = torch.from_numpy(np.stack([random_graph("uniform", 64, seed) for seed in range(200)]))
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        alone = rips_diagrams(graphs)
        torch.set_num_threads(3)
        torch.testing.assert_close(rips_diagrams(graphs), alone, rtol=0, atol=0)
    finally:
        torch.set_num_threads(before)


def test_duplicated_and_negated_channels_are_real_edges():
    base = torch.randn(1, 50, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    merges, loops = rips_diagrams(correlation_graphs(torch.cat([base, base, -base], 2))).to_lists()[0]
    np.testing.assert_allclose(merges, [[0, 0], [0, 2]], atol=1e-14)
    assert merges.min() >= 0
    assert len(loops) == 0


def test_rounding_from_numpy_is_accepted():
    values = np.random.default_rng(0).normal(size=(20, 40))
    graph = 1 - np.corrcoef(np.concatenate([values, 3 * values[:5]]))
    graph[3, 1] += 1e-16
    graph[20, 0] = graph[0, 20] = -2e-16
    clean = np.tril(graph.clip(0), -1)
    assert_same_bars(rips_diagrams(torch.from_numpy(graph)[None]).to_lists()[0], gudhi_bars(clean + clean.T))


@pytest.mark.parametrize(
    ("value", "message"),
    [(5.0, "not symmetric"), (np.inf, "not symmetric"), (np.nan, "NaN"), (-0.5, "negative")],
)
@pytest.mark.parametrize("entry", [(1, 40), (40, 1)])
def test_a_matrix_that_is_no_graph_is_refused(value, message, entry):
    graphs = np.stack([random_graph("uniform", 50, seed) for seed in range(3)])
    graphs[2][entry] = value
    with pytest.raises(ValueError, match=f"Graph 2 .*{message}"):
        rips_diagrams(torch.from_numpy(graphs))


def test_wrong_shapes_and_hopeless_sizes_are_refused():
    with pytest.raises(ValueError, match=r"\[B, D, D\]"):
        rips_diagrams(torch.zeros(4, 4))
    with pytest.raises(ValueError, match="Lower max_dim"):
        rips_diagrams(torch.zeros(1, 129, 129), max_dim=2)
    with pytest.raises(ValueError, match="H0 and H1 only"):
        rips_diagrams(torch.zeros(1, 4, 4), max_dim=2, engine="sweep")


def test_empty_batch_and_graph_without_edges():
    assert rips_diagrams(torch.zeros(0, 4, 4)).points.shape == (0, 2, 1, 2)
    diagrams = rips_diagrams(torch.full((2, 4, 4), torch.inf))
    assert diagrams.weights.sum() == diagrams.points.sum() == 0
