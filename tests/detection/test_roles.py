"""What the owner knows: which channels are inputs, and when the machine runs."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

from tada_torch import TadaDetector
from tada_torch.cli import main
from tada_torch.detection import StreamScorer
from tada_torch.detection.telling.whole import drifts
from tests.detection.test_monitor import outline, run

SHIFT = 500  # rows on, and then half as many off


def pump(seed, length=4500, has_stops=False):
    random = np.random.default_rng(seed)
    load = 50 + lfilter([1], [1, -0.9], random.normal(size=length))
    frame = pd.DataFrame(random.normal(size=(length, 3)), columns=["current", "speed", "room"])
    frame = (frame * [0.1, 5, 1] + [0, 1500, 20]).assign(load=load)
    frame["current"] += 0.5 * load
    if has_stops:
        is_off = np.arange(length) % (3 * SHIFT // 2) >= SHIFT
        frame.loc[is_off] = np.c_[random.normal(0, 300, (is_off.sum(), 4))] * [1, 0, 1, 1]
    return frame


@pytest.fixture(scope="module")
def knowing():
    return TadaDetector.auto(inputs=["load"], running="speed > 100").fit(pump(0, has_stops=True))


def clear(detector, frame):
    return [channels[0] for channels in detector.events(frame).query("strength >= 2")["channels"]]


@pytest.mark.parametrize("seed", range(1, 3))
def test_an_input_may_go_anywhere_if_its_output_follows(knowing, seed):
    frame = pump(seed)
    frame.loc[2000:2600, ["load", "current"]] += [30, 15]
    assert clear(knowing, frame) == []
    assert clear(TadaDetector.auto().fit(pump(0)), frame) != []


def test_an_output_that_does_not_follow_is_blamed(knowing):
    frame = pump(1)
    frame.loc[2000:2600, "load"] += 30
    assert clear(knowing, frame) == ["current"]


@pytest.mark.parametrize("reading", [np.nan, 50.0, -999.0])
def test_an_input_is_reported_if_its_sensor_fails(knowing, reading):
    frame = pump(1)
    frame.loc[2000:2100, "load"] = reading
    assert clear(knowing, frame) == ["load"]


def test_rows_that_are_off_are_neither_learned_nor_judged(knowing):
    train, frame = pump(0, has_stops=True), pump(1, has_stops=True)
    frame.loc[1600:1900, "current"] += 3
    is_off = (frame["speed"] == 0).to_numpy()
    scores = knowing.decision_function(frame)
    assert not scores[is_off].any() and scores[~is_off].all()
    assert clear(knowing, frame) == ["current"]
    assert knowing.expected(frame)[is_off].isna().all(axis=None)
    train.loc[train["speed"] == 0, ["current", "room", "load"]] = np.nan
    other = TadaDetector.auto(inputs="load", running="speed>=1").fit(train)
    np.testing.assert_array_equal(other.decision_function(frame), scores)


def test_a_machine_may_be_off_throughout_but_not_in_training(knowing):
    frame = pump(1, 600).assign(speed=0)
    assert knowing.events(frame).empty and not knowing.predict(frame).any()
    for learn in (TadaDetector.auto(running="speed").fit, knowing.update, knowing.calibrate):
        with pytest.raises(ValueError, match=r"holds in no row|never runs"):
            learn(frame)


def test_short_runs_get_short_windows():
    frame = pump(0).assign(on=(np.arange(4500) % 96 < 48) | (np.arange(4500) < 600))
    assert TadaDetector.auto(running="on").fit(frame).scorer_.window == 36


@pytest.mark.parametrize("settings", [{"window": "auto", "views": "auto"}, {"window": 40, "adapt": 400}])
def test_a_stream_gives_the_scores_of_a_file_however_it_is_fed(settings, tmp_path):
    detector = TadaDetector(running="speed", **settings).fit(pump(0, has_stops=True))
    rows = pump(1, 1900, has_stops=True).to_numpy()
    whole, stream, results = detector.stream().update(rows), detector.stream(), []
    for number, row in enumerate(rows):
        results += stream.update(row)
        if number == SHIFT + 9:
            stream.save(tmp_path / "state")
            stream = StreamScorer.load(tmp_path / "state")
    np.testing.assert_allclose(results, whole, rtol=1e-5)
    full = [one.score for one in whole if one.row % (3 * SHIFT // 2) >= detector.scorer_.window - 1]
    np.testing.assert_allclose(full, detector.window_scores(rows), rtol=1e-5)


def test_the_roles_reach_files_and_exports(knowing, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    rows = pump(1, 1200, has_stops=True).to_numpy().copy()
    rows[400:900, 0] += 3
    knowing.save(tmp_path / "model.tada")
    loaded = TadaDetector.load(tmp_path / "model.tada")
    for name in ("monitor.pt", "monitor.onnx", "scorer.pt"):
        loaded.export(tmp_path / name, stream=name != "scorer.pt")
    stream = knowing.stream()
    results, events = stream.update(rows), stream.events()
    assert outline(run(torch.jit.load(tmp_path / "monitor.pt"), rows)[2]) == outline(events) != []
    assert torch.jit.load(tmp_path / "scorer.pt")(torch.tensor(rows[None, 250:510])) == 0

    session = onnxruntime.InferenceSession(tmp_path / "monitor.onnx")
    state, outputs = np.zeros(session.get_inputs()[1].shape), []
    for row in rows:
        score, is_open, *_, state = session.run(None, {"row": row, "state": state})
        outputs.append((score, is_open.any()))
    scores, is_open = np.array(outputs, dtype=float).T
    np.testing.assert_allclose(
        scores[[one.row for one in results]], [one.score for one in results], rtol=1e-5
    )
    assert is_open[SHIFT - 1] and not is_open[SHIFT : 3 * SHIFT // 2].any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": ["wind"]}, "inputs names 'wind'.*'current', 'speed', 'room', 'load'"),
        ({"running": "rpm > 100"}, "running names 'rpm'.*'current', 'speed'"),
        ({"running": "speed > __import__('os').getpid()"}, "compare one channel with a number"),
        ({"running": "speed > 1 and load > 2"}, "running"),
        ({"running": [True, False]}, "as a column"),
        ({"inputs": "current,speed,room,load"}, "none is left"),
        ({"inputs": "load", "views": "topology"}, "automatic detector"),
    ],
)
def test_a_wrong_role_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        TadaDetector.auto(**settings).fit(pump(0, 600))


def test_both_are_flags(knowing, tmp_path):
    pump(0, has_stops=True).to_csv(tmp_path / "pump.csv", index=False)
    flags = ["--auto", "--inputs", "load", "--running", "speed > 100", "--out", str(tmp_path / "m.tada")]
    assert main(["fit", str(tmp_path / "pump.csv"), *flags]) == 0
    frame = pump(1, 1500, has_stops=True)
    scores = TadaDetector.load(tmp_path / "m.tada").decision_function(frame)
    np.testing.assert_allclose(scores, knowing.decision_function(frame), rtol=1e-4)


def test_a_column_of_words_must_say_which_one_runs():
    frame = pump(0, has_stops=True)
    frame["state"] = np.where(frame["speed"] > 0, "generating", "parked")
    with pytest.raises(ValueError, match="'state == generating' or 'state == parked'"):
        TadaDetector.auto(running="state").fit(frame)
    scores = TadaDetector.auto(running="state == Generating").fit(frame).decision_function(frame)
    np.testing.assert_array_equal(scores > 0, frame["speed"] > 0)


def test_a_comparison_holds_alike_in_float32():
    frame = pump(0).assign(valve=np.where(np.arange(4500) % 1000 < 100, 0.1, 1.0))
    detector, rows = TadaDetector.auto(running="valve > 0.1").fit(frame), frame.to_numpy(np.float32)
    np.testing.assert_array_equal(detector.decision_function(rows) > 0, frame["valve"] == 1)
    assert detector.scorer_(torch.tensor(rows[None, 1050:1310])) == 0


def test_an_adapting_scan_learns_from_the_first_rows_that_run():
    frame = pump(0, 3000).assign(on=np.arange(3000) >= 800)
    assert not TadaDetector.auto(running="on", adapt=True).fit_predict(frame)[:800].any()


def test_inputs_may_be_a_frames_columns(tmp_path):
    frame = pump(0, 600)
    TadaDetector.auto(inputs=frame.columns[-1:]).fit(frame).save(tmp_path / "model.tada")
    assert TadaDetector.load(tmp_path / "model.tada").inputs == ("load",)


def test_an_update_keeps_the_inputs_out_of_the_verdict(knowing):
    drifting = pump(1).assign(load=lambda own: own["load"] + np.linspace(0, 60, len(own)))
    for detector in (knowing, copy.deepcopy(knowing).update(pump(2, 600))):
        assert "load" not in [change.channel for change in drifts(detector.findings(drifting))]


def heating(seed, days, peak_hour=6):
    hours = np.arange(144 * days) / 6 % 24
    noise = np.random.default_rng(seed).normal(0, 0.3, len(hours))
    heat = 20 + 5 * np.cos((hours - peak_hour) * np.pi / 12) + noise
    times = pd.date_range("2025-04-01", periods=len(hours), freq="10min")
    return pd.DataFrame({"hour": hours, "heat": heat}, times)


def test_the_hour_serves_as_an_input_after_one_week():
    detector = TadaDetector.auto(inputs="hour").fit(heating(0, 7))
    assert set(clear(detector, heating(1, 2, peak_hour=18))) == {"heat"}


def test_an_update_of_a_few_days_does_not_take_the_hour_for_a_counter():
    detector = TadaDetector.auto().fit(heating(0, 14)).update(heating(1, 4, peak_hour=18))
    assert clear(detector, heating(2, 3, peak_hour=18)) == []
    assert clear(detector, heating(2, 3, peak_hour=12)) != []


def test_a_subclass_need_not_know_of_the_roles():
    class Earlier(TadaDetector):
        @classmethod
        def _get_param_names(cls):  # As if its constructor listed the others.
            return [name for name in super()._get_param_names() if name not in ("inputs", "running")]

    assert Earlier(window=50).fit(pump(0, 600)).channels_
