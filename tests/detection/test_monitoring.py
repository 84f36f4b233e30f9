"""Drift, updates, events in streams, saved streams, and what a stream reads."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from tada_torch import TadaDetector
from tada_torch.detection import StreamScorer
from tada_torch.topology import sliding_windows
from tests.detection.test_automatic import plant

TIMES = pd.date_range("2024-05-01", periods=6000, freq="10s", name="time")


@pytest.fixture(scope="module")
def detector():
    return TadaDetector.auto().fit(plant().set_axis(TIMES))


@pytest.fixture(scope="module")
def adapting():
    return TadaDetector.auto(window=100, adapt=True).fit(plant())


def changed(*spans, length=3000, seed=1):
    frame = plant(seed, length)
    for start, stop in spans:
        frame.iloc[start:stop, 2] += 8
    return frame


def test_a_lasting_change_alarms_and_then_counts_as_normal(adapting):
    frame = changed((1000, 3000))
    alarms = adapting.predict(frame)
    assert alarms[1005:1100].all()
    assert alarms[1500:].mean() < 0.03
    assert TadaDetector.auto(window=100).fit(plant()).predict(frame)[1500:].all()
    events = adapting.events(frame)
    assert events.loc[events["rank"].idxmin(), "sentence"].endswith("counted as normal")
    stream = adapting.stream()
    stream.update(frame)
    assert [event.state for event in stream.events() if 1000 <= event.start_row < 1020] == [
        "open",
        "accepted",
    ]


def test_short_faults_do_not_poison_it(adapting):
    spans = [(start, start + 100) for start in (800, 1300, 1800, 2300)]
    alarms = adapting.predict(changed(*spans))
    assert all(alarms[start + 8 : stop - 8].all() for start, stop in spans)


def test_it_follows_random_walks_with_a_trend():
    walks = np.random.default_rng(0).normal(size=(9000, 4)).cumsum(0) + np.linspace(0, 2000, 9000)[
        :, None
    ] * [1, 0, 0, 0]
    assert TadaDetector.auto(adapt=True).fit(walks[:2000]).predict(walks[2000:]).mean() < 0.05
    assert TadaDetector.auto().fit(walks[:2000]).predict(walks[2000:]).mean() > 0.2


@pytest.mark.parametrize("views", ["auto", ("topology", "level", "swing")])
def test_a_stream_gives_the_batch_scores_and_the_same_events_however_it_is_split_or_restarted(
    views, tmp_path
):
    detector, rows = (
        TadaDetector(40, 8, views=views, adapt=480).fit(plant()),
        changed((300, 900), length=900).to_numpy(),
    )
    whole, stream, results, events = detector.stream(), detector.stream(), [], []
    whole.update(rows)
    for number, block in enumerate(np.split(rows, np.sort(np.random.default_rng(0).integers(0, 900, 60)))):
        results += stream.update(block)
        if number % 6 == 0:
            stream.save(tmp_path / "state")
            stream = StreamScorer.load(tmp_path / "state")
        events += stream.events()
    assert results[0].row == (15 if views == "auto" else 39)
    scores = [result.score for result in results if result.row >= 39]
    np.testing.assert_allclose(scores, detector.window_scores(rows), rtol=1e-6)
    assert [(e.id, e.state, e.row, e.sentence) for e in events] == [
        (e.id, e.state, e.row, e.sentence) for e in whole.events()
    ]
    np.testing.assert_allclose(
        detector.window_scores(rows[:500]), detector.window_scores(rows)[:58], rtol=1e-9
    )


def test_a_file_and_a_stream_tell_of_the_same_faults(detector):
    frame = changed((700, 900), (2000, 2300)).set_axis(TIMES[:3000])
    in_file, stream = detector.events(frame).query("strength >= 2"), detector.stream()
    stream.update(frame)
    in_stream = [
        e for e in stream.events() if e.state == "close" and e.score > 2 * detector.window_threshold_
    ]
    assert [event.channels for event in in_stream] == list(in_file["channels"]) == [["heat"]] * 2
    assert [event.start_row for event in in_stream] == pytest.approx(list(in_file["start_row"]), abs=16)


def test_an_export_is_a_frozen_copy_and_says_so(adapting, tmp_path):
    stream, rows = adapting.stream(), changed((500, 3000)).to_numpy()
    stream.update(rows[:1396])
    with pytest.warns(UserWarning, match="frozen copy"):
        stream.export(tmp_path / "now.pt")
    export, later = torch.jit.load(tmp_path / "now.pt"), sliding_windows(rows[1400:], 100, 8)
    assert export.alarm(later).float().mean() < 0.1
    assert export.alarm(later + torch.tensor([0, 0, 8, 0])).all()


@pytest.mark.parametrize("views", ["auto", "topology,level"])
def test_an_update_stops_that_alarm_and_no_other(views, tmp_path):
    detector = TadaDetector(64, views=views).fit(plant())
    detector.update(changed((0, 800), length=800, seed=2)).save(tmp_path / "model.tada")
    loaded, frame = TadaDetector.load(tmp_path / "model.tada"), changed((1000, 2000))
    frame.iloc[2400:2600, 2] -= 8
    alarms = loaded.predict(frame)
    assert max(alarms[:900].mean(), alarms[1100:1900].mean()) < 0.06
    assert alarms[2420:2580].all()
    windows = sliding_windows(frame.to_numpy(), 64, loaded.scorer_.stride)
    # One window of 64 rows cannot show the longest checks, which see the second fault for a little longer.
    np.testing.assert_allclose(loaded.scorer_(windows)[:320], detector.window_scores(frame)[:320], rtol=1e-6)


@pytest.mark.parametrize("length", [40, 270])
def test_an_update_takes_a_stretch_shorter_than_the_longest_window(length):
    detector, stretch = TadaDetector.auto().fit(plant()), changed((0, length), length=length)
    assert detector.predict(stretch).all()
    assert not detector.update(stretch).predict(stretch).any()
    assert detector.predict(changed((0, 500), (0, 500), length=500)).all()


def test_an_event_opens_and_closes_once_with_its_time_and_sentence(detector):
    stream = detector.stream()
    stream.update(changed((1000, 1300)).set_axis(TIMES[:3000]))
    events = stream.events()
    closed = max(events, key=lambda event: event.score)
    opened, same = (event for event in events if event.id == closed.id)
    assert (opened.state, same.state) == ("open", "close")
    assert 1000 <= opened.row < 1016
    assert opened.time == same.start == TIMES[opened.row]
    assert opened.channels == same.channels == ["heat"]
    assert same.sentence.startswith("heat rose from 70.0 to 78")
    assert stream.events() == []


@pytest.mark.parametrize(("value", "kind"), [(None, "standstill"), (np.nan, "dead feed")])
def test_a_standstill_or_a_dead_feed_is_reported_as_that(detector, value, kind):
    rows, stream = plant(1, 2000).to_numpy(copy=True), detector.stream()
    rows[1000:1400] = rows[1000] if value is None else value
    stream.update(rows)
    events = [event for event in stream.events() if 1000 <= event.start_row < 1400]
    assert [(event.kind, event.state) for event in events] == [(kind, "open"), (kind, "close")]
    assert events[0].sentence.lower().startswith(kind)


def test_a_fault_alarms_within_two_steps_of_the_start_and_of_a_gap(detector):
    frame = plant(1, 440).set_axis(TIMES[:400].append(TIMES[3400:3440]))
    frame.iloc[[*range(12, 20), *range(412, 420)], 0] += 1000
    alarms = {result.row: result.alarm for result in detector.stream().update(frame)}
    assert [alarms[row] for row in (11, 19, 411, 419)] == [False, True, False, True]


@pytest.mark.parametrize("views", ["auto", "level"])
def test_a_record_has_its_strength_and_still_unpacks_into_ten_values(views, tmp_path):
    stream, rows = TadaDetector(40, 8, views=views).fit(plant()).stream(), plant(1, 400).to_numpy().copy()
    rows[300:, 0] += 1000
    stream.update(rows)
    stream.save(tmp_path / "state")
    (still_open,), opening = stream.open_events(), stream.events()[-1]
    assert (len(opening), opening.id, still_open.row) == (10, still_open.id, 399)
    assert 2 < opening.strength <= still_open.strength
    copies = StreamScorer.load(tmp_path / "state").events()[-1], pickle.loads(pickle.dumps(opening))
    for one in (*copies, opening._replace(row=0)):
        assert one._asdict()["strength"] == opening.strength


def test_gaps_late_rows_and_other_rates(detector):
    frame = plant(1, 900).set_axis(TIMES[:400].append(TIMES[3400:3900]))
    stream = detector.stream()
    with pytest.warns(UserWarning, match="left out"):
        results = stream.update(pd.concat([frame[:300], frame[100:102], frame[300:]]))
    scores = [result.score for result in results if 259 <= result.row < 400 or result.row >= 659]
    np.testing.assert_allclose(scores, detector.window_scores(frame), rtol=1e-6)
    assert [e.state for e in stream.events() if e.kind == "dead feed"] == ["open", "close"]
    with pytest.raises(ValueError, match="the model expects 10s"):
        detector.stream().update(plant(1, 300).set_axis(TIMES[:1800:6]))


@pytest.mark.parametrize("jitter", [0, 9])
def test_readings_of_one_tag_give_the_scores_of_the_file(jitter):
    def long(seed, length):
        table = (
            plant(seed, length)
            .set_axis(TIMES[:length])
            .melt(ignore_index=False, var_name="tag")
            .reset_index()
        )
        table["time"] += pd.to_timedelta(
            np.random.default_rng(seed).uniform(0.01, 1, len(table)) * jitter, "s"
        )
        return table.sort_values("time", kind="stable")

    detector, new = TadaDetector(20, views="level").fit(long(0, 1000)), long(1, 200)
    stream = detector.stream()
    results = [
        result for record in new.to_dict("records") for result in stream.update(record)
    ] + stream.flush()
    np.testing.assert_allclose([result.score for result in results], detector.window_scores(new), rtol=1e-6)


@pytest.mark.parametrize("named", [True, False])
def test_records_score_alike_in_any_key_order_and_any_split(named):
    detector = TadaDetector(20, views="level").fit(plant() if named else plant().to_numpy())
    frame, random = plant(1, 60), np.random.default_rng(0)
    records = frame.to_dict("records")
    records[1:] = [{key: record[key] for key in random.permutation(list(record))} for record in records[1:]]
    records[30]["heat"], frame.iloc[30, 2] = "overhauled", np.nan
    single = detector.stream()
    assert single.update([]) == single.update(frame[:0]) == single.update(np.empty((0, 4))) == []
    with pytest.warns(UserWarning, match="overhauled"):
        for results in (
            [r for one in records for r in single.update(one)],
            detector.stream().update(records),
        ):
            np.testing.assert_allclose(
                [r.score for r in results], detector.window_scores(frame.to_numpy()), rtol=1e-6
            )


def test_streams_pickle_and_their_files_are_no_models(adapting, tmp_path):
    stream, rows = adapting.stream(), plant(1, 400).to_numpy()
    stream.update(rows[:101])
    assert pickle.loads(pickle.dumps(stream)).update(rows[101:]) == stream.update(rows[101:])
    stream.save(tmp_path / "state")
    with pytest.raises(ValueError, match="not a tada_torch model"):
        TadaDetector.load(tmp_path / "state")
    with pytest.raises(ValueError, match="needs at least 200"):
        TadaDetector(100, adapt=150).fit(plant())
