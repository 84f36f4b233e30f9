"""`TadaDetector.auto()`: what it chooses, what it finds, and what it says."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from sklearn.metrics import average_precision_score

from tada_torch import TadaDetector
from tada_torch.datasets import pump_station, topological_wheels
from tada_torch.detection import FewWindowsWarning
from tada_torch.nn import ForecastView, PairsView
from tada_torch.topology import sliding_windows
from tests.oracles import coupled_series

FAULT = slice(3000, 3300)


def plant(seed=0, length=6000):
    random = np.random.default_rng(seed)
    demand = lfilter([0.3], [1, -0.95], random.normal(size=length))
    noise = random.normal(size=(4, length))
    return pd.DataFrame(
        {
            "flow": 50 + 3 * demand + 0.5 * noise[0],
            "pressure": 4 - 0.1 * demand + 0.04 * noise[1],
            "heat": 70 + 0.5 * noise[2],
            "current": 12 + demand + 0.2 * noise[3],
        }
    )


def strongest(frame):
    events = TadaDetector.auto().scan(frame).events
    return events.loc[events["rank"].idxmin()], events[events["strength"] >= 2]


@pytest.mark.parametrize(
    ("channel", "fault", "told"),
    [
        ("heat", lambda rows: rows + 30, "heat rose from 70 to 100"),
        ("current", lambda _: plant(1)["current"][FAULT], "current stopped following flow (correlation 0.9"),
        ("flow", lambda rows: rows * 0 + rows.iloc[0], "flow froze at"),
        ("heat", lambda rows: 70 + 6 * (rows - 70), "heat became noisier"),
    ],
)
def test_a_fault_in_the_only_file_stands_out_with_sharp_ends_and_a_sentence(channel, fault, told):
    frame = plant()
    frame.iloc[FAULT, frame.columns.get_loc(channel)] = fault(frame[channel][FAULT])
    top, clear = strongest(frame)
    assert len(clear) == 1
    assert (top.start_row, top.end_row) == pytest.approx((3000, 3299), abs=20)
    assert top.channels == [channel]
    assert top.sentence.startswith(told)


def test_a_fault_in_a_held_slow_sensor_is_one_event():
    frame = plant()
    frame.iloc[FAULT, 2] += 12
    frame["heat"] = frame["heat"].where(np.arange(6000) % 120 == 0).ffill()
    top, clear = strongest(frame)
    assert len(clear) == 1
    assert top.sentence.startswith("heat rose")


def test_a_standstill_is_called_one_and_hides_no_fault():
    frame = plant()
    frame.iloc[1000:2200] = frame.iloc[1000]
    frame.iloc[FAULT, 3] = plant(1)["current"][FAULT]
    _, clear = strongest(frame)
    assert [text.split()[0] for text in clear["sentence"]] == ["Standstill:", "current"]


def test_the_demos_three_faults_are_found_and_clean_data_has_no_clear_event():
    _, clear = strongest(pump_station(1))
    assert [names[0].split()[0] for names in clear["channels"]] == ["bearing", "motor", "outlet"]
    assert strongest(pump_station(1, faults=False))[1].empty


def test_fit_predict_finds_a_gross_fault_and_little_else():
    frame = plant()
    frame.iloc[FAULT, 2] += 30
    alarms = TadaDetector.auto().fit_predict(frame)
    assert alarms[3010:3290].all()
    assert np.delete(alarms, np.s_[2850:3450]).mean() < 0.03


def test_events_of_the_training_data_point_to_fit_predict_which_finds_them():
    frame, detector = pump_station(1, 3000), TadaDetector.auto()
    with pytest.warns(UserWarning, match="fit_predict in place of fit"):
        detector.fit(frame).events(frame)
    detector.fit_predict(frame)
    assert (detector.events(frame)["strength"] >= 2).sum() == 3


def test_a_gross_fault_in_the_training_data_does_not_blind_its_channel():
    train, new = plant(), plant(1)
    train.iloc[FAULT, 2] += 300
    new.iloc[FAULT, 2] += 3
    assert TadaDetector.auto().fit(train).predict(new)[3020:3280].mean() > 0.9


@pytest.mark.parametrize("row", range(500, 508))
def test_a_spike_of_one_row_alarms_wherever_it_lies_in_a_stride(row):
    train, new = np.random.default_rng(0).normal(size=(2, 1600, 3))
    new[row, 1] = 30
    assert TadaDetector.auto().fit(train).predict(new)[row]


@pytest.mark.parametrize("alpha", [0.01, 0.05])
def test_stationary_data_alarms_at_about_alpha(alpha):
    rates = [
        TadaDetector.auto(alpha=alpha).fit(plant(s, 5000)).predict(plant(s + 9, 8000)).mean()
        for s in range(6)
    ]
    assert 0.1 * alpha < np.mean(rates) < 1.5 * alpha


def test_it_finds_the_new_link_in_wheels():
    (train, _), (values, labels) = topological_wheels(20), topological_wheels(21)
    detector = TadaDetector.auto().fit(train)
    assert average_precision_score(labels, detector.decision_function(values)) > 0.95
    assert set(detector.explain(values).channels.index[:4]) == {"16", "17", "48", "49"}


@pytest.mark.parametrize("shape", [(2000,), (2000, 1), (170, 25), (1600, 300), (64, 2)])
def test_any_shape_fits_and_a_gross_fault_alarms(shape):
    train, new = np.random.default_rng(0).normal(size=(2, *shape))
    new[shape[0] // 2 :] += 20
    alarms = TadaDetector.auto().fit(train).predict(new)
    assert alarms[shape[0] // 2 : shape[0] // 2 + 4].any()
    # With 300 channels the fault is so loud that the longest window's mean alarms well before it.
    quiet = shape[0] // 3 if shape == (1600, 300) else shape[0] // 2 - 8
    assert alarms[:quiet].mean() < 0.2


def test_flags_alone():
    random = np.random.default_rng(0)
    train, new = (random.random((2, 4000, 6)) < 0.02).cumsum(1) % 2 == 0
    new[2000:2100, 3] = np.arange(100) % 2
    detector = TadaDetector.auto().fit(train)
    assert detector.predict(new)[2010:2090].all()
    assert detector.explain(new).moved == ["3"]


def test_it_says_what_it_chose_and_when_the_data_is_too_short():
    with pytest.warns(FewWindowsWarning):
        short = TadaDetector.auto(alpha=0.01).fit(plant(length=170))
    assert short.summary() == "forecast view over 12 rows; expected view over 12 rows; stride 8"
    with pytest.raises(ValueError, match="at least 64"):
        TadaDetector.auto().fit(plant(length=40))
    long = TadaDetector.auto().fit(plant())
    assert long.summary() == (
        "forecast view over 12, 36, 132 rows; pairs view over 68, 260 rows; "
        "expected view over 36 rows; stride 8"
    )
    assert long.decision_function(plant(1, 100)).shape == (100,)
    assert TadaDetector.auto(window=100).fit(plant()).scorer_.window == 100


def test_rows_alarm_exactly_above_the_threshold_and_exports_agree(tmp_path):
    detector, new = TadaDetector.auto().fit(plant()), plant(1, 1200)
    new.iloc[600:700, 0] += 9
    np.testing.assert_array_equal(
        detector.predict(new), detector.decision_function(new) > detector.threshold_
    )
    detector.export(tmp_path / "scorer.pt")
    scores = torch.jit.load(tmp_path / "scorer.pt")(sliding_windows(new.to_numpy(), 260, 8))
    np.testing.assert_allclose(scores, detector.window_scores(new), rtol=1e-6)


def test_the_forecast_and_the_pairs_equal_naive_versions():
    train = torch.from_numpy(lfilter([1], [1, -0.7], coupled_series(4000, 5), axis=0))
    windows = sliding_windows(train, 40, 40)
    forecast, pairs = ForecastView(4000, 5).fit(train[None]), PairsView(40, 5, "values").fit(windows)
    standard = ((train - train.mean(0)) / train.std(0, correction=0)).numpy()
    lags = np.column_stack([standard[4 - lag : -lag, 0] for lag in range(1, 5)])
    expected = np.linalg.lstsq(lags, standard[4:, 0], rcond=None)[0]
    np.testing.assert_allclose(forecast.forecaster.own_weights[:, 0], expected, atol=1e-3)
    covariance = np.cov(standard[4:40].T, bias=True)
    scales = np.sqrt(covariance.diagonal() + 0.05)
    expected = np.arctanh((covariance / np.outer(scales, scales))[pairs.first, pairs.second])
    np.testing.assert_allclose(pairs.summarise(windows[:1])[0], expected, rtol=1e-6)
    assert (
        len({frozenset(pair) for pair in zip(pairs.first.tolist(), pairs.second.tolist(), strict=True)}) == 10
    )
