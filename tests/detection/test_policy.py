"""What is announced, in files and streams."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.detection import StreamScorer
from tada_torch.detection.telling import advice


def readings(seed, length):
    times = pd.date_range("2025-01-06", periods=length, freq="min", name="time")
    return pd.DataFrame(
        np.random.default_rng(seed).normal(50, 1, (length, 3)), times, ["flow", "level", "heat"]
    )


def with_faults(seed):
    """A gross spike, a shift of 400 rows, and a ramp that opens weak."""
    series = readings(seed, 3600)
    series.iloc[500:503, 0] += 500
    series.iloc[1300:1700, 1] += 6
    series.iloc[2600:, 2] += np.linspace(0, 40, 1000)
    return series


@pytest.fixture(scope="module")
def detector():
    return TadaDetector.auto().fit(readings(0, 3000))


def records(stream, series, size=500):
    return [
        event
        for at in range(0, len(series), size)
        for event in (stream.update(series[at : at + size]), stream.events())[1]
    ]


def test_a_file_keeps_the_events_that_meet_both_minimums(detector):
    series = with_faults(1)
    every = detector.events(series)
    for strength, duration, rows in [(30, None, 0), (None, "2h", 120), (8, 120, 120), (1e9, None, 0)]:
        meets = (every["strength"] >= (strength or 0)) & (every["end_row"] - every["start_row"] + 1 >= rows)
        found = detector.events(series, min_strength=strength, min_duration=duration)
        pd.testing.assert_frame_equal(
            found.drop(columns="rank"), every[meets].drop(columns="rank").reset_index(drop=True)
        )
        assert sorted(found["rank"]) == list(range(1, len(found) + 1)) and len(found) < len(every)


def test_a_stream_announces_an_event_when_it_has_grown_and_closes_only_those(detector):
    series = with_faults(1)
    every, found = records(detector.stream(), series), records(detector.stream(min_strength=5), series)
    assert [event for event in found if event.state == "close"] == [
        e for e in every if e.state == "close" and e.strength >= 5
    ]
    assert [event.state for event in found[:2]] == ["open", "close"] and min(e.strength for e in found) >= 5
    ramp = next(event for event in found if event.channels == ["heat"])
    (opening,) = (event for event in every if event.id == ramp.id)
    assert opening.strength < 2 and opening.row == ramp.start_row < ramp.row and ramp.strength < 5.5


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_spike_is_short_although_the_windows_remember_it(detector, seed):
    series = with_faults(seed)[:2400]
    found = records(detector.stream(min_duration="2h"), series)
    assert [(event.state, event.channels) for event in found] == [("open", ["level"]), ("close", ["level"])]
    assert 120 <= found[0].row - 1300 < 160
    in_other_blocks = records(detector.stream(min_duration="2h"), series, 37)
    assert [event[:7] for event in in_other_blocks] == [event[:7] for event in found]


@pytest.mark.parametrize("through", ["file", "pickle"])
def test_a_restart_keeps_the_policy_and_what_was_not_yet_announced(detector, through, tmp_path):
    series, stream = with_faults(1)[1000:2400], detector.stream(min_strength=2, min_duration=120)
    expected = records(copy.deepcopy(stream), series)
    assert not records(stream, series[:380]) and not stream.open_events()
    stream.save(tmp_path / "state")
    stream = (
        StreamScorer.load(tmp_path / "state") if through == "file" else pickle.loads(pickle.dumps(stream))
    )
    assert stream.strengths()["level"] > 2 > stream.strengths()["flow"]
    assert [event[:4] for event in records(stream, series[380:])] == [event[:4] for event in expected] != []


def test_a_dead_feed_needs_the_duration_but_no_strength(detector):
    series, stream = readings(4, 900), detector.stream(min_strength=100, min_duration="1h")
    found = records(stream, series.drop(series.index[[*range(100, 130), *range(400, 500)]]))
    assert [(event.kind, event.state, event.start) for event in found] == [
        ("dead feed", state, series.index[399]) for state in ("open", "close")
    ]
    for seconds, count in [(900, 0), (3600, 1), (7200, 0)]:
        stream.report_silence(seconds)
        assert len(stream.events()) == count


def test_the_summary_gives_rates_and_owns_up_to_what_is_left_out(detector):
    found = detector.findings(with_faults(1))
    rate = (found.events["strength"] >= 5).sum() * 7 * 1440 / 3600
    assert f"{rate:.2g} with 5;" in next(
        line for line in advice.facts(found) if line.startswith("Events a week")
    )
    assert advice.verdict(found.under(1e9, None)).startswith(
        f"No event is announced: {len(found.events)} did not"
    )


@pytest.mark.parametrize(
    "policy", [{"min_strength": -1}, {"min_strength": np.nan}, {"min_duration": -5}, {"min_duration": "soon"}]
)
def test_a_wrong_policy_is_named(detector, policy):
    with pytest.raises(ValueError, match=next(iter(policy))):
        detector.stream(**policy)
