"""Faults that anyone sees in a plot: `auto` finds each, names it, and says so in files and streams alike."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from tada_torch import TadaDetector
from tada_torch.datasets import pump_station
from tada_torch.detection import StreamScorer
from tada_torch.detection.telling import advice
from tada_torch.nn import View

FAULT = slice(3000, 3300)


def plant(seed, length=5000):
    """Four sensors that follow one load, a daily cycle, a valve and a count that never moves."""
    random, rows = np.random.default_rng(seed), np.arange(length)
    load = lfilter([0.436], [1, -0.9], random.normal(size=length + 200))[200:, None]
    frame = pd.DataFrame(50 + 5 * load + 2 * random.normal(size=(length, 4)), columns=list("abcd"))
    frame["cycle"] = 60 + 10 * np.sin(rows * 2 * np.pi / 1440) + 0.02 * random.normal(size=length)
    frame["valve"] = 10 * (rows % 100 < 50) + 0.2 * random.normal(size=length)
    return frame.assign(count=200.0)


def changed(frame, channel, rows, change):
    frame = frame.copy()
    frame.iloc[rows, frame.columns.get_loc(channel)] = change(frame[channel].to_numpy()[rows])
    return frame


def clear(events):
    return events[events["strength"] >= 2]


@pytest.fixture(scope="module")
def detector():
    return TadaDetector.auto().fit(plant(0))


FAULTS = {
    "offset": ("a", lambda rows: rows + 40, "a rose from"),
    "cycle out of range": ("cycle", lambda rows: rows + 45, "cycle rose from"),
    "frozen": ("b", lambda rows: rows[0], "b froze at"),
    "frozen between dropouts": (
        "b",
        lambda rows: np.where(np.arange(len(rows)) % 3 == 1, np.nan, rows[0]),
        "b froze at",
    ),
    "silent": ("c", lambda rows: np.nan, "c stopped reporting"),
    "quiet": ("d", lambda rows: 50 + (rows - 50) / 30, "d went quiet"),
    "constant lost": ("count", lambda rows: 0, "count fell from 200 to 0"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("is_trained", [True, False])
def test_a_plain_fault_is_one_event_with_its_ends_and_its_channel(detector, fault, is_trained):
    channel, change, told = FAULTS[fault]
    frame = changed(plant(1), channel, FAULT, change)
    found = detector.findings(frame) if is_trained else TadaDetector.auto().scan(frame)
    (event,) = clear(found.events).itertuples()
    assert (event.start_row, event.end_row) == pytest.approx((3000, 3299), abs=20)
    assert (event.channels, event.kind) == ([channel], "fault")
    assert event.sentence.startswith(told)
    assert found.alarms[3020:3280].all()
    np.testing.assert_array_equal(found.alarms, found.scores > found.threshold)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_check_holds_for_as_long_as_the_fault_does(detector, fault):
    channel, change, _ = FAULTS[fault]
    frame = changed(plant(1), channel, slice(2000, None), change)
    assert detector.predict(frame)[2100:].all()
    assert (detector.window_scores(frame)[(2400 - 260) // 8 :] > detector.window_threshold_).all()
    assert list(clear(detector.events(frame))["kind"]) == ["lasting change"]


def test_a_cycle_that_stops_alarms_though_its_noise_goes_on(detector):
    frame = changed(plant(1), "valve", slice(3000, 4000), lambda rows: rows - 10 * (rows > 5))
    assert detector.predict(frame)[3100:3950].all()


def test_strength_grows_with_the_size_of_a_change(detector):
    def strength(channel, size):
        return detector.events(changed(plant(1), channel, FAULT, lambda rows: rows + size))["strength"].max()

    assert strength("count", 1) * 1.5 < strength("count", 200)
    assert strength("a", 30) < strength("a", 3000) < strength("a", 300_000)


@pytest.mark.parametrize("glitch", [65535, -999, 400])
@pytest.mark.parametrize("count", [3, 30])
def test_glitches_in_training_hide_no_later_fault(glitch, count):
    train = changed(plant(0), "a", np.linspace(99, 4900, count).astype(int), lambda _: glitch)
    alarms = TadaDetector.auto().fit(train).predict(changed(plant(1), "a", FAULT, lambda rows: rows - 50))
    assert alarms[FAULT].mean() > 0.9


@pytest.mark.parametrize("fault", ["constant lost", "frozen", "silent", "gross offset"])
def test_fit_then_predict_finds_a_gross_fault_in_the_training_data(fault):
    channel, change, _ = FAULTS.get(fault, ("a", lambda rows: rows + 200, ""))
    frame = changed(plant(1), channel, FAULT, change)
    assert TadaDetector.auto().fit(frame).predict(frame)[FAULT].mean() > 0.9


def several():
    frame = changed(plant(1), "a", slice(1000, None), lambda rows: rows + 60)
    frame = changed(frame, "b", slice(2500, 2700), lambda rows: rows[0])
    return changed(frame, "c", slice(3800, 3810), lambda rows: rows + 90)


def test_a_lasting_change_leaves_the_other_channels_watched(detector):
    events = clear(detector.events(several()))
    assert list(zip(events["channels"], events["kind"], strict=True)) == [
        (["a"], "lasting change"),
        (["b"], "fault"),
        (["c"], "fault"),
    ]
    np.testing.assert_allclose(
        events[["start_row", "end_row"]], [[1000, 4999], [2500, 2699], [3800, 3809]], atol=20
    )


def test_a_narrow_excursion_that_lasts_is_clear_and_a_far_greater_one_within_it_is_a_further_event(detector):
    frame = changed(plant(1), "count", slice(1000, None), lambda rows: rows + 0.1)
    frame = changed(frame, "count", FAULT, lambda _: 0)
    first, second = clear(detector.events(frame)).head(2).itertuples()
    assert (first.start_row, second.start_row) == pytest.approx((1000, 3000), abs=20)
    assert first.channels == second.channels == ["count"]


def test_a_channel_that_froze_briefly_on_its_way_is_not_said_to_have_frozen(detector):
    frame = changed(plant(1), "cycle", slice(2000, None), lambda rows: rows + 45)
    frame = changed(frame, "cycle", slice(2200, 2260), lambda rows: rows[0])
    event = clear(detector.events(frame)).iloc[0]
    assert event["sentence"].startswith("cycle rose")
    assert event["end_row"] == 4999


def test_a_nightly_job_is_a_habit_and_a_state_that_training_ends_in_is_normal():
    def with_job(frame):
        return changed(frame, "a", slice(None, None, 96), lambda rows: rows + 20_000)

    assert TadaDetector.auto().fit(with_job(plant(0))).predict(with_job(plant(1))).mean() < 0.05
    train = changed(plant(0), "cycle", slice(-50, None), lambda rows: rows - 5000)
    new = changed(plant(1), "cycle", slice(None), lambda rows: rows - 5000)
    assert not any(TadaDetector.auto().fit(train).events(new)["view"] == "checks")


@pytest.mark.parametrize("stall", ["standstill", "dead feed"])
def test_a_sensor_that_does_not_come_back_from_a_stall_has_its_own_event(detector, stall):
    frame = plant(1)
    frame.iloc[2000:2100] = np.nan if stall == "dead feed" else frame.iloc[2000]
    frame = changed(frame, "b", slice(2000, None), lambda rows: rows[0])
    events = clear(detector.events(frame)).sort_values("end_row")
    assert list(events["kind"]) == [stall, "lasting change"]
    assert events["channels"].iloc[1] == ["b"]
    assert detector.predict(frame)[2200:].all()


@pytest.mark.parametrize("fault", ["silent", "frozen"])
@pytest.mark.parametrize("length", [600, 2500, 4000])
def test_a_scan_finds_a_sensor_that_is_dead_for_much_of_the_file(fault, length):
    channel, change, told = FAULTS[fault]
    frame = changed(plant(1), channel, slice(5000 - length, None), change)
    assert told in advice.verdict(TadaDetector.auto().scan(frame))


@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize("fault", ["silent", "frozen"])
def test_a_shifted_sensor_that_dies_for_a_while_has_two_events(fault, adapt):
    channel, change, told = FAULTS[fault]
    frame = changed(plant(1), channel, slice(1000, None), lambda rows: rows + 60)
    detector, frame = TadaDetector.auto(adapt=adapt).fit(plant(0)), changed(frame, channel, FAULT, change)
    for merge_gap in (None, 0):
        shift, death = clear(detector.events(frame, merge_gap=merge_gap)).head(2).itertuples()
        assert (shift.start_row, death.start_row) == pytest.approx((1000, 3000), abs=20)
        assert shift.sentence.startswith(f"{channel} rose")
        assert death.sentence.startswith(told)


def test_a_slow_fall_is_told_by_where_it_ended_with_training_data_or_without(detector):
    frame = changed(plant(1), "count", slice(1000, None), lambda rows: np.linspace(200, 20, 4000))
    frame["count"] += np.random.default_rng(0).normal(size=5000) * (frame["count"] < 200)
    assert re.search(r"count fell from 200 to [23]\d", advice.verdict(detector.findings(frame)))
    frame["count"] += np.random.default_rng(1).normal(size=5000)
    assert re.search(r"count fell from 200 to [23]\d", advice.verdict(TadaDetector.auto().scan(frame)))


def test_calibration_data_is_normal_to_the_checks_too():
    warmer = changed(plant(1), "cycle", slice(None), lambda rows: rows + 60)
    assert TadaDetector.auto().fit(plant(0)).calibrate(warmer).predict(warmer).mean() < 0.05


def test_a_stream_of_a_bare_scorer_tells_of_its_checks(detector):
    stream = StreamScorer(detector.scorer_)
    stream.update(changed(plant(1), "b", FAULT, lambda rows: rows[0]))
    assert any(event.sentence.startswith("b froze") for event in stream.events())


def test_a_lasting_change_does_not_hide_a_change_of_dependence(detector):
    frame = changed(plant(1), "count", slice(500, None), lambda rows: rows + 20)
    frame = changed(frame, "d", FAULT, lambda _: plant(2)["d"][FAULT])
    event = clear(detector.events(frame)).iloc[-1]
    assert event["start_row"] == pytest.approx(3000, abs=30)
    assert event["sentence"].startswith("d stopped following")


def test_an_adapting_detector_accepts_a_shift_and_says_so_but_never_a_dead_feed():
    detector, frame = TadaDetector.auto(adapt=True).fit(plant(0)), several()
    frame.iloc[4200:] = np.nan
    alarms, events = detector.predict(frame), clear(detector.events(frame))
    assert alarms[1010:1100].all()
    assert alarms[1800:2400].mean() < 0.05
    assert alarms[4230:].all()
    assert events["sentence"].iloc[0].endswith("counted as normal")
    assert (events["kind"].iloc[0], events["kind"].iloc[-1]) == ("lasting change", "dead feed")


@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize("case", ["several", "pump station"])
def test_a_file_and_a_stream_have_the_same_events(case, adapt, tmp_path):
    train, frame = (
        (plant(0), several()) if case == "several" else (pump_station(0, faults=False), pump_station(1))
    )
    detector = TadaDetector.auto(adapt=adapt).fit(train)
    in_file = detector.events(frame)
    stream, records, rows = detector.stream(), [], frame[detector.channels_].to_numpy()
    for number, block in enumerate(
        np.split(rows, np.sort(np.random.default_rng(0).integers(0, len(rows), 400)))
    ):
        stream.update(block)
        records += stream.events()
        if number % 40 == 0:
            stream.save(tmp_path / "state")
            stream = StreamScorer.load(tmp_path / "state")
    latest = list({record.id: record for record in records}.values())
    assert len(latest) == len(in_file)
    for record, event in zip(latest, in_file.itertuples(), strict=True):
        assert -32 <= record.start_row - event.start_row <= 270
        assert record.state == "open" or record.kind == event.kind
        assert event.strength < 2 or record.channels[0] == event.channels[0]


def test_the_first_and_last_rows_of_normal_files_are_as_quiet_as_the_rest(detector):
    alarms = np.array([detector.predict(plant(seed, 720)) for seed in range(1, 60)])
    assert max(alarms[:, :20].mean(), alarms[:, -20:].mean()) < 0.06


def test_a_fault_in_the_first_rows_is_found_and_not_said_to_have_risen(detector):
    event = detector.events(changed(plant(1), "a", slice(0, 200), lambda rows: rows + 60)).iloc[0]
    assert event["start_row"] <= 8
    assert "was already at" in event["sentence"]


@pytest.mark.parametrize(("name", "drift"), [("x", 1), ("wind direction", 0)])
def test_an_angle_that_passes_north_is_no_event(name, drift):
    rows, noise = np.arange(10_000), np.random.default_rng(0).normal(size=10_000)
    heading = 310 + 20 * np.sin(rows / 90) + np.where(drift, rows / 4, rows / 300) + noise
    frame = plant(0, 10_000).assign(**{name: heading % 360})
    assert clear(TadaDetector.auto().fit(frame[:5000]).events(frame[5000:])).empty


def test_an_hour_of_the_day_is_normal():
    hours = np.arange(5000) // 60 % 24
    events = TadaDetector.auto().fit(plant(0).assign(hour=hours)).events(plant(1).assign(hour=hours))
    assert not any("hour" in names for names in clear(events)["channels"])


def test_a_counter_and_a_switching_channel_are_normal():
    random, frame = np.random.default_rng(0), plant(0, 20_000)
    frame["total"] = random.poisson(3, 20_000).cumsum()
    frame["switch"] = np.searchsorted(random.integers(200, 600, 200).cumsum(), np.arange(20_000)) % 2
    assert TadaDetector.auto().fit(frame[:8000]).predict(frame[8000:]).mean() < 0.05


def test_a_new_link_is_found_between_any_two_of_many_channels():
    train, new = np.random.default_rng(0).normal(size=(2, 2500, 200))
    new[1000:1600, 103] = 0.7 * new[1000:1600, 3] + 0.714 * new[1000:1600, 103]
    detector = TadaDetector.auto().fit(train)
    assert detector.predict(new)[1100:1500].mean() > 0.8
    assert set(detector.explain(new).moved) <= {"3", "103"}


def test_more_channels_than_are_coupled_fit_and_alarm():
    train, new = np.random.default_rng(0).normal(size=(2, 400, 600))
    new[200:260, 77] += 15
    events = TadaDetector.auto().fit(train).events(new)
    assert events.loc[events["rank"].idxmin(), "channels"] == ["77"]


def test_the_verdict_owns_up_to_many_weak_alarms_and_to_what_was_not_checked():
    train, new = plant(0).assign(spare=np.nan).to_numpy(), plant(1).assign(spare=1.0).to_numpy()
    found = TadaDetector.auto().fit(train).findings(new)
    assert "Not checked: 7, with no readings" in " ".join(advice.facts(found))
    assert advice.verdict(found).startswith("Nothing")
    found.alarms[:2000] = True
    assert "of the rows are unusual" in advice.verdict(found)
    assert advice.next_steps(found, False, 0.1, False)


class Echo(View):
    """Its scores lie round zero, and it alone sees a channel repeat itself after ten rows."""

    def summarise(self, windows):
        return (windows[:, 10:, 0] * windows[:, :-10, 0]).mean(1)

    def estimate(self, summaries):
        self.store(usual=summaries.mean(), spread=summaries.std())

    def score(self, summaries):
        return (summaries - self.usual) / self.spread


@pytest.mark.parametrize("seed", [2, 4])
def test_a_long_faint_fault_alarms_to_its_end_though_chance_opens_a_second_event(seed):
    train, new = np.random.default_rng(seed).normal(size=(2, 8000, 4))
    for row in range(3000, 4500):
        new[row, 0] = 0.9 * new[row - 10, 0] + 0.436 * new[row, 0]
    alarms = TadaDetector.auto(views=("auto", Echo(window=200))).fit(train).predict(new)
    assert alarms[3200:4400].mean() > 0.9
