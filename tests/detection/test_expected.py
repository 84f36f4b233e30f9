"""Expected against actual: a channel that is wrong for the others."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from sklearn.linear_model import Ridge

from tada_torch import TadaDetector
from tada_torch.nn.views._regression import OnTheOthers
from tests.detection.test_monitor import outline, run
from tests.oracles import turbine, windy_rows


@pytest.fixture(scope="module")
def fitted():
    return TadaDetector.auto().fit(turbine())


def stopped(seed=1):
    frame = turbine(seed, 3000)
    stop = windy_rows(frame)
    frame.iloc[stop, 1] = 0
    return frame, stop


def clear_in(events, rows):
    return events.query(f"strength >= 2 and start_row < {rows.stop} and end_row >= {rows.start}")


def test_the_one_inverse_gives_each_channels_own_ridge_regression():
    random = np.random.default_rng(0)
    features, targets = random.normal(size=(200, 4, 3)), random.normal(size=(200, 4))
    ours = OnTheOthers(torch.tensor(features), torch.full([3], 0.1, dtype=torch.float64))
    fitted, held_out = ours.fitted(torch.tensor(targets)), ours.held_out(torch.tensor(targets))
    for channel, target in enumerate(targets.T):
        others = np.delete(features, channel, 1).reshape(200, -1)
        np.testing.assert_allclose(fitted[:, channel], Ridge(20).fit(others, target).predict(others))
        rest = Ridge(15).fit(others[50:], target[50:])
        np.testing.assert_allclose(held_out[:50, channel], rest.predict(others[:50]))


@pytest.mark.parametrize("training", ["clean", "with stops", "with holes", "none"])
@pytest.mark.parametrize("seed", range(2))
def test_a_stop_in_good_wind_is_a_clear_event_of_the_power(training, seed):
    train, (frame, stop), random = turbine(10 + seed), stopped(seed), np.random.default_rng(seed)
    if training == "with stops":
        train.loc[np.arange(len(train)) % 600 < 25, "power"] = 0
    if training == "with holes":
        train, frame = (one.mask(random.random(one.shape) < 0.15) for one in (train, frame))
    detector = TadaDetector.auto()
    events = detector.scan(frame).events if training == "none" else detector.fit(train).events(frame)
    assert clear_in(events, stop)["channels"].tolist() == [["power"]]
    assert ((events["start_row"] < stop.stop) & (events["end_row"] >= stop.start)).sum() == 1


def test_a_lasting_loss_of_yield_goes_on_alarming(fitted):
    frame = turbine(2, 3000)
    frame.iloc[1000:, 1] *= 0.5
    in_good_wind = frame["wind"].rolling(40, center=True).min().to_numpy() > 8
    assert fitted.predict(frame)[1500:][in_good_wind[1500:]].mean() > 0.9


@pytest.mark.parametrize("relation", ["bowl", "slope by mode", "opposite slopes", "three modes"])
def test_curves_and_modes_are_learned(relation):
    random = np.random.default_rng(0)
    load = lfilter([0.3], [1, -0.98], random.normal(size=8000))
    mode = np.arange(8000) // 170 % (3 if relation == "three modes" else 2)
    slopes = {"slope by mode": [2, 0.5], "opposite slopes": [1, -1], "three modes": [1, 3, 0.3]}
    output = load**2 if relation == "bowl" else np.array(slopes[relation])[mode] * (load + 1)
    rows = np.c_[load, 10 * mode + random.normal(0, 0.1, 8000), output + random.normal(0, 0.1, 8000)]
    expected = TadaDetector.auto().fit(rows[:5000]).expected(rows[5000:])[:, 2]
    assert np.abs(expected - output[5000:]).mean() < 0.12 * output.std()


def test_the_values_come_like_the_data(fitted):
    frame, stop = stopped()
    shuffled = frame.sample(frac=1, random_state=0)[["outside", "power", "wind"]]
    with pytest.warns(UserWarning, match="sorted"):
        expected = fitted.expected(shuffled)
    assert expected.index.equals(shuffled.index) and expected.columns.equals(shuffled.columns)
    expected = expected.sort_index()[frame.columns]
    assert expected["outside"].isna().all()
    np.testing.assert_allclose(
        expected["power"][stop].mean(), turbine(1, 3000)["power"][stop].mean(), rtol=0.1
    )
    np.testing.assert_array_equal(fitted.expected(frame.to_numpy()), expected)
    pd.testing.assert_frame_equal(fitted.expected([frame, frame])[1], expected, check_freq=False)
    machines = pd.concat({"a": frame, "b": frame})
    pd.testing.assert_frame_equal(fitted.expected(machines).loc["b"], expected, check_freq=False)


def test_a_missing_cell_has_an_expected_value_unless_its_chief_is_missing(fitted):
    frame = turbine(1, 100)
    frame.iloc[10, 1] = frame.iloc[20, 0] = np.nan
    assert fitted.expected(frame)["power"].isna().to_numpy().nonzero()[0].tolist() == [20]


def test_other_detectors_say_that_they_have_none():
    with pytest.raises(ValueError, match="no expected values"):
        TadaDetector(30).fit(turbine(0, 600)).expected(turbine(1, 100))


def test_an_update_accepts_its_own_state_and_no_other(fitted):
    frame, stop = stopped()
    derated, calm = turbine(3, 4000), turbine(4, 200)
    derated["power"] *= 0.5
    calm["wind"], calm["power"] = calm["wind"] / 6, 0.0
    detector = copy.deepcopy(fitted).update(derated[:2500]).update(calm)
    later = derated[2500:]
    assert detector.predict(later).mean() < 0.05 < fitted.predict(later).mean()
    assert np.abs(detector.expected(later) - later)["power"].mean() < 100
    assert len(clear_in(detector.events(frame), stop)) == 1


def test_a_stream_and_a_saved_monitor_open_the_event_too(fitted, tmp_path):
    frame, stop = stopped()
    rows = frame.to_numpy()[stop.start - 400 : stop.stop + 200].copy()
    fitted.save(tmp_path / "model.tada")
    TadaDetector.load(tmp_path / "model.tada").export(tmp_path / "monitor.pt", stream=True)
    stream = fitted.stream()
    for row in rows:
        stream.update(row)
    events = stream.events()
    assert any(400 <= event.start_row < 440 and event.strength > 2 for event in events)
    assert outline(run(torch.jit.load(tmp_path / "monitor.pt"), rows)[2]) == outline(events)


def test_a_stop_gets_its_own_event_while_another_goes_on(fitted):
    frame, stop = stopped()
    frame.iloc[100:, 2] = 10.0
    assert (clear_in(fitted.events(frame), stop)["start_row"] > stop.start - 100).any()


def test_no_more_than_the_rated_power_is_expected_in_a_gale(fitted):
    expected = fitted.expected(np.c_[[0.5, 16, 25], np.zeros(3), np.full(3, 10)])[:, 1]
    np.testing.assert_allclose(expected, [0, 3600, 3600], atol=50)


def test_an_inputs_error_code_is_told_in_values_that_were_read():
    detector, frame = TadaDetector.auto(inputs="wind").fit(turbine()), turbine(1, 1500)
    row = windy_rows(frame).stop
    frame.iloc[row, 0] = 9999
    (change, *_) = detector.explain(frame).changes
    assert change.before == pytest.approx(frame["wind"].iloc[row - 24 : row].median(), rel=0.15)
    for start in range(300, 308):
        frame, stream = turbine(1, 400), detector.stream()
        frame.iloc[start:, 0] = -9999
        stream.update(frame)
        assert "-10,000" in stream.events()[-1].sentence


def yawing(seed):
    random = np.random.default_rng(seed)
    heading = 350 + lfilter([4], [1, -0.99], random.normal(size=(5000, 1)), axis=0)
    return pd.DataFrame((heading + random.normal(0, 2, (5000, 2))) % 360, columns=["wind direction", "yaw"])


def test_an_angle_is_expected_on_the_same_side_of_north_as_its_reading():
    detector, frame = TadaDetector.auto(inputs="wind direction").fit(yawing(0)), yawing(1)
    assert (detector.expected(frame) - frame)["yaw"].abs().max() < 15
    frame.loc[2000:2300, "yaw"] = (frame.loc[2000:2300, "yaw"] + 25) % 360
    (change,) = detector.explain(frame).changes
    assert change.kind == "expected" and change.during - change.before == pytest.approx(25, abs=5)
