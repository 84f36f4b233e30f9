"""Long tables in the layouts of several vendors, quality codes, and fleets."""

import numpy as np
import pandas as pd
import pytest

from tada_torch import read_series


def unix(frame, per_second=1):
    return (frame["timestamp"] - pd.Timestamp(0)) // pd.Timedelta(seconds=1) * per_second


def numbered(frame):
    return frame["tag"].map({"FT101": 1, "PT101": 2, "TT101": 3})


def columns(**cells):
    return pd.DataFrame(cells)


def influx(frame):
    """Each field is a table of its own, under its own annotations."""
    head = (
        "#group,false,false,true,true,false,false,true,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string\n"
        "#default,_result,,,,,,,,\n,result,table,_start,_stop,_time,_value,_field,_measurement,host\n"
    )
    span = "2026-03-02T00:00:00Z,2026-03-03T00:00:00Z"
    return "\n".join(
        head
        + "".join(f",,{n},{span},{t:%Y-%m-%dT%H:%M:%SZ},{v},{tag},pump,a\n" for t, _, v in rows.to_numpy())
        for n, (tag, rows) in enumerate(frame.groupby("tag"))
    )


LAYOUTS = {
    "plain": lambda f: f,
    "unknown names": lambda f: f.set_axis(["wann", "was", "wieviel"], axis=1),
    "no header": lambda f: f.assign(quality=192).to_csv(index=False, header=False),
    "padded tags": lambda f: f.assign(tag=f["tag"].where(f.index % 50 > 0, f["tag"] + "\0")),
    "with a row index": lambda f: f.to_csv(),
    "units and descriptions": lambda f: f.assign(unit=f["tag"].str[0] + "u", description="of " + f["tag"]),
    "influx": influx,
    "influx 1": lambda f: columns(name="pump", time=unix(f, 10**9), sensor=f["tag"], value=f["value"]),
    "prometheus": lambda f: columns(
        __name__=f["tag"], instance="a:9100", job="node", timestamp=unix(f), value=f["value"]
    ),
    "wonderware": lambda f: columns(
        DateTime=f["timestamp"],
        TagName=f["tag"],
        Value=f["value"],
        vValue=f["value"],
        Quality=0,
        OPCQuality=192,
    ),
    "pi": lambda f: columns(
        Tag=f["tag"], Time=f["timestamp"], Value=f["value"], Questionable=False, Substituted=False
    ),
    "ip21": lambda f: columns(
        NAME=f["tag"], TS=f["timestamp"].dt.strftime("%d-%b-%y %H:%M:%S.0"), VALUE=f["value"], STATUS=0
    ),
    "wincc": lambda f: columns(
        VarName=f["tag"],
        TimeString=f["timestamp"].dt.strftime("%d.%m.%Y %H:%M:%S"),
        VarValue=f["value"],
        Validity=1,
        Time_ms=unix(f, 1000 / 86.4),
    ).to_csv(index=False, sep=";", decimal=","),
    "kepware": lambda f: columns(
        id=np.arange(len(f)),
        _NAME=f["tag"],
        _NUMERICID=0,
        _VALUE=f["value"],
        _TIMESTAMP=f["timestamp"],
        _QUALITY=192,
    ),
    "ignition": lambda f: columns(
        tagid=numbered(f),
        intvalue=np.nan,
        floatvalue=f["value"],
        stringvalue=np.nan,
        dataintegrity=192,
        t_stamp=unix(f, 1000),
    ),
    "zabbix": lambda f: columns(
        itemid=numbered(f), clock=unix(f), value=f["value"], ns=np.arange(len(f)) * 7919 % 1000
    ),
    "typed values": lambda f: columns(
        ts=unix(f, 1000),
        key=f["tag"],
        dbl_v=f["value"].where(numbered(f) > 1),
        long_v=f["value"].where(numbered(f) == 1),
    ),
    "home assistant": lambda f: columns(entity_id=f["tag"], state=f["value"], last_changed=f["timestamp"]),
    "bare ids": lambda f: columns(time=f["timestamp"], id=numbered(f), value=f["value"]),
    "unnamed numbers": lambda f: columns(time=f["timestamp"], k=numbered(f), x=f["value"]),
    "parquet": lambda f: f.astype({"tag": "category"}).to_parquet(),
}
ORDERS = {
    "by tag": lambda f: f,
    "by time": lambda f: f.sort_values("timestamp", kind="stable"),
    "newest first": lambda f: f.sort_values("timestamp", kind="stable", ascending=False),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_wide_table(layout, order, long, plant, read):
    series = read(LAYOUTS[layout](ORDERS[order](long).reset_index(drop=True)))
    assert series.channels in (list(plant), ["1", "2", "3"])
    np.testing.assert_array_equal(series.values, plant)
    assert list(series.times.tz_localize(None)) == list(plant.index)
    assert (series.period, series.named) == (10, True)


def test_dropped_readings_match_a_pandas_pivot(long, read):
    rows = long.sample(frac=0.93, random_state=0)
    series = read(rows)
    expected = rows.pivot(index="timestamp", columns="tag", values="value")[series.channels]
    np.testing.assert_array_equal(series.values, expected)
    assert list(series.times[series.source_rows]) == list(rows["timestamp"])


@pytest.mark.parametrize("names", [["timestamp", "tag", "value"], ["wann", "was", "wieviel"]])
@pytest.mark.parametrize("order", ORDERS)
def test_late_readings(names, order, long, plant, read):
    late = pd.to_timedelta(np.random.default_rng(0).integers(1, 9000, len(long)), "ms")
    jittered = ORDERS[order](long.assign(timestamp=long["timestamp"] + late))
    series = read(jittered.set_axis(names, axis=1), warns="grid of 10s")
    np.testing.assert_array_equal(series.values, plant[series.channels])


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("quality", "Good", "Bad"),
        ("Status", "Good (0x00000000)", "BadNoCommunication"),
        ("quality", 192, 0),
        ("quality", 216, 24),
        ("sq", 192, 0),
        ("state", "Good", "Bad"),
        ("StatusCode", 0, 0x80050000),
        ("quality", 100, 0),
        ("is_valid", True, False),
        ("Questionable", False, True),
    ],
)
def test_bad_readings_are_missing(name, good, bad, long, plant, read):
    marks = np.where((long.index >= 20) & (long.index < 50), bad, good)
    plant.iloc[20:50, 0] = np.nan
    for options in ({}, {"resample": "10s"}):
        np.testing.assert_array_equal(read(long.assign(**{name: marks}), **options).values, plant)


