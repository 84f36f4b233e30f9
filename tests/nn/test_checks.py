"""The plain checks and the tree view, against naive versions and against each other."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from scipy.sparse.csgraph import minimum_spanning_tree

from tada_torch import TadaDetector, rips_diagrams
from tada_torch.engine.past import RecentPast
from tada_torch.fitting.scoring import scores_of
from tada_torch.nn import Layout
from tada_torch.nn.checks import PlainChecks
from tada_torch.nn.checks import statistics as st
from tada_torch.nn.checks.runs import previous_readings, still_counts
from tada_torch.nn.views.tree import TreeView
from tada_torch.topology import sliding_windows
from tada_torch.topology.spanning import merging_edges
from tests.oracles import coupled_series


def test_the_checks_measure_rolling_statistics():
    random = np.random.default_rng(0)
    rows = random.normal(size=(900, 2)).round(1)
    rows[random.random(rows.shape) < 0.1], rows[400:460, 0], rows[600:640, 1] = np.nan, np.nan, 0.3
    frame = np.array([[0, -9, 9, -9, 9, 0, 0.5, 1e-9]] * 2, dtype=float).T.copy()
    checks, values, ends = PlainChecks(2), torch.from_numpy(rows), torch.arange(1, 901)
    checks.frame.copy_(torch.from_numpy(frame))
    previous = previous_readings(values, torch.full((1, 2), np.nan))[:-1]
    runs = checks.runs(values, previous, torch.zeros(4, 1, 2, dtype=torch.float64))
    found = checks.measure(values, runs, ends, ends, torch.ones_like(ends), 1).numpy()

    table = pd.DataFrame(rows)
    np.testing.assert_allclose(found[255:, st.LEVEL + 2], table.rolling(256, 1).mean()[255:], atol=1e-12)
    np.testing.assert_allclose(np.exp(found[255:, st.SWING + 1]), table.rolling(256, 1).std(ddof=0)[255:])
    np.testing.assert_allclose(
        np.exp(found[256:, st.ROUGHNESS + 1]), table.diff().abs().rolling(256, 1).mean()[256:], rtol=1e-6
    )
    assert np.exp(found[459, st.SILENT, 0]) >= 59.9
    assert np.exp(found[639, st.FROZEN, 1]) == pytest.approx(40, abs=2)


def test_still_counts_run_on_from_the_last_rows():
    rows = torch.tensor([[1, 2], [1, 2], [np.nan, 2], [3, 2], [3, 2], [3, 4.0]], dtype=torch.float64)
    previous = previous_readings(rows[1:], rows[:1])[:-1]
    assert still_counts(rows[1:], previous, rows.new_full((1, 1), 5))[:, 0].tolist() == [6, 7, 0, 1, 0]


@pytest.mark.parametrize("size", [2, 7, 40])
def test_the_chosen_pairs_are_where_h0_classes_die(size):
    correlations = np.corrcoef(coupled_series(60, size, seed=size).T * np.resize([1, -1], size)[:, None])
    graph = torch.from_numpy(2 - np.abs(correlations))
    deaths = np.sort(rips_diagrams(graph[None], 0).to_lists()[0][0][:, 1])
    np.testing.assert_allclose(np.sort(minimum_spanning_tree(graph.numpy()).data), deaths)
    np.testing.assert_allclose(graph.flatten()[merging_edges(graph[None])[0]].sort().values, deaths)


@pytest.mark.parametrize("signal", ["values", "residuals"])
def test_the_tree_view_scores_the_tree_of_greatest_changes_by_every_path(signal):
    values = coupled_series(1500, 7, seed=1)
    values[300:400, 2], values[700:800, 4] = np.nan, 0.5
    view = TreeView(40, 7, signal).fit(sliding_windows(coupled_series(3000, 7), 40, 40))
    windows = sliding_windows(values, 40, 8)
    np.testing.assert_allclose(scores_of(view, Layout([values], 40, 8)), view(windows), rtol=1e-5)

    signals = getattr(view.forecaster(windows[:1]), signal)[0].numpy()
    covariance = np.cov(signals.T, ddof=0)
    scales = np.sqrt(covariance.diagonal() + view.least_variance)
    change = np.abs(
        np.arctanh(covariance / np.outer(scales, scales) * (1 - np.eye(7))) - view.usual.atanh().numpy()
    )
    edges = minimum_spanning_tree(view.spread.numpy() / np.sinh(change) * (1 - np.eye(7))).nonzero()
    expected = (((change / view.spread.numpy())[edges] ** 8).sum() / 7) ** (1 / 8)
    assert float(view(windows[:1])) == pytest.approx(expected, rel=1e-4)


def test_a_new_link_is_seen_though_it_is_weaker_than_the_usual_ones():
    noise = np.random.default_rng(0).normal(size=(2, 6000, 13))
    train, new = noise[:, :, 1:] + noise[:, :, :-1]  # a chain of correlations of 0.5
    new[3000:4000, 0] = 0.92 * new[3000:4000, 0] + 0.4 * new[3000:4000, 8]
    view = TreeView(260, 12).fit(sliding_windows(train, 260, 26))
    scores = view(sliding_windows(new, 260, 250))
    assert scores[12:15].min() > scores[:11].max()


def test_the_recent_past_discounts_a_lasting_change_and_not_a_short_one():
    features = np.abs(np.random.default_rng(0).normal(size=(200, 2)))
    features[50:58, 0], features[50:, 1] = 20, features[50:, 1] + 20
    past = RecentPast(8, [4], [(1.0, 1.0, 0.0)])
    found = past(torch.from_numpy(features).unsqueeze(1), past.start(2))[:, 0].numpy()
    np.testing.assert_array_equal(found[:, 0], features[:, 0])
    assert found[50:64, 1].min() > 19 > 4 > found[80:, 1].max()


@pytest.fixture(scope="module")
def detector():
    train = pd.DataFrame(coupled_series(5000, 4), columns=["a", "b", "c", "heading (deg)"])
    train["heading (deg)"] = (350 + 5 * train["heading (deg)"]) % 360
    return TadaDetector.auto().fit(train)


@pytest.mark.parametrize("suffix", [".pt", ".onnx"])
def test_exports_and_the_scorer_give_the_checks_that_one_window_shows(detector, suffix, tmp_path):
    values = coupled_series(4000, 4, seed=1)
    values[:, 3] = (350 + 5 * values[:, 3]) % 360
    values[400:500, 0] += 9
    values[900:1000, 1], values[1400:1500, 2], values[1900, 0] = 0.2, np.nan, 500
    values[2400:2500], values[2900:3000], values[3400:3600, 1] = (
        values[2400],
        np.nan,
        values[3400:3600, 1] / 50,
    )
    windows, expected = sliding_windows(values, 260, 8).contiguous(), detector.window_scores(values)
    ends = np.array([495, 995, 1495, 1907, 2495, 2995, 3595])
    assert (expected[(ends - 259) // 8] > detector.window_threshold_).all()
    np.testing.assert_allclose(detector.scorer_(windows), expected, rtol=1e-5)
    path = tmp_path / f"scorer{suffix}"
    detector.export(path)
    if suffix == ".pt":
        scores = torch.jit.load(path)(windows)
    else:
        (scores,) = onnxruntime.InferenceSession(path).run(["scores"], {"windows": windows.numpy()})
    np.testing.assert_allclose(scores, expected, rtol=1e-4)
