"""Channels at different rates on one clock, gaps, and a model's period."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import as_series, format_duration, parse_duration, parse_times, to_period

pytestmark = pytest.mark.filterwarnings("ignore:frame")
START = pd.Timestamp("2026-03-02")


def on_change(seed):
    random = np.random.default_rng(seed)
    return pd.concat(
        pd.DataFrame(
            {
                "time": START
                + pd.to_timedelta(random.exponential(mean, 2000 // mean).cumsum().round(3), "s"),
                "tag": f"every {mean}",
                "value": random.normal(size=2000 // mean),
            }
        )
        for mean in (4, 20, 100)
    ).drop_duplicates(["time", "tag"])


@pytest.mark.parametrize("seed", range(5))
def test_each_row_holds_the_latest_fresh_reading(seed):
    table = on_change(seed).sample(frac=1, random_state=seed)
    series = as_series(table, resample="10s", max_hold="45s")
    assert (np.diff(series.times) == np.timedelta64(10, "s")).sum() == len(series.times) - len(series.pieces)
    for channel, name in enumerate(series.channels):
        own = table[table["tag"] == name].sort_values("time")
        for time, value in list(zip(series.times, series.values[:, channel], strict=True))[::7]:
            fresh = own["value"][(own["time"] <= time) & (own["time"] >= time - pd.Timedelta("45s"))]
            np.testing.assert_equal(value, fresh.iloc[-1] if len(fresh) else np.nan)
    assert list(series.times[series.source_rows]) == list(table["time"].dt.ceil("10s"))


def test_no_row_uses_later_data():
    table, middle = on_change(0), START + pd.Timedelta("900s")
    whole = as_series(table)
    changed = as_series(table.assign(value=table["value"].where(table["time"] <= middle, 99)))
    early = whole.times <= middle
    np.testing.assert_array_equal(changed.values[early], whole.values[early])
    assert any("grid of 3s" in note for note in whole.notes)
    assert np.isnan(whole.values[100:400]).mean() < 0.01


def test_jitter_about_round_times_keeps_each_scan_in_one_row(long, plant):
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-900, 900, len(long)), "ms")
    for options in ({}, {"resample": "10s"}):
        series = as_series(long.assign(timestamp=long["timestamp"] + jitter), **options)
        np.testing.assert_array_equal(series.values, plant)


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_a_slow_sensor_is_held_until_it_goes_stale(shape, plant, read):
    plant["PT101"] = plant["PT101"].where((np.arange(200) % 10 == 0) & (np.arange(200) <= 100))
    table = plant.reset_index()
    table = table if shape == "wide" else table.melt("timestamp", var_name="tag").dropna()
    np.testing.assert_array_equal(read(table, warns="held until|fell silent").values, plant.ffill(limit=30))
    np.testing.assert_array_equal(as_series(table, max_hold="50s").values, plant.ffill(limit=5))
    np.testing.assert_array_equal(read(table, resample=False).values, plant)


def test_scattered_missing_cells_stay_missing(plant, read):
    holed = plant.mask(np.random.default_rng(0).random(plant.shape) < 0.3)
    np.testing.assert_array_equal(read(holed.to_csv()).values, holed)


def test_resampling_keeps_zones_labels_and_gaps(plant):
    frame = plant.assign(label=(np.arange(200) == 7) * 1).tz_localize("Europe/Paris")
    frame.index += pd.to_timedelta(8 * (np.arange(200) > 120), "h")
    series = as_series(frame, resample="1min")
    expected = frame.resample("1min", closed="right", label="right").last().dropna()
    np.testing.assert_array_equal(series.values, expected[list(plant)])
    assert list(series.times) == list(expected.index)
    assert np.flatnonzero(series.labels).tolist() == [2]
    assert (series.period, series.pieces) == (60, [(0, 21), (21, 35)])


def test_gaps_and_clock_resets_split_a_series(plant):
    seconds = np.arange(200) * 10 + 500 * (np.arange(200) >= 50) + 20 * (np.arange(200) >= 70)
    assert as_series(plant.reset_index(drop=True).assign(time=seconds)).pieces == [(0, 50), (50, 200)]
    assert as_series(plant.reset_index(drop=True).assign(time=seconds), max_gap="1h").pieces == [(0, 200)]
    reset = plant.reset_index(drop=True).assign(time=np.arange(200) % 100)
    assert as_series(reset).pieces == [(0, 100), (100, 200)]
    with pytest.raises(ValueError, match=r"goes back.*--sort"):
        as_series(reset, resample="5s")


@pytest.mark.parametrize(("name", "period"), [("time", 4), ("elapsed_ms", 0.004), ("Time (min)", 240)])
def test_the_unit_of_numeric_times(name, period, sensors):
    frame = sensors.assign(**{name: np.arange(40) * 4})
    assert as_series(frame).period == period
    assert list(as_series(frame, resample=2 * period).times[:3]) == [0, 8, 16]


@pytest.mark.parametrize(
    "names", [("{} Time", "{} ValueY"), ("time", "{}"), ("{}_timestamp", "{}"), ("time_{}", "{}")]
)
@pytest.mark.parametrize("is_dated", [True, False])
def test_a_time_column_for_each_sensor(names, is_dated, plant, read):
    pairs = []
    for shift, name in enumerate(plant):
        times = plant.index + pd.Timedelta(seconds=20 * shift)
        times = times if is_dated else (times - START).total_seconds()
        pairs += [
            pd.Series(times, name=names[0].format(name)),
            pd.Series(plant[name].array, name=names[1].format(name)),
        ]
    series = read(pd.concat(pairs, axis=1))
    assert series.channels == list(plant)
    for shift, name in enumerate(plant):
        np.testing.assert_array_equal(series.values[2 * shift :][:200, shift], plant[name])
    assert len(series.source_rows) == 200


def test_what_cannot_be_resampled(plant, sensors):
    with pytest.raises(ValueError, match=r"no time column.*--time-column"):
        as_series(sensors, resample="10s")
    with pytest.raises(ValueError, match=r"over the limit.*--resample"):
        as_series(plant, resample="1us")
    with pytest.raises(ValueError, match="resample: '10' is not a duration"):
        as_series(plant, resample="10")
    with pytest.warns(UserWarning, match="repeat readings"):
        as_series(plant, resample="1s")


def test_to_period(plant, sensors):
    shuffled = plant.sample(frac=1, random_state=0)
    series = as_series(shuffled)
    assert to_period(series, "10s") is to_period(series, 10.2) is to_period(series, None) is series
    assert to_period(as_series(sensors), 10).values.shape == (40, 3)
    with pytest.warns(UserWarning, match="every 10s, and the model expects 30s"):
        slower = to_period(series, 30)
    np.testing.assert_array_equal(slower.values[:-1], plant[::3])
    assert list(slower.to_source(slower.times.to_numpy())) == list(shuffled.index.ceil("30s"))
    with pytest.raises(ValueError, match=r"every 10s, and the model expects 1s.*--resample 10s"):
        to_period(series, 1)


def test_options_read_further_data_alike(plant, read):
    frame = plant.assign(gear=np.repeat(["slow", "fast"], 100), wait=["900 ms"] * 150 + ["1.5 s"] * 50)
    first = read(frame.to_csv(), ignore="PT101", label_column=False, resample="20s", warns="0 for 'fast'")
    options = json.loads(json.dumps(first.options))
    later = read(frame[:41].assign(wait="1.5 s").to_csv(), **options)
    assert later.channels == first.channels
    assert (later.period, later.values[0, -2:].tolist()) == (20, [1, 1500])
    assert later.options == first.options


@pytest.mark.parametrize(
    "duration",
    [
        "10min",
        "1h30min",
        "1.5 hours",
        "250ms",
        "2 days",
        datetime.timedelta(seconds=5),
        np.timedelta64(3, "m"),
    ],
)
def test_durations_agree_with_pandas(duration):
    seconds = parse_duration(duration)
    assert seconds == pd.Timedelta(duration).total_seconds() == parse_duration(format_duration(seconds))


@pytest.mark.parametrize("duration", ["", "10", "min", "-5s", "3M", "10 parsecs", 10, None])
def test_what_is_no_duration(duration):
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration(duration)


def test_times_of_single_cells():
    assert parse_times(["01/02/2024 10:00"], date_order="mdy")[0] == pd.Timestamp("2024-01-02 10:00")
    assert parse_times(["12.5"])[0] == 12.5
