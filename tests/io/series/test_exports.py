"""Headers, words, units and file formats of plants and monitoring systems."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io

FLAGS = (np.arange(200) % 50 >= 30) * 1


def under(header, plant):
    return header + plant.to_csv(header=False)


@pytest.mark.parametrize("index_name", ["timestamp", None])
@pytest.mark.parametrize("level_names", [["unit", "signal"], None])
@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx"])
def test_two_level_columns(index_name, level_names, form, plant, read):
    levels = [("pump", "flow"), ("pump", "pressure"), ("motor", "heat")]
    frame = plant.set_axis(pd.MultiIndex.from_tuples(levels, names=level_names), axis=1).rename_axis(
        index_name
    )
    buffer = io.BytesIO()
    {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}[form](buffer)
    series = read(buffer.getvalue())
    assert series.channels == [" ".join(level) for level in levels]
    np.testing.assert_array_equal(series.values, plant)
    assert list(series.times) == list(plant.index)


@pytest.mark.parametrize(
    ("header", "channels"),
    [
        (",A,A,B\ntime,flow,heat,flow\n", ["A flow", "A heat", "B flow"]),
        ("time,A,,B\n,flow,heat,flow\n", ["A flow", "A heat", "B flow"]),
        ("time,A,A,B\n,flow,heat,flow\n", ["A flow", "A heat", "B flow"]),
        ("Tag,F1,P1,T1\nDescription,Feed,Outlet,Bearing\nTimestamp,Value,Value,Value\n", ["F1", "P1", "T1"]),
    ],
)
def test_names_that_need_two_rows(header, channels, plant, read):
    series = read(under(header, plant))
    assert series.channels == channels
    np.testing.assert_array_equal(series.values, plant)


@pytest.mark.parametrize(
    "rows",
    [
        "Description,Feed flow,Outlet,Bearing\nUnits,m3/h,bar,°C\nMin,0,0,0\nMax,100,10,150\n",
        "EU Low,0.5,0,-10\nEU High,99.5,10,150\nEngUnits,m3/h,bar,°C\nComment,Feed flow,Outlet,Bearing\n",
        ",[m3/h],[bar],[°C]\nObergrenze,100,10,150\n",
    ],
)
@pytest.mark.parametrize("first", ["timestamp", "Tag"])
def test_rows_that_describe_columns(rows, first, plant, read):
    series = read(under(f"{first},FT101,PT101,TT101\n{rows}", plant))
    np.testing.assert_array_equal(series.values, plant)
    assert series.units == {"FT101": "m3/h", "PT101": "bar", "TT101": "°C"}


@pytest.mark.parametrize("tail", [" +0000 UTC", ".25 +0100 CET m=+12.5", ".250000123 -0330 -0330 m=-0.1"])
def test_go_times(tail, plant, read):
    series = read(plant.set_axis(plant.index.astype(str) + tail).to_csv())
    assert series.times[0] == pd.Timestamp("2026-03-02 00:00:00" + " ".join(tail.split(" ")[:2]))
    np.testing.assert_array_equal(series.values, plant)


def test_a_second_clock_is_left_out_and_a_meter_is_not(plant, read):
    seconds = np.arange(200) * 10
    frame = plant.assign(total=(plant["FT101"] * 10).cumsum().round(1))
    clocks = {
        "serial": 46083 + seconds / 86400,
        "plc": 1772409600000 + seconds * 1000,
        "runtime": (seconds / 3600).round(3),
    }
    np.testing.assert_array_equal(read(frame.assign(**clocks).to_csv()).values, frame)
    assert read(frame.assign(**clocks).to_csv(), keep="plc").channels[-1] == "plc"


@pytest.mark.parametrize(
    "name", ["Alarm Ground Truth", "Anomaly Label (0/1)", "isAnomalyEvent", "Fault label expert"]
)
def test_wordy_labels(name, plant, read):
    series = read(
        plant.assign(**{name: FLAGS}, temperature_anomaly=plant["TT101"] - 70, alarm=FLAGS).to_csv()
    )
    np.testing.assert_array_equal(series.labels, FLAGS)
    assert series.channels == [*plant, "temperature_anomaly", "alarm"]


@pytest.mark.parametrize(
    "pair", ["Stopped Running", "MAN AUTO", "Offline Online", "Aus Ein", "Shut Open", "Off Run"]
)
def test_two_state_words(pair, plant, read):
    words = np.take(pair.split(), FLAGS)
    np.testing.assert_array_equal(read(plant.assign(pump=words).to_csv()).values[:, -1], FLAGS)
    assert (read(plant.assign(pump=words[-1]).to_csv()).values[:, -1] == 1).all()


def test_other_words(plant, read):
    words = np.take(["Stopped", "Running"], FLAGS).astype(object)
    words[3:5] = "Tripped", "Bad"
    values = read(plant.assign(pump=words).to_csv(), warns="1 cell of text.*Tripped").values
    assert np.flatnonzero(np.isnan(values[:, -1])).tolist() == [3, 4]
    for column in (np.take(["NORMAL", "BROKEN"], FLAGS), np.resize(["low", "medium", "high"], 200)):
        assert read(
            plant.assign(health=column[np.arange(200) // 2]).to_csv(), warns="left out"
        ).channels == list(plant)


@pytest.mark.parametrize(
    ("small", "large", "factor"),
    [
        ("ms", "s", 1000),
        ("MiB", "GiB", 1024),
        ("kB/s", "MB/s", 1000),
        ("s", "min", 60),
        ("W", "kW", 1000),
        ("req/s", "K req/s", 1000),
        ("m³/h", "m³/h", 1),
    ],
)
def test_unit_prefixes(small, large, factor, plant, read):
    series = read(plant.assign(load=np.take([f"12 {small}", f"1.5 {large}"], FLAGS)).to_csv())
    np.testing.assert_allclose(series.values[:, -1], np.take([12, 1.5 * factor], FLAGS))
    assert series.units == {"load": small}


def test_unrelated_units_are_not_mixed(plant, read):
    cells = np.where(np.arange(200) == 9, "14 psi", "1.5 bar")
    assert np.isnan(read(plant.assign(p=cells).to_csv(), warns="'14 psi'").values[9, -1])


@pytest.mark.parametrize("blank", [0, 2])
def test_a_blank_outer_column_without_a_header(blank, sensors, read):
    sensors.iloc[:, blank] = np.nan
    text = sensors.to_csv(index=False, header=False)
    assert read(text, warns=f"--keep ch{blank}").values.shape == (40, 2)
    np.testing.assert_array_equal(read(text, keep=f"ch{blank}", warns="no values").values, sensors)


def test_names_cannot_steer_a_terminal(sensors, read):
    series = read(
        sensors.set_axis(["\x1b[31mred", "b\x1b]0;title\x07", "c\x08\u202e"], axis=1), name="\x1b[2Ja.csv"
    )
    assert (series.channels, series.name) == (["red", "b", "c"], "a.csv")


def mat(variables):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, do_compression=True)
    return buffer.getvalue()


def test_matlab(plant, read):
    matrix, vectors = plant.to_numpy(), {name: plant[name].to_numpy() for name in plant}
    np.testing.assert_array_equal(read(mat({"data": matrix, "rate": 10, "by": "me"})).values, plant)
    np.testing.assert_array_equal(read(mat({"data": matrix.T}), transpose=True).values, plant)
    series = read(mat({"run": {"time": np.arange(200) / 4, **vectors}}))
    assert (series.channels, series.period) == (list(plant), 0.25)
    np.testing.assert_array_equal(read(mat({"X": matrix, "y": FLAGS})).labels, FLAGS)
    two = mat({"a": matrix, "b": matrix + 1})
    np.testing.assert_array_equal(read(two, member="b").values, plant + 1)
    for data, options, message in [
        (two, {}, "--member"),
        (two[:900], {}, "cut short"),
        (mat({"a": np.zeros((50_000, 3))}), {"max_unpacked_mb": 1}, "--max-unpacked-mb"),
        (b"MATLAB 7.3 MAT-file".ljust(200), {}, "-v7"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(data, **options)


@pytest.mark.parametrize(
    ("index", "period"),
    [
        (pd.RangeIndex(1000, 3000, 10, name="time"), 10),
        (pd.to_timedelta(np.arange(200) * 5, "s"), 5),
        (pd.period_range("2020-01-01", periods=200, freq="D"), 86_400),
    ],
)
def test_a_parquet_index_is_the_time(index, period, plant, read):
    series = read(plant.set_axis(index).to_parquet())
    assert (series.period, series.channels) == (period, list(plant))


def test_repeated_text_in_parquet_counts_at_full_size(read):
    note = pa.DictionaryArray.from_arrays(np.zeros(5000, "i4"), ["x" * 1000])
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"a": np.ones(5000), "note": note}), buffer, store_schema=False)
    with pytest.raises(ValueError, match="--max-unpacked-mb"):
        read(buffer.getvalue(), max_unpacked_mb=1)


def test_a_spreadsheet_clock_runs_past_midnight(sensors, read):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["time", *sensors])
    for row, values in enumerate(sensors.to_numpy().tolist()):
        book.active.append([0.75 + row / 24, *values])
        book.active.cell(row + 2, 1).number_format = "hh:mm:ss"
    book.save(buffer)
    np.testing.assert_allclose(read(buffer.getvalue()).times, 3600 * (18 + np.arange(40)))
