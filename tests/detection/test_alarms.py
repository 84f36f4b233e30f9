import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chi2

from tada_torch import TadaDetector
from tada_torch.detection import FewWindowsWarning
from tada_torch.detection.telling.event_table import event_table
from tada_torch.fitting.folds import folds
from tada_torch.fitting.thresholds import tail_threshold
from tada_torch.nn.views.layout import Layout
from tada_torch.recipes.rows import merged_runs
from tests.oracles import coupled_series

BOTH = ("topology", "level")


def noise(length, seed):
    return np.random.default_rng(seed).normal(size=(length, 10))


@pytest.mark.parametrize(
    "options", [{}, {"views": "swing"}, {"views": BOTH, "window": (20, 40), "reversal": "sum"}]
)
def test_fresh_normal_data_alarms_at_about_alpha(options):
    windows, rows = [], []
    for seed in range(3):
        detector = TadaDetector(**{"window": 40, "stride": 8, "alpha": 0.05, **options}).fit(
            noise(8000, seed)
        )
        fresh = noise(12_000, seed + 10)
        windows.append((detector.window_scores(fresh) > detector.window_threshold_).mean())
        rows.append(detector.predict(fresh).mean())
    assert 0.025 < np.mean(windows) < 0.075
    assert 0.025 < np.mean(rows) < 0.075


def test_small_samples_are_extrapolated():
    samples = np.random.default_rng(0).chisquare(10, size=(500, 30))
    rates = chi2.sf([tail_threshold(scores, 0.01, 30) for scores in samples], 10)
    assert 0.003 < rates.mean() < 0.015 < chi2.sf(samples.max(1), 10).mean()


@pytest.mark.parametrize(("window", "stride"), [(20, 3), (20, 20), (7, 1), (5, 9)])
def test_held_out_blocks_share_no_row_with_their_training_windows(window, stride):
    layout = Layout([np.empty((500, 2))], window, stride)
    numbers, scored = np.arange(layout.count), []
    for block, apart in folds(layout, numbers):
        assert np.abs(numbers[apart, None] - np.array(block)).min() * stride >= window
        scored += block
    assert scored == list(numbers)


@pytest.mark.parametrize("views", [("topology",), ("level",)])
def test_anomalies_in_training_do_not_drag_the_threshold_up(views):
    def series(seed, *stretches):
        values = coupled_series(8000, 24, seed)
        for start in stretches:
            values[start : start + 150, :3] = noise(150, start)[:, :3] + 8
        return values

    clean, dirty = (TadaDetector(50, views=views).fit(x) for x in (series(0), series(0, 1000, 4000, 6000)))
    assert dirty.threshold_ < 2 * clean.threshold_
    assert dirty.predict(series(1, 2000))[2000:2150].mean() > 0.9


def test_calibrate_sets_the_rate_and_delta_lowers_it():
    detector, normal = TadaDetector(20, 10).fit(noise(2000, 0)), noise(30_000, 1)
    scores = detector.window_scores(normal)
    assert (scores > detector.calibrate(normal, 0.1).window_threshold_).mean() == pytest.approx(
        0.1, abs=0.002
    )
    assert detector.predict(normal).mean() == pytest.approx(0.1, abs=0.005)
    assert 0.055 < (scores > detector.calibrate(normal, 0.1, delta=0.04).window_threshold_).mean() <= 0.06
    with pytest.raises(ValueError, match="delta"):
        detector.calibrate(normal, 0.1, delta=0.1)


def test_too_few_independent_windows_warn():
    with pytest.warns(FewWindowsWarning, match=r"20 independent windows.*5000 rows"):
        detector = TadaDetector(50, alpha=0.01).fit(noise(1000, 0))
    with pytest.warns(FewWindowsWarning, match="10 independent"):
        detector.calibrate(noise(500, 1), 0.05)
    detector = TadaDetector(50).fit(noise(1000, 0))
    with pytest.warns(FewWindowsWarning):
        detector.predict(noise(100, 1))


