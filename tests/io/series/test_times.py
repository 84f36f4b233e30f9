"""Time columns, and the order of rows."""

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize(
    "pattern",
    [
        *["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S.%f", "%Y-%m-%d %H:%M:%S,000"],
        *["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M", "%d-%m-%Y %H.%M.%S"],
        *["%d/%m/%y %H:%M", "%y-%m-%d %H:%M", "%y/%m/%d %H:%M", "%d.%m.%y %H:%M"],
        *["%d %b %Y %H:%M", "%d-%b-%y %H:%M:%S", "%B %d, %Y %I:%M %p", "%a %b %d %H:%M:%S %Y"],
        *["%d %m %Y %H:%M", "%m %d %Y %H:%M:%S", "%Y %m %d %H:%M", "%d %m %y %H:%M", "%d. %m. %Y %H:%M"],
        *["%Y%m%dT%H%M%S", "%Y%m%d%H%M%S", "%Y%m%d %H:%M", "%Y-%m-%d_%H-%M-%S"],
    ],
)
def test_written_times(pattern, clean, read, assert_clean):
    assert_clean(read(clean.assign(timestamp=clean["timestamp"].dt.strftime(pattern))))


@pytest.mark.parametrize("zone", ["Z", "+02:00", "-0500", " UTC", " +05:30"])
@pytest.mark.parametrize("pattern", ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S"])
def test_zones(zone, pattern, clean, read):
    series = read(clean.assign(timestamp=clean["timestamp"].dt.strftime(pattern) + zone))
    assert list(series.times) == [pd.Timestamp(f"{time}{zone}") for time in clean["timestamp"]]


@pytest.mark.parametrize("name", ["timestamp", "t", "created_at", "unix_ts", ""])
@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_times(name, per_second, clean, sensors, read):
    epoch = clean["timestamp"].astype("int64") // 10**6 * per_second
    series = read(pd.concat([epoch.rename(name), sensors], axis=1))
    assert list(series.times) == list(clean["timestamp"].dt.tz_localize("UTC"))
    np.testing.assert_array_equal(series.values, sensors)


def test_spreadsheet_day_numbers(clean, read, assert_clean):
    days = (clean["timestamp"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert_clean(read(clean.assign(timestamp=days)))


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
def test_date_and_time_apart(pattern, clean, read, assert_clean):
    times = clean["timestamp"].dt
    apart = clean.drop(columns="timestamp").assign(
        Time=times.strftime("%H:%M:%S"), Date=times.strftime(pattern)
    )
    assert_clean(read(apart))
    assert_clean(read(apart, time_column="Date,Time"))


def test_calendar_columns(clean, read, assert_clean):
    fields = {
        field: getattr(clean["timestamp"].dt, field) for field in ("year", "month", "day", "hour", "minute")
    }
    assert_clean(read(clean.drop(columns="timestamp").assign(**fields)))


def test_time_of_day_runs_past_midnight(clean, read):
    series = read(clean.assign(timestamp=clean["timestamp"].dt.strftime("%H:%M:%S")))
    np.testing.assert_array_equal(series.times, 22 * 3600 + 600 * np.arange(40))


@pytest.mark.parametrize("dates", [["01/02/2024"] * 3, ["01/02/2024", "01/03/2024", "01/04/2024"]])
def test_ambiguous_dates_are_refused(dates, read):
    text = "time,a,b\n" + "".join(f"{date} 10:0{row},{row},2\n" for row, date in enumerate(dates))
    with pytest.raises(ValueError, match=r"ambiguous.*--date-order dmy.*--date-order mdy"):
        read(text)
    assert read(text, date_order="dmy").times[0] == pd.Timestamp("2024-02-01 10:00")
    assert read(text, date_order="mdy").times[0] == pd.Timestamp("2024-01-02 10:00")


def test_iso_dates_do_not_settle_the_others(read):
    with pytest.raises(ValueError, match="ambiguous"):
        read("date,a,b\n2024-01-01,1,2\n01/02/2024,3,4\n01/03/2024,5,6\n")


def test_minutes_and_seconds_run_past_the_hour(read):
    assert list(read("time,a,b\n59:58.0,1,2\n59:59.0,3,4\n00:00.0,5,6\n").times) == [3598, 3599, 3600]


def test_one_late_date_settles_the_order(sensors, read):
    days = pd.date_range("2024-01-01", periods=13)
    for pattern in ("%d/%m/%Y", "%m/%d/%Y"):
        assert list(read(sensors[:13].assign(date=days.strftime(pattern))).times) == list(days)


def test_time_format(clean, read, assert_clean):
    odd = clean.assign(timestamp=clean["timestamp"].dt.strftime("day %j of %Y, %Hh%M"))
    with pytest.raises(ValueError, match="--time-format"):
        read(odd)
    assert_clean(read(odd, time_format="day %j of %Y, %Hh%M"))


def test_an_impossible_time_is_named(clean, read):
    with pytest.raises(ValueError, match=r"'2024-13-12 00:00:00'.*data row 13"):
        read(clean.to_csv(index=False).replace("03-12 00:00", "13-12 00:00"))


def test_a_row_without_a_time_keeps_its_place(clean, sensors, read):
    clean.loc[5, "timestamp"] = pd.NaT
    series = read(clean, warns="1 row without a time, first at data row 6")
    np.testing.assert_array_equal(series.values, sensors)
    assert series.times[5] == series.times[4]


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (np.arange(40)[::-1], "newest first"),
        (np.random.default_rng(0).permutation(40), "sorted"),
        (np.roll(np.arange(40), 15), "sorted"),
    ],
)
def test_rows_are_put_in_time_order(rows, warning, clean, sensors, read, assert_clean):
    series = read(clean.iloc[rows], warns=warning)
    assert_clean(series)
    assert series.values.flags.c_contiguous
    np.testing.assert_array_equal(rows[series.file_rows], np.arange(40))
    kept = read(clean.iloc[rows], sort=False)
    np.testing.assert_array_equal(kept.values, sensors.iloc[rows])
    assert kept.file_rows is None


@pytest.mark.parametrize("step", ["5min", "30min"])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_hour_of_autumn_is_not_shuffled(step, direction, sensors, read):
    times = pd.date_range("2024-10-27 01:00", periods=40, freq=step, tz="Europe/Paris")
    local = read(
        sensors.assign(time=times.tz_localize(None))[::direction], warns="daylight saving|newest first"
    )
    np.testing.assert_array_equal(local.values, sensors)
    assert list(read(sensors.assign(time=times)).times) == list(times)


def test_a_clock_reset_is_not_shuffled(sensors, read):
    twice = sensors.assign(time=np.arange(40) % 20)
    np.testing.assert_array_equal(read(twice, warns="clock is reset").values, sensors)
    assert list(read(twice, sort=True, warns="repeated").file_rows[:4]) == [0, 20, 1, 21]


@pytest.mark.parametrize(
    ("steps", "warning"),
    [
        ([1] * 39 + [0], "1 repeated timestamp"),
        ([1] * 39 + [90], "1 long gap"),
        ([1, 2, 3, 5] * 10, "uneven"),
    ],
)
def test_odd_spacing_is_named(steps, warning, sensors, read):
    np.testing.assert_array_equal(read(sensors.assign(time=np.cumsum(steps)), warns=warning).values, sensors)
