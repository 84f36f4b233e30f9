"""The stretch between --from and --to."""

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import LiveReading, Span, as_series, read_many
from tada_torch.io.series._live.times import TimeReader


def hourly(zone=None):
    times = pd.date_range("2024-03-01", periods=72, freq="h", tz=zone, name="time")
    return pd.DataFrame({"flow": np.arange(72) ** 2.0, "label": np.arange(72) % 2}, times)


def hours(series):
    return np.sqrt(series.values[:, 0]).tolist()


def live(time):
    moment = TimeReader({}).read(time)
    return LiveReading(time, moment.seconds, np.zeros(1), None, moment.is_local)


@pytest.mark.parametrize(
    ("zone", "start", "end", "first", "last"),
    [
        (None, "2024-03-02", "2024-03-02", 24, 47),
        (None, "2024-03-01 08:00", "2024-03-01T10:00:00", 8, 10),
        (None, None, "2024-03-01", 0, 23),
        ("Europe/Berlin", "2024-03-03", None, 48, 71),
        ("Europe/Berlin", "2024-03-01T08:00Z", "2024-03-01 12:00+02:00", 9, 11),
    ],
)
def test_both_ends_are_included(zone, start, end, first, last):
    frame, span = hourly(zone), Span(start, end)
    whole = as_series(frame)
    cut = span.of(whole)
    assert hours(cut) == list(range(first, last + 1))
    assert cut.times.equals(whole.times[first : last + 1])
    assert cut.labels.tolist() == frame["label"][first : last + 1].tolist()
    assert cut.options == whole.options and f"cut to {last - first + 1} rows" in cut.summary
    sides = [-1] * first + [0] * (last - first + 1) + [1] * (71 - last)
    assert [span.place(live(time)) for time in frame.index] == sides
    assert [span.place(live(str(time))) for time in frame.index] == sides


def test_an_open_span_keeps_all_and_a_distant_one_nothing():
    series = as_series(hourly())
    assert not Span(None, None) and Span(None, None).of(series) is series
    assert Span("2025-01-01", None).of(series) is None


@pytest.mark.filterwarnings("ignore:.*long gap")
def test_breaks_and_the_rows_of_the_input_follow_the_cut():
    frame = hourly().iloc[np.r_[0:26, 46:72]][::-1]
    fleet = pd.concat([frame.assign(machine="A"), frame.assign(machine="B")]).reset_index()
    cut = Span("2024-03-02", "2024-03-02").of(read_many(fleet, by="machine", sort=True)["B"])
    assert hours(cut) == [24, 25, 46, 47] and cut.pieces == [(0, 2), (2, 4)]
    assert cut.file_rows.tolist() == [3, 2, 1, 0]
    assert cut.to_source(cut.values[:, 0]).tolist() == fleet["flow"][cut.source_positions].tolist()
    assert set(fleet["machine"][cut.source_positions]) == {"B"}


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("01/02/2024", None, "--from '01/02/2024' is not an ISO"),
        (None, "2024-02-30", "--to '2024-02-30' is not an ISO"),
        ("", None, "--from '' is not an ISO"),
        ("2024-03-02", "2024-03-01", "--from 2024-03-02 is after --to 2024-03-01"),
    ],
)
def test_bad_bounds_are_refused(start, end, message):
    with pytest.raises(ValueError, match=message):
        Span(start, end)


def test_times_that_cannot_be_compared_are_refused():
    span = Span("2024-03-01", None)
    assert span.place(live("1709251200")) == 0 and span.place(live("1709251199000")) == -1
    with pytest.raises(ValueError, match="need calendar times"):
        span.of(as_series(hourly().reset_index(drop=True)))
    for time in (None, "12.5", "08:00:00", "3 days 08:00:00"):
        with pytest.raises(ValueError, match="need calendar times"):
            span.place(live(time))
    with pytest.raises(ValueError, match="leave the offset out"):
        Span("2024-03-01T08:00Z", None).of(as_series(hourly()))
