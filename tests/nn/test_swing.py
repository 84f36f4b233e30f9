import numpy as np
import pandas as pd
import pytest
import torch

from tada_torch import TadaDetector
from tada_torch.nn import SwingView
from tests.oracles import coupled_series


def noise(count, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=(count, 50, 4)))


def wandering(length, seed):
    random = np.random.default_rng(seed)
    return 0.01 * random.normal(size=(length, 5)).cumsum(0) + 0.05 * random.normal(size=(length, 5))


def test_scores_equal_a_naive_version():
    train, windows = noise(300), noise(20, 1) * torch.tensor([1, 3, 0.2, 1])
    usual = np.log(train.numpy().std(1, ddof=1))
    low, median, high = np.percentile(usual, [10, 50, 90], axis=0)
    expected = (np.log(windows.numpy().std(1, ddof=1)) - median) / ((high - low) / 2.563)
    view = SwingView(50, 4).fit(train)
    np.testing.assert_allclose(view.channel_scores(windows), abs(expected), atol=1e-3)
    np.testing.assert_allclose(view(windows), np.sqrt((expected**4).sum(1)), rtol=1e-4)


def test_units_and_offsets_do_not_matter():
    units, offsets = torch.tensor([1e-20, 1, 1e9, -1]).double(), torch.tensor([0, 1e9, 0, 5]).double()
    plain, converted = SwingView(50, 4).fit(noise(300)), SwingView(50, 4).fit(noise(300) * units + offsets)
    torch.testing.assert_close(
        converted(noise(20, 1) * units + offsets), plain(noise(20, 1)), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_constant_channel_scores_only_when_it_moves(dtype):
    train, windows = noise(100).to(dtype), noise(3, 1).to(dtype)
    train[:, :, 0], windows[:, :, 0] = 0.1, 0.7
    windows[1, ::3, 0], windows[2, 9, 0] = torch.nan, 0.701
    still, with_gaps, moved = SwingView(50, 4).fit(train).channel_scores(windows)[:, 0]
    assert max(still, with_gaps) < 0.01
    assert 100 < moved < torch.inf


@pytest.mark.parametrize("missing", [1, 10, 40, 48, 49, 50])
def test_a_gap_is_no_alarm_even_in_a_counter(missing):
    train, windows = noise(300), noise(50, 1)
    train[:, :, 0] = windows[:, :, 0] = torch.arange(50.0)
    windows[:, :missing] = torch.nan
    scores = SwingView(50, 4).fit(train).channel_scores(windows)
    assert scores.max() < 4


def test_a_slow_sensor_keeps_its_sensitivity_and_an_unseen_one_is_ignored():
    train, windows = noise(300), noise(20, 1) * 5
    train[:, 1::2, 0] = windows[:, 1::2, 0] = train[:, :, 1] = torch.nan
    scores = SwingView(50, 4).fit(train).channel_scores(windows)
    assert scores[:, 0].min() > 6
    assert not scores[:, 1].any()


def test_a_wrong_shape_names_the_right_one():
    with pytest.raises(ValueError, match=r"\[B, 50, 4\], got \[3, 20, 4\]"):
        SwingView(50, 4).fit(noise(30))(noise(3)[:, :20])


@pytest.mark.parametrize("fault", ["excursion", "quiet"])
def test_the_detector_finds_and_names_the_channel(fault):
    frame = pd.DataFrame(wandering(6000, 0), columns=list("abcde"))
    stretch = frame.loc[3000:3199, "c"]
    bump = 0.8 * np.sin(np.linspace(0, 2 * np.pi, 200))
    frame.loc[3000:3199, "c"] = stretch + bump if fault == "excursion" else stretch.iloc[0] + bump / 100
    detector = TadaDetector(views=("level", "swing")).fit(frame)
    events = detector.events(frame)
    top = events.loc[events["score"].idxmax()]
    assert 3000 <= top.peak_row < 3200
    why = detector.explain(frame, top)
    assert (top["view"], why.view, why.channels.index[0]) == ("swing", "swing", "c")


@pytest.mark.parametrize("sensor", ["valve", "seldom flickers", "often flickers"])
def test_a_sensor_that_is_often_still_neither_alarms_nor_blinds_the_view(sensor):
    values = coupled_series(28_000)
    flicker = np.random.default_rng(5).normal(size=len(values)) * (0.16 if "seldom" in sensor else 0.24)
    values[:, 0] = np.arange(len(values)) // 777 % 2 if sensor == "valve" else flicker.round()
    values[8400:8600, 3] *= 5
    alarms = TadaDetector(50, views="swing").fit(values[:8000]).predict(values[8000:])
    assert alarms[450:550].all()
    without = TadaDetector(50, views="swing").fit(values[:8000, 1:]).predict(values[8000:, 1:])
    assert alarms[700:].mean() < without[700:].mean() + 0.01


def test_scattered_missing_values_hide_no_fault_and_make_none():
    view, windows = SwingView(50, 4).fit(noise(300)), noise(200, 1)
    windows[:, :, 0] /= 4
    windows[torch.from_numpy(np.random.default_rng(2).random(windows.shape) < 0.5)] = torch.nan
    scores = view.channel_scores(windows)
    assert scores[:, 0].median() > 6
    assert scores[:, 1:].square().mean() < 1.3


def test_one_channel_stands_out_among_hundreds():
    values = coupled_series(1000, 300, seed=1)
    values[400:700, 0] /= 4
    assert TadaDetector(views="swing").fit(coupled_series(4000, 300)).predict(values)[500:600].all()


def test_anomalies_in_training_do_not_blind_their_channels():
    train, values = coupled_series(8000), coupled_series(1000, seed=1)
    train[1000:1200, 2], train[5000, 3] = 0, 1e9
    train[3000:3200, 1] *= 5
    detector = TadaDetector(50, views="swing").fit(train)
    assert detector.threshold_ < 2 * TadaDetector(50, views="swing").fit(coupled_series(8000)).threshold_
    values[200:400, 2] /= 4
    values[600:800, 3] *= 4
    assert detector.predict(values)[np.r_[250:350, 650:750]].all()
