import copy
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.ensemble import IsolationForest
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tada_torch import AtolLayer, MahalanobisHead, TadaDetector, correlation_graphs, rips_diagrams
from tada_torch.datasets import topological_wheels
from tada_torch.topology import CoherenceGraph, sliding_windows, to_timestamps
from tests.oracles import coupled_series

TRAIN = coupled_series(3000, 12)
TEST = coupled_series(1500, 12, seed=1, broken=slice(700, 900))
LABELS = (np.arange(1500) >= 700) & (np.arange(1500) < 900)


@pytest.fixture(scope="module")
def detector():
    return TadaDetector(window=50).fit(TRAIN)


def test_detector_is_the_pieces_in_a_row():
    detector = TadaDetector(window=50, extremes=False).fit(TRAIN)
    train, test = (rips_diagrams(correlation_graphs(sliding_windows(x, 50, 5))) for x in (TRAIN, TEST))
    atol = AtolLayer().fit(train)
    scores = MahalanobisHead(10).fit(atol(train), min_std=0.03)(atol(test))
    np.testing.assert_allclose(detector.transform(TEST), atol(test), rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(detector.window_scores(TEST), scores, rtol=1e-6)
    np.testing.assert_allclose(
        detector.decision_function(TEST), to_timestamps(scores, 1500, 50, 5), rtol=1e-6
    )
    np.testing.assert_array_equal(
        detector.predict(TEST), detector.decision_function(TEST) > detector.threshold_
    )


def test_finds_the_new_link_in_topological_wheels():
    (train, _), (values, labels) = topological_wheels(20), topological_wheels(21)
    detector = TadaDetector(500, 10).fit(train)
    assert roc_auc_score(labels, detector.decision_function(values)) > 0.98
    assert set(detector.explain(values).channels.index[:4]) == {"16", "17", "48", "49"}


def test_wheels_have_the_stated_structure():
    values, labels = topological_wheels(3, length=40_000, anomaly_length=19_000)
    assert labels.sum() == 19_000
    assert not labels[:1000].any() and not labels[-1000:].any()
    normal, changed = (np.corrcoef(values[labels == kind].T) for kind in (0, 1))
    assert abs(normal[16, 48]) < 0.05 < 0.5 < changed[16, 48]
    assert normal[0, 32] == pytest.approx(changed[16, 48], abs=0.03)
    # One latent of weight 1, three of 1/2, four of 1/3, and the noise.
    assert values[:, 8].var() == pytest.approx(1 + 3 / 4 + 4 / 9 + 0.25, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"graph": "absolute"},
        {"graph": "spearman", "reversal": "sum"},
        {"graph": "prewhitened", "weighting": "persistence"},
        {"graph": CoherenceGraph((0, 0.5), 1, segment=10)},
        {"graph": lambda windows: correlation_graphs(windows).sqrt()},
        {"max_dim": 0, "lloyd": "minibatch"},
        {"max_dim": 2, "stride": 20},
        {"window": (30, 64), "stride": 7, "views": ("topology", "level", "swing")},
    ],
)
def test_every_option_detects_and_matches_its_scorer(options):
    detector = TadaDetector(**{"window": 50, **options}).fit(TRAIN)
    assert roc_auc_score(LABELS, detector.decision_function(TEST)) > 0.9
    windows = sliding_windows(TEST, detector.scorer_.window, detector.scorer_.stride)
    scores = detector.window_scores(TEST)
    np.testing.assert_allclose(detector.scorer_(windows), scores, rtol=1e-6)
    np.testing.assert_allclose(detector.scorer_(windows[5:6]), scores[5:6], rtol=1e-6)


def test_arrays_tensors_frames_and_lists_agree(detector):
    expected = detector.decision_function(TEST)
    for data in (
        torch.from_numpy(TEST).requires_grad_(),
        pd.DataFrame(TEST),
        TEST.tolist(),
        np.asfortranarray(TEST),
    ):
        np.testing.assert_array_equal(detector.decision_function(data), expected)
    whole, part = detector.decision_function([TEST, TEST[:333]])
    np.testing.assert_array_equal(whole, expected)
    assert part.shape == (333,)
    counts = (TEST * 1000).astype(np.int16)
    np.testing.assert_array_equal(
        detector.window_scores(counts), detector.window_scores(counts.astype(float))
    )