def test_events_merge_and_carry_timestamps():
    topology, level = np.zeros((2, 30))
    topology[[0, 1, 4]], level[[10, 28, 29]] = (2, 3, 2), (5, 2, 4)
    times = pd.date_range("2024-03-01", periods=30, freq="min", tz="Europe/Paris")
    events = event_table({"topology": topology, "level": level}, merged_runs(topology + level > 1, 2), times)
    assert events[["start_row", "end_row", "peak_row", "score", "view"]].to_numpy().tolist() == [
        [0, 4, 1, 3, "topology"],
        [10, 10, 10, 5, "level"],
        [28, 29, 29, 4, "level"],
    ]
    assert events.loc[0, ["start", "end", "peak"]].tolist() == list(times[[0, 4, 1]])
    assert len(merged_runs(topology > 1, merge_gap=1)) == len(merged_runs(topology > 1, 2, breaks=[3])) == 2
    assert event_table({"topology": topology}, merged_runs(topology > 9, 2), times).shape == (0, 8)


@pytest.mark.parametrize(
    ("fault", "view"), [("noise", "topology"), ("stuck", "topology"), ("offset", "level")]
)
def test_an_event_names_its_view_and_its_channel(fault, view):
    names = [f"s{index}" for index in range(32)]
    values = coupled_series(2000, 32, seed=1, broken=slice(900, 1200) if fault == "noise" else None)
    if fault != "noise":
        values[900:1200, 0] = 0.3 if fault == "stuck" else values[900:1200, 0] + 2
    frame = pd.DataFrame(values, columns=names)[names[::-1]]
    detector = TadaDetector(100, views=BOTH if view == "level" else "topology", weighting="constant")
    detector.fit(pd.DataFrame(coupled_series(10_000, 32), columns=names))
    why = detector.explain(frame, (950, 1150) if fault == "stuck" else None)
    assert (why.view, why.channels.index[0]) == (view, "s0")
    assert why.start_row < 1000 < 1100 < why.end_row
    np.testing.assert_array_equal(why.context["s0"], values[why.context_row :, 0][: len(why.context)])
    if view == "topology":
        assert (why.pairs["first"].head(10) == "s0").all()
        assert len(why.centers) == 10
    else:
        events = detector.events(frame)
        assert events.loc[events["score"].idxmax(), "view"] == "level"
        assert "s0" in str(detector.explain(frame, events.loc[events["score"].idxmax()]))


def test_topology_is_blind_to_levels_and_the_level_view_is_not():
    train, values = coupled_series(3000, 12), coupled_series(600, 12, seed=1)
    blind, both = TadaDetector(50).fit(train), TadaDetector(50, views=BOTH).fit(train)
    np.testing.assert_allclose(
        blind.decision_function(3 * values[:, ::-1] + 7), blind.decision_function(values)
    )
    assert both.predict(values + 2).all()
    assert both.predict(values).mean() < 0.2


def test_the_shift_statistic_learns_from_more_windows_than_fit_in_memory(monkeypatch):
    monkeypatch.setattr("tada_torch.nn.views.layout.CHUNK_VALUES", 1)
    shift = TadaDetector(20, 20, views="level").fit(coupled_series(20_000, 40)).scorer_.views[0]
    fresh = torch.from_numpy(coupled_series(20_000, 40, seed=1)).view(-1, 20, 40)
    assert shift(fresh).mean() == pytest.approx(40, rel=0.1)


@pytest.mark.parametrize("value", [0.3, np.nan])
def test_a_sensor_that_freezes_or_vanishes_alarms(value):
    values = coupled_series(1500, seed=1)
    values[500:1000, 2] = value
    detector = TadaDetector().fit(coupled_series(5000))
    assert detector.predict(values)[550:950].all()
    assert detector.explain(values).channels.index[0] == "2"


def test_the_level_view_handles_slow_sensors_and_counters():
    values = coupled_series(9000)
    values[:, 1] = 1e6 + 0.1 * np.arange(9000)
    values[np.arange(9000) % 3 > 0, 0] = np.nan
    detector, fresh = TadaDetector(50, views="level").fit(values[:6000]), values[6000:]
    fresh[100, 0] = 0.5
    assert detector.predict(fresh).mean() < 0.05
    fresh[:, 0] += 3
    assert detector.predict(fresh).all()


def test_the_shortest_training_data_warns_that_everything_may_alarm():
    with pytest.warns(FewWindowsWarning, match="all new data may alarm"):
        TadaDetector(100, alpha=0.01).fit(noise(200, 0))


def test_a_channel_that_never_moved_alarms_when_it_does():
    train = coupled_series(3000)
    train[:, 2] = 5
    detector = TadaDetector(50, views="level").fit(train)
    assert detector.predict(train).mean() < 0.05
    train[:, 2] = 5.01
    assert detector.predict(train).all()
    assert detector.explain(train).channels.index[0] == "2"
