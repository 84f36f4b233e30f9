"""Live lines: their times are those of a file with the same lines, and so are their breaks."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import Clock, LineParser, MalformedLineError, RecordReader
from tada_torch.io.series._time import timestamps

# From a midnight, through two more, on days that could be months.
TIMES = pd.date_range("2024-03-01", periods=80, freq="2207s", unit="s")
DAYS = (TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
UNIX = TIMES.astype("int64")
PATTERNS = [
    *["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S.25", "%Y-%m-%d %H:%M:%S,125"],
    *["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S +05:30", "%Y-%m-%d %H:%M:%S.5 +0100 CET m=+0.25"],
    *["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d-%m-%Y %H.%M.%S", "%y-%m-%d %H:%M", "%y/%m/%d %H:%M"],
    *["%d-%b-%y %H:%M:%S", "%B %d, %Y %I:%M %p", "%a %b %d %H:%M:%S %Y", "%Y-%m-%d_%H-%M-%S"],
    *["%Y%m%dT%H%M%S", "%Y%m%d%H%M%S", "%Y%m%d%H%M", "%H:%M:%S", "%I:%M %p"],
]
COLUMNS = {
    **{pattern: {"time": TIMES.strftime(pattern)} for pattern in PATTERNS},
    "day numbers": {"timestamp": DAYS},
    "unix": {"t": UNIX},
    "unix ms": {"created_at": UNIX * 1000},
    "unix ns": {"": UNIX * 10**9},
    "whole days": {"date": pd.date_range("2024-02-20", periods=20).strftime("%Y%m%d")},
    "months": {"date": pd.date_range("2024-01-01", periods=14, freq="MS").strftime("%B %Y")},
    "a counter that grows into dates": {"elapsed_ms": 19_000_090 + np.arange(40)},
    "minutes and seconds": {"time": ["59:58.5", "59:59.5", "00:00.5", "00:01.5"]},
    "durations": {"time": (TIMES - TIMES[0]).astype(str)},
    "any name": {"logged": TIMES},
    "date and time": {"Time": TIMES.strftime("%H:%M:%S"), "Date": TIMES.strftime("%d.%m.%Y")},
    "digits and time": {"Date": TIMES.strftime("%Y%m%d"), "Time": TIMES.strftime("%H:%M:%S")},
    "date and timestamp": {"date": TIMES.date, "timestamp": TIMES},
    "calendar": {field: getattr(TIMES, field) for field in ("year", "month", "day", "hour", "minute")},
}


def table(columns, **options):
    frame = pd.DataFrame(columns)
    values = np.random.default_rng(0).normal(size=(2, len(frame))).round(3)
    return frame.assign(a=values[0], b=values[1]).to_csv(index=False, **options)


def ticks(text, period, restart=False, **options):
    """With `restart`, each line is read by new objects that have only the saved state."""

    def parts():
        records = RecordReader(["a", "b"], True, options)
        return records, LineParser(records), Clock(["a", "b"], period, options, {})

    (records, parser, clock), found, seconds = parts(), [], []
    for line in text.splitlines():
        if reading := parser.parse(line):
            found += clock.feed(reading)
            seconds = [*(one and one + reading.correction for one in seconds), reading.seconds]
        if restart:
            states = json.loads(json.dumps([part.state() for part in (records, parser, clock)]))
            records, parser, clock = new = parts()
            for part, state in zip(new, states, strict=True):
                part.restore(state)
    return found, seconds


def breaks(found):
    return {row: tick.gap for row, tick in enumerate(found) if tick.gap is not None}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", COLUMNS)
def test_times_are_those_of_the_file(form, read):
    text = table(COLUMNS[form])
    series = read(text)
    found, seconds = ticks(text, series.period, restart=True)
    if isinstance(series.times, pd.DatetimeIndex):
        expected = [time.timestamp() for time in series.times]
    else:
        expected = series.times / (1000 if series.times.name == "elapsed_ms" else 1)
    np.testing.assert_allclose(seconds, expected, rtol=0, atol=1e-5)
    np.testing.assert_array_equal([tick.values for tick in found], series.values)
    assert not breaks(found)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S", "unix", "date and time"])
def test_times_without_a_header(form):
    assert ticks(table(COLUMNS[form], header=False), None)[1] == list(UNIX)


def test_the_remembered_options_settle_a_time():
    assert ticks(table({"time": TIMES.strftime("%j/%Y %Hh%M%S")}), None, time_format="%j/%Y %Hh%M%S")[1] == [
        *UNIX
    ]
    assert ticks("time,a,b\n03/01/2024 00:00,1,2", None, date_order="mdy")[1] == [UNIX[0]]
    for options in ({"time_column": False}, {"ignore": ["serviced"]}):
        assert ticks("serviced,a,b\n2024-03-01,1,2", None, **options)[1] == [None]


def test_the_file_reader_is_asked_twice_a_day(monkeypatch):
    calls, parse = [], timestamps.parse_times
    monkeypatch.setattr(timestamps, "parse_times", lambda *a, **k: calls.append(a) or parse(*a, **k))
    ticks(table(COLUMNS["%d/%m/%Y %H:%M"]), None)
    assert len(calls) == 5


@pytest.mark.parametrize(("bad", "warning"), [("soon", "Cannot read the time 'soon'"), (0, "left out")])
def test_one_bad_time_spoils_no_other(bad, warning):
    with pytest.warns(UserWarning, match=warning):
        found, seconds = ticks(table({"time": [*UNIX[:9] * 1000, bad, *UNIX[10:] * 1000]}), 2207)
    assert seconds[10:] == list(UNIX[10:])
    assert not breaks(found)


def test_unix_times_may_change_their_unit():
    assert ticks(table({"time": [*UNIX[:9], *UNIX[9:] * 1000]}), 2207)[1] == list(UNIX)


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Paris", "2024-03-31"),
        ("Europe/Paris", "2024-10-27"),
        ("Europe/Athens", "2024-03-31"),
        ("America/New_York", "2024-11-03"),
        ("Australia/Sydney", "2024-10-06"),
    ],
)
def test_daylight_saving_starts_a_piece_as_in_a_file_and_is_no_silence(zone, day, read, recwarn):
    text = table({"time": pd.date_range(day, periods=260, freq="min", tz=zone).tz_localize(None)})
    found, _ = ticks(text, 60)
    assert not recwarn
    series = read(text, warns="daylight saving|long gap")
    assert len(found) == 260
    assert breaks(found) == {series.breaks[0]: 0}


@pytest.mark.parametrize(
    ("last", "silence", "zone"),
    [("2024-03-31 13:59", 61, ""), ("2024-07-07 01:59", 61, ""), ("2024-03-31 01:59", 70, ""),
     ("2024-03-31 01:59", 61, "+00:00")],
)  # fmt: skip
def test_other_gaps_are_silences(last, silence, zone):
    times = [f"{pd.Timestamp(last) + pd.Timedelta(minutes=minutes)}{zone}" for minutes in (0, silence)]
    assert breaks(ticks(table({"time": times}), 60)[0]) == {1: 60 * silence}


@pytest.mark.filterwarnings("ignore:Readings that come after")
@pytest.mark.parametrize("restart", [False, True])
def test_a_clock_that_is_set_back_loses_no_row(restart, read):
    text = table({"time": TIMES[:40].append(TIMES[5:45])})
    found, _ = ticks(text, 2207, restart)
    series = read(text, warns="clock is reset")
    np.testing.assert_array_equal([tick.values for tick in found], series.values)
    assert breaks(found) == {series.breaks[0]: 0}


@pytest.mark.filterwarnings("ignore:Readings that come after")
def test_readings_of_one_tag_wait_through_a_restart_too():
    lines = [f"{time},{tag},{row}" for row, time in enumerate([*TIMES[:30], *TIMES[:30]]) for tag in "ab"]
    found, _ = ticks("\n".join(lines), 2207, restart=True)
    assert [tick.values.tolist() for tick in found] == [[row, row] for row in range(60)]


def test_a_clock_of_release_0_3_0_goes_on():
    """It had read the date alone, and counted late readings."""
    old = {"_latest": [1, 2], "_read_at": [0, 0], "_pending": None, "_gap": None, "_steps": [], "_late": 0}
    old |= dict.fromkeys(("_now", "_emitted"), int(UNIX[0]))
    restored, pickled = Clock(["a", "b"], 2207, {}, {}), Clock(["a", "b"], 2207, {}, {})
    records = RecordReader(["a", "b"], True, {})
    restored.restore(old)
    pickled._late = 0
    del pickled._waiting, pickled.left_out, records._times
    pickled, records = pickle.loads(pickle.dumps((pickled, records)))
    reading = records.read_record({"Date": "01.03.2024", "Time": "15:00:00", "a": 1, "b": 2})
    assert [tick.gap for clock in (restored, pickled) for tick in clock.feed(reading)] == [None, None]


def test_a_line_parser_of_release_0_3_0_goes_on():
    parser = LineParser(RecordReader(["a", "b"], True, {}))
    parser.parse("b,a")
    del parser._is_json, parser._named
    old = pickle.dumps(parser, protocol=0).replace(b"_live.lines", b"_lines").replace(b"_live.rec", b"_rec")
    assert pickle.loads(old).parse("1,2").values.tolist() == [2, 1]


def test_seconds_of_release_0_3_0():
    from tada_torch.io.series import seconds_of

    assert [seconds_of(time, {}) for time in ("02.01.1970 00:00", 7, "soon")] == [86_400, 7, None]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('{"b": 2, "pump": {"a": 1}, "note": {"by": "Kim"}}', [1, 2]),
        ('{"pump.a": null, "b": "2.5"}', [np.nan, 2.5]),
        ('{"pump.a": NaN, "b": true}', [np.nan, 1]),
        ('{"pump.a": [1], "b": 1' + "0" * 400 + "}", [np.nan, np.nan]),
        ('{"value": 2, "tag": "b", "time": 1772409600}', [np.nan, 2]),
        ('{"value": 2, "tag": "b", "time": null}', "needs a time"),
        ('{"status": "ok"}', "lacks channels"),
        ('{"b": 2, "pump.', "not valid JSON"),
        ("1,2", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        *[(line, "not a JSON object") for line in ("[1, 2]", "7", "null", "{}")],
    ],
    ids=lambda value: str(value)[:30],
)
def test_json_lines(line, expected):
    parser = LineParser(RecordReader(["pump.a", "b"], True, {}))
    parser.parse('{"pump.a": 0, "b": 0}')
    if isinstance(expected, str):
        with pytest.raises(MalformedLineError, match=expected):
            parser.parse(line)
    else:
        np.testing.assert_array_equal(parser.parse(line).values, expected)


@pytest.mark.parametrize(
    "columns",
    [
        {"batch_start": TIMES[np.arange(80) // 30 * 30], "ts_local": TIMES},
        {"last_service": TIMES[np.arange(80) // 30 * 30]},
        {"date": TIMES.date, "time": ["", "", *TIMES.strftime("%H:%M:%S")[2:]]},
    ],
)
def test_a_first_row_does_not_settle_which_columns_are_the_time(columns):
    found, seconds = ticks(table(columns), 2207)
    assert (len(found), breaks(found)) == (80, {})
    assert seconds[-1] == (UNIX[-1] if len(columns) == 2 else None)


def test_an_hour_past_the_end_of_a_day_is_no_time():
    times = list(TIMES.astype(str))
    times[5] = "2024-03-01 25:00:00"
    with pytest.warns(UserWarning, match="Cannot read the time"):
        found, _ = ticks(table({"time": times}), 2207)
    assert (len(found), breaks(found)) == (80, {})


def test_a_stray_line_does_not_change_the_format_of_a_feed():
    parser = LineParser(RecordReader(["a", "b"], True, {}))
    for good, stray in (("a,b\n1,2", '{"a": 1}'), ('{"a": 1, "b": 2}', "1,2")):
        parser.expects_header = True
        list(map(parser.parse, good.splitlines()))
        with pytest.raises(MalformedLineError):
            parser.parse(stray)
        assert parser.parse(good.splitlines()[-1]).values.tolist() == [1, 2]
    assert [parser.parse("b,a"), parser.parse("1,2").values.tolist()] == [None, [2, 1]]


def test_json_lines_of_one_channel_each_are_gathered_into_rows():
    lines = [json.dumps({"time": str(time), name: 1}) for time in TIMES for name in "ab"]
    with pytest.warns(UserWarning, match="lacks channels"):
        found, _ = ticks("\n".join(lines), 2207)
    assert [tick.values.tolist() for tick in found] == [[1, 1]] * 80