def test_no_window_spans_two_series():
    halves = [TRAIN[:1500], TRAIN[1500:]]
    apart = TadaDetector(50).fit([halves[0], halves[1] + 1e3])
    np.testing.assert_allclose(
        apart.window_scores(TEST), TadaDetector(50).fit(halves).window_scores(TEST), rtol=1e-5
    )


def test_channels_are_matched_by_name():
    names = [f"Pump {index}" for index in range(12)]
    detector = TadaDetector(50, views=("topology", "level", "swing")).fit(
        pd.DataFrame(TRAIN * np.arange(1, 13), columns=names)
    )
    frame = pd.DataFrame(TEST * np.arange(1, 13), columns=names)
    expected = detector.decision_function(frame)
    np.testing.assert_allclose(detector.decision_function(frame[names[::-1]]), expected)
    np.testing.assert_allclose(
        detector.decision_function(frame.rename(columns={"Pump 3": "pump_3"})), expected
    )
    with pytest.warns(UserWarning, match="Ignoring.*'spare'"):
        np.testing.assert_allclose(detector.decision_function(frame.assign(spare=1.0)), expected)
    with pytest.raises(ValueError, match=r"lacks.*'Pump 3'"):
        detector.decision_function(frame.drop(columns="Pump 3"))


@pytest.mark.parametrize("channels", [2, 3])
def test_few_channels_fit_and_score(channels):
    detector = TadaDetector(50).fit(TRAIN[:, :channels])
    assert roc_auc_score(LABELS, detector.decision_function(TEST[:, :channels])) > 0.9


@pytest.mark.parametrize("fault", ["leaves", "joins", "ring"])
def test_extremes_see_what_the_kernels_miss_and_leave_normal_windows_alone(fault):
    train, values = coupled_series(3000, 32), coupled_series(1500, 32, seed=1, broken=LABELS)
    if fault == "joins":
        train, values = np.random.default_rng(0).normal(size=(2, 1500, 32))
        values[LABELS, 0] = values[LABELS, 1]
    if fault == "ring":
        # Channels lie along an arc. For a while they spread to a full circle, which opens one long loop.
        random, angles = np.random.default_rng(0), np.arange(32) * np.pi / 16
        arc, circle = (np.stack([np.cos(a), np.sin(a)]) for a in (angles / 2, angles))
        train, values = random.normal(size=(2, 1500, 2)) @ arc
        values[LABELS] = random.normal(size=(200, 2)) @ circle
        train, values = np.array([train, values]) + 0.5 * random.normal(size=(2, 1500, 32))
    paper, ours = (TadaDetector(50, extremes=extremes).fit(train) for extremes in (False, True))
    assert np.median(ours.decision_function(values)[LABELS] / paper.decision_function(values)[LABELS]) > 3
    assert ours.predict(values)[LABELS].mean() > 0.9
    assert (ours.window_scores(train) == paper.window_scores(train)).mean() > 0.98


def test_a_first_loop_raises_the_score():
    generator = np.random.default_rng(0)
    angles = np.arange(6) * np.pi / 3
    line, ring = (generator.normal(size=(1000, 2)) @ [np.cos(a), np.sin(a)] for a in (angles / 2.5, angles))
    detector = TadaDetector(50).fit(line)
    assert not detector.transform(line)[:, 5:].any()
    assert detector.scorer_.center_scores(sliding_windows(ring, 50, 50))[:, 5:].min() > 5
    assert detector.predict(ring).all()