def test_unknown_quality_codes_are_a_stated_guess(long, read):
    coded = long.assign(quality=np.where(long.index < 30, 7, 3))
    assert np.isnan(read(coded, warns="commonest code.*--good-quality").values).sum() == 30
    assert not np.isnan(read(coded, good_quality=[3, 7]).values).any()


@pytest.mark.parametrize(
    ("value", "quality"),
    [
        ("{}", "{}_Quality"),
        ("{}.Value", "{}.Quality"),
        ("{}", "{} (Status)"),
        ("{}", "Quality"),
        ("{}", "Quality {}"),
    ],
)
@pytest.mark.parametrize("marks", [(192, 0), ("Good", "Bad")])
def test_quality_columns_of_a_wide_table(value, quality, marks, plant, read):
    is_bad = np.zeros(plant.shape, int)
    is_bad[20:50, 1] = 1
    parts = [
        part
        for channel, name in enumerate(plant)
        for part in (
            plant[name].rename(value.format(name)),
            pd.Series(np.take(marks, is_bad[:, channel]), plant.index, name=quality.format(name)),
        )
    ]
    np.testing.assert_array_equal(read(pd.concat(parts, axis=1).to_csv()).values, plant.mask(is_bad == 1))


def test_sensors_named_like_quality_or_keys_stay(plant, read):
    random = np.random.default_rng(0)
    frame = plant.assign(
        air_quality=random.integers(0, 5, 200),
        quality=random.random(200).round(2),
        FT101_status=random.integers(0, 2, 200),
        engine=np.arange(200) // 100,
        channel=random.integers(0, 3, 200),
        PID=random.integers(0, 99, 200),
    )
    np.testing.assert_array_equal(read(frame.assign(batch_id=np.arange(200) // 50).to_csv()).values, frame)


def test_tags_take_roles_and_options_like_columns(long, plant, read):
    flags = np.arange(200) >= 150
    extra = plant.assign(pump=np.where(flags, "Running", "Stopped"), anomaly=flags * 1)
    table = extra.reset_index().melt("timestamp", var_name="tag")
    series = read(table, ignore="PT101")
    assert series.channels == ["FT101", "TT101", "pump"]
    np.testing.assert_array_equal(series.values[:, 2], flags)
    np.testing.assert_array_equal(series.labels, flags)
    np.testing.assert_array_equal(read(table, channels=["TT101", "FT*"]).values, plant[["TT101", "FT101"]])
    with pytest.raises(ValueError, match=r"'flow', but the columns are 'FT101'"):
        read(table, channels="flow")
    np.testing.assert_array_equal(
        read(long.assign(label=(long.index == 205) * 1)).labels, np.arange(200) == 5
    )


def test_units_of_a_long_table(long, plant, read):
    is_small = long.index % 3 == 1
    table = long.assign(
        value=long["value"] * np.where(is_small, 1000, 1), unit=np.where(is_small, "mbar", "bar")
    )
    series = read(table)
    np.testing.assert_allclose(series.values, plant)
    assert series.units == dict.fromkeys(plant, "bar")


def test_labels_of_a_metric_join_its_name(long, plant, read):
    is_cpu = long["tag"] != "TT101"
    table = long.assign(tag=np.where(is_cpu, "cpu", "mem"), mode=long["tag"].where(is_cpu))
    series = read(table)
    assert series.channels == ["cpu FT101", "cpu PT101", "mem"]
    np.testing.assert_array_equal(series.values, plant)


def test_steps_are_a_time_and_no_time_is_refused(long, plant, read):
    steps = long.drop(columns="timestamp").assign(step=long.index % 200).sample(frac=1, random_state=0)
    np.testing.assert_array_equal(read(steps, channels=list(plant)).values, plant)
    with pytest.raises(ValueError, match=r"tags in 'tag'.*--time-column"):
        read(steps.rename(columns={"step": "k"}))


def test_two_readings_at_one_time(long, plant, read):
    np.testing.assert_array_equal(read(pd.concat([long, long])).values, plant)
    assert read(pd.concat([long, long[:1].assign(value=1.5)]), warns="the last is kept").values[0, 0] == 1.5
    with pytest.raises(ValueError, match=r"share their time.*--by"):
        read(pd.concat([long, long.assign(value=long["value"] + 1)]))


@pytest.mark.parametrize("key", ["machine", "pump_id", "wer"])
@pytest.mark.parametrize("values", [("A", "B"), (1, 2)])
@pytest.mark.parametrize("order", ["one after the other", "by time", "offset"])
@pytest.mark.parametrize("shape", ["wide", "long"])
def test_a_fleet_is_never_one_series(key, values, order, shape, plant, long, read):
    one = plant.reset_index() if shape == "wide" else long
    other = one.assign(timestamp=one["timestamp"] + pd.Timedelta(seconds=3 * (order == "offset")))
    fleet = pd.concat([one.assign(**{key: values[0]}), other.assign(**{key: values[1]})])
    if order == "by time":
        fleet = fleet.sort_values("timestamp", kind="stable")
    with pytest.raises(ValueError, match=f"several series.*--by {key}"):
        read(fleet)
    with pytest.raises(ValueError, match="read_many"):
        read(fleet, by=key)


def test_a_fleet_without_times_or_overlap(plant, read):
    fleet = plant.assign(unit=np.repeat([3, 4], 100))
    for text in (fleet.to_csv(), fleet.to_csv(index=False)):
        with pytest.raises(ValueError, match="--by unit"):
            read(text)


def test_machines_side_by_side(plant, read):
    fleet = pd.concat([plant.assign(machine="A"), (plant + 1).assign(machine="B")])
    series = read(fleet.to_csv(), tag_column="machine")
    assert series.channels[2:4] == ["A TT101", "B FT101"]
    np.testing.assert_array_equal(series.values, np.hstack([plant, plant + 1]))


def test_a_status_beside_coarse_times_is_no_key(plant, read):
    random = np.random.default_rng(0)
    frame = plant.assign(mode=random.choice(["AUTO", "MAN"], 200), gear=random.integers(1, 6, 200))
    series = read(frame.set_axis(plant.index.floor("min")).to_csv(), warns="repeated timestamps")
    assert series.values.shape == (200, 5)
    assert series.period == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("tags", [("Pump A", "Pump B"), ("flow (m³/h)", "inlet pressure (bar)")])
def test_spaces_in_tags_are_no_delimiter(tmp_path, tags):
    lines = (f"2025-03-03 00:00:{second:02},{tag},{second}.5,Good\n" for second in range(40) for tag in tags)
    (tmp_path / "long.csv").write_text("time,tag,value,quality\n" + "".join(lines), "utf-8")
    assert read_series(tmp_path / "long.csv").channels == list(tags)
