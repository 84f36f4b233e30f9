"""The View contract, held for every view, and the wrong results that any view could give."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

from tada_torch import TadaDetector
from tada_torch.fitting import folds
from tada_torch.fitting.assembly import KINDS
from tada_torch.nn import SwingView, View, views
from tada_torch.nn.views import layout
from tada_torch.nn.views._gaussian import filled
from tada_torch.nn.views.sums import column_quantiles, window_sums
from tada_torch.topology import sliding_windows
from tests.oracles import coupled_series


class JumpView(View):
    def __init__(self, window=None, power=1.0):
        super().__init__(window=window)
        self.power = power

    def summarise(self, windows):
        return (windows[:, 1:] - windows[:, :-1]).nan_to_num().abs().mean(1) ** self.power

    def estimate(self, summaries):
        self.store(usual=summaries.mean(0), spread=summaries.std(0) + 1e-6)

    def blame(self, summaries):
        return (summaries - self.usual) / self.spread

    def score(self, summaries):
        return self.blame(summaries).amax(1)


CASES = [*KINDS, "own"]
TRAIN = coupled_series(3000, 6)
FAULTY = coupled_series(700, 6, seed=1)
FAULTY[300:500, 2] = 6 * np.random.default_rng(0).normal(size=200)


def make(case, window=40, stride=7, **options):
    return TadaDetector(window, stride, views=[JumpView(power=2.0) if case == "own" else case], **options)


def awkward(values):
    values = values + np.array([1e9, 0, 0, 0, 0, -5])
    values[np.random.default_rng(1).random(values.shape) < 0.02] = np.nan
    values[100:180, 1], values[200:290, 3], values[60, 4], values[520:530] = 0.25, np.nan, 1e7, np.nan
    return values


@pytest.fixture(scope="module", params=CASES)
def detector(request):
    return make(request.param).fit(TRAIN)


def test_every_public_view_is_under_test():
    tested = {type(view).__name__ for case in KINDS for view in make(case).fit(TRAIN[:600]).scorer_.views}
    assert tested == set(views.__all__) - {"View", "Scorer"}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("spoiled", ["nothing", "new data", "both"])
def test_a_whole_series_equals_raw_windows_alone_and_in_a_batch(case, spoiled, monkeypatch):
    monkeypatch.setattr(layout, "CHUNK_VALUES", 2000)
    detector = make(case).fit(awkward(TRAIN) if spoiled == "both" else TRAIN)
    values = FAULTY if spoiled == "nothing" else awkward(FAULTY)
    windows, scores = sliding_windows(values, 40, 7), detector.window_scores(values)
    assert np.isfinite(scores).all()
    np.testing.assert_allclose(detector.scorer_(windows), scores, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(detector.scorer_(windows[8:9]), scores[8:9], rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_an_offset_changes_nothing_and_a_spike_only_its_own_windows(case):
    values, expected = FAULTY + 1e8, make(case).fit(TRAIN).window_scores(FAULTY)
    values[50, 1] = 1e15
    np.testing.assert_allclose(make(case).fit(TRAIN + 1e8).window_scores(values)[8:], expected[8:], rtol=2e-3)


@pytest.mark.parametrize("case", CASES)
def test_held_out_scores_are_as_high_as_those_of_new_data(case):
    # Signals have twelve features for each channel. On 500 rows, a fold's smaller share raises every score.
    noise = np.random.default_rng(0).normal(size=(4, 2, 2000, 12) if case == "signals" else (12, 2, 500, 12))
    rates = [make(case, 20, 5, alpha=0.1).fit(train).predict(new).mean() for train, new in noise]
    assert 0.02 < np.mean(rates) < 0.17


@pytest.mark.parametrize("case", CASES)
def test_summaries_that_do_not_fit_in_memory_are_sampled(case, monkeypatch):
    expected = make(case, alpha=0.1).fit(TRAIN).threshold_
    monkeypatch.setattr(folds, "_KEPT_VALUES", 3000)
    assert make(case, alpha=0.1).fit(TRAIN).threshold_ == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_constant_and_empty_channels_hide_no_fault(case):
    train, values = (np.c_[x, np.full((len(x), 3), [1.81, 0.576, np.nan])] for x in (TRAIN, FAULTY))
    alarms = make(case).fit(train).predict(values)
    assert alarms[350:450].mean() > 0.9
    assert alarms[:250].mean() < 0.25


def test_a_fault_is_found_blamed_and_streamed(detector):
    assert detector.predict(FAULTY)[350:450].mean() > 0.9
    assert detector.explain(FAULTY, (320, 480)).channels.index[0] == "2"
    stream = detector.stream()
    scores = [result.score for block in np.array_split(FAULTY, 90) for result in stream.update(block)]
    np.testing.assert_allclose(scores, detector.window_scores(FAULTY), rtol=1e-6)


def test_files_and_exports_give_the_same_scores(detector, tmp_path):
    values = awkward(FAULTY) - np.array([1e9, 0, 0, 0, 0, -5])
    windows, expected = sliding_windows(values, 40, 7).contiguous(), detector.window_scores(values)
    detector.save(tmp_path / "model.tada")
    loaded = TadaDetector.load(tmp_path / "model.tada", views=[JumpView()])
    np.testing.assert_array_equal(loaded.window_scores(values), expected)
    pd.testing.assert_series_equal(loaded.explain(FAULTY).channels, detector.explain(FAULTY).channels)
    loaded.export(tmp_path / "scorer.pt")
    np.testing.assert_allclose(torch.jit.load(tmp_path / "scorer.pt")(windows), expected, rtol=1e-5)
    if loaded.scorer_.views[0].name in ("topology", "swing", "forecast"):
        return  # Writing ONNX is slow, and tests/io/test_export.py and test_checks.py do it for these.
    loaded.export(tmp_path / "scorer.onnx")
    (scores,) = onnxruntime.InferenceSession(tmp_path / "scorer.onnx").run(
        ["scores"], {"windows": windows.numpy()}
    )
    np.testing.assert_allclose(scores, expected, rtol=1e-4)


def test_a_fault_after_the_last_whole_stride_alarms(detector):
    values = coupled_series(40 + 7 * 30 + 6, 6, seed=1)
    values[-6:, :4] += 100 * np.random.default_rng(0).normal(size=(6, 4))
    assert detector.predict(values)[-6:].all()


@pytest.mark.parametrize("case", list(KINDS))
@pytest.mark.parametrize("in_training", [False, True])
def test_missing_cells_among_correlated_channels_raise_no_alarms(case, in_training):
    random = np.random.default_rng(0)
    train, new = np.repeat(random.normal(size=(2, 8000, 2)), 3, axis=2) + 0.1 * random.normal(
        size=(2, 8000, 6)
    )
    holes = np.where(random.random((2, 8000, 6)) < 0.01, np.nan, 0)
    detector = make(case, 100, 10).fit(train + holes[0] if in_training else train)
    assert detector.predict(new + holes[1]).mean() < detector.predict(new).mean() + 0.02
    new[4000:4400, 1] += (4 if case == "signals" else 1.5) * random.normal(
        size=400
    )  # Alone, it is noise anyway.
    assert detector.predict(new + holes[1])[4100:4300].all()


@pytest.mark.parametrize("case", list(KINDS))
def test_a_channel_that_keeps_switching_is_normal(case):
    rates = []
    for seed in range(3):
        values, random = coupled_series(24_000, 5, seed), np.random.default_rng(seed)
        values[:, 0] = np.searchsorted(random.integers(200, 600, 200).cumsum(), np.arange(24_000)) % 2
        rates.append(make(case, 100, 10).fit(values[:8000]).predict(values[8000:]).mean())
    assert np.mean(rates) < 0.025


def test_a_slow_sensor_is_watched_or_said_not_to_be():
    values = coupled_series(9000, 4)
    values[7500:7800, 1] += 12
    values[np.arange(9000) % 120 > 0, 1] = np.nan
    detector = TadaDetector(views=("topology", "level", "swing")).fit(values[:6000])
    assert detector.predict(values[6000:])[[1560, 1680]].all()
    assert detector.predict(values[6000:])[:1400].mean() < 0.1
    assert detector.explain(values[6000:]).channels.index[0] == "1"
    with pytest.warns(UserWarning, match="too few readings of '1'"):
        TadaDetector(views=("topology", "swing")).fit(values[:6000])


@pytest.mark.parametrize("unit", [1e-30, 1e25])
def test_swings_do_not_overflow_in_float32(unit):
    windows = torch.from_numpy(TRAIN).view(-1, 50, 6)
    expected = SwingView(50, 6).fit(windows)(windows * 3).float()
    scores = SwingView(50, 6).fit((windows * unit).float())((windows * 3 * unit).float())
    torch.testing.assert_close(scores, expected, rtol=1e-3, atol=1e-3)


def test_own_views_come_once_for_each_size_unless_they_have_a_window(tmp_path):
    own = JumpView()
    detector = TadaDetector((20, 40), views=("swing", own, JumpView(64))).fit(TRAIN)
    found = [(view.name, view.window) for view in detector.scorer_.views]
    assert found == [("swing", 20), ("jump", 20), ("jump", 64), ("swing", 40), ("jump", 40)]
    assert not own.fitted
    detector.save(tmp_path / "model.tada")
    with pytest.raises(ValueError, match=r"pass views=\[JumpView"):
        TadaDetector.load(tmp_path / "model.tada")
    loaded = TadaDetector.load(tmp_path / "model.tada", views=[JumpView(64), own])
    assert [(view.name, view.window) for view in loaded.scorer_.views] == found
    np.testing.assert_array_equal(loaded.window_scores(FAULTY), detector.window_scores(FAULTY))


def test_a_view_that_gives_nan_is_refused():
    class Careless(JumpView):
        def summarise(self, windows):
            return windows.mean(1)

    with pytest.raises(ValueError, match="careless view gave NaN"):
        TadaDetector(40, views=Careless()).fit(awkward(TRAIN))


@pytest.mark.parametrize(("length", "stride"), [(1, 1), (7, 1), (99, 10), (5, 9), (64, 8)])
def test_window_sums_equal_a_naive_version(length, stride):
    values = torch.from_numpy(TRAIN[:300])
    expected = sliding_windows(values, length, stride).sum(1)
    torch.testing.assert_close(window_sums(values, length, stride, len(expected)), expected)


def test_column_quantiles_equal_numpys():
    values = awkward(FAULTY)
    np.testing.assert_allclose(
        column_quantiles(values, [0, 0.3, 1]), np.nanquantile(values, [0, 0.3, 1], axis=0)
    )


def test_filled_cells_are_conditional_means():
    covariance, row = np.cov(TRAIN.T), TRAIN[0].copy()
    whitening = torch.from_numpy(np.linalg.inv(np.linalg.cholesky(covariance)).T.copy())
    expected = covariance[:3, 3:] @ np.linalg.solve(covariance[3:, 3:], row[3:])
    row[:3] = np.nan
    np.testing.assert_allclose(filled(torch.from_numpy(row)[None], whitening)[0, :3], expected)