@pytest.mark.filterwarnings("error")
def test_constant_missing_and_duplicated_channels_score_finitely():
    values = TRAIN.copy()
    values[:, 0], values[:, 1], values[:, 2], values[100:400, 3:] = 1.81, np.nan, values[:, 3], np.nan
    detector = TadaDetector(50, views=("topology", "level", "swing")).fit(values)
    assert np.isfinite(detector.decision_function(values)).all()
    assert np.isfinite(detector.decision_function(np.zeros((80, 12)))).all()


def test_the_same_seed_gives_the_same_model_and_global_state_is_untouched(detector):
    def states():
        return torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()  # noqa: NPY002

    before = states()
    twin = clone(detector).fit(TRAIN)
    TadaDetector(50, random_state=None).fit(TRAIN)
    assert states() == before
    torch.testing.assert_close(twin.scorer_.state_dict(), detector.scorer_.state_dict(), rtol=0, atol=0)


def test_works_inside_scikit_learn(detector):
    assert clone(detector).set_params(n_centers=3).get_params()["n_centers"] == 3
    scaled = make_pipeline(StandardScaler(), clone(detector)).fit(TRAIN)
    np.testing.assert_allclose(scaled.decision_function(TEST), detector.decision_function(TEST), rtol=1e-5)
    forest = make_pipeline(clone(detector), IsolationForest(random_state=0)).fit(TRAIN)
    assert forest.score_samples(TEST).shape == (291,)


def test_min_std_is_the_least_deviation_of_a_feature(detector):
    floored = clone(detector).set_params(min_std=0.7).fit(TRAIN)
    before, after = (one.scorer_.views[0].head.covariance.diagonal().sqrt() for one in (detector, floored))
    assert before.min() < 0.7 < before.max()
    torch.testing.assert_close(after, before.clamp(min=0.7))


def test_a_pickle_from_before_min_std_can_be_fitted_again(detector):
    old = copy.deepcopy(detector)
    del old.min_std
    assert clone(old).fit(TRAIN).threshold_ == detector.threshold_


def test_the_remedies_for_too_few_windows_work():
    with pytest.raises(ValueError, match="at least 200 rows, or use a stride of 5"):
        TadaDetector(100).fit(TRAIN[:155])
    assert np.isfinite(TadaDetector(100).fit(TRAIN[:200]).threshold_)
    assert np.isfinite(TadaDetector(100, 5, views=("topology", "level", "swing")).fit(TRAIN[:155]).threshold_)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEST[:, 0], "Expected 12 channels"),
        (TEST[None], "as a list"),
        (TEST[:20], "smaller window"),
        (TEST[:, :5], "Expected 12 channels"),
        (np.where(TEST > 3.5, np.inf, TEST), "is infinite"),
    ],
)
def test_bad_series_name_the_remedy(detector, data, message):
    with pytest.raises(ValueError, match=message):
        detector.decision_function(data)


@pytest.mark.parametrize(
    "options",
    [
        {"window": 1},
        {"window": 2.5},
        {"stride": 0},
        {"views": ("shape",)},
        {"alpha": 5},
        {"min_std": -1},
        {"reversal": "max"},
        {"graph": "x"},
    ],
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        TadaDetector(**options).fit(TRAIN)


def test_other_misuse_is_explained(detector):
    with pytest.raises(NotFittedError, match="Call fit"):
        TadaDetector().predict(TEST)
    with pytest.raises(ValueError, match="two channels"):
        TadaDetector().fit(TEST[:, 0])
    with pytest.raises(ValueError, match="nothing to learn"):
        TadaDetector().fit(np.ones((500, 3)))
    with pytest.raises(ValueError, match=r"\[B, 50, 12\]"):
        detector.scorer_(torch.zeros(50, 12))
    with pytest.raises(ValueError, match=r"\[B, D, D\]"):
        TadaDetector(graph=lambda windows: windows).fit(TRAIN)


def test_importing_a_layer_loads_nothing_heavy():
    heavy = {"lightning", "pandas", "matplotlib", "numba", "gudhi", "sklearn", "scipy"}
    code = "import sys; from tada_torch import AtolLayer; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "tada_torch.nn.atol" in loaded
    assert not heavy & set(loaded)
