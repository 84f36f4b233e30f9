"""Inputs that look like something else: each is read rightly, or the doubt is named."""

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import LineParser, RecordReader, as_series


def logger_segment(values, timed):
    """As LabVIEW writes one: each channel's settings stand in its own column, above the names."""
    settings = ["Channels\t2\t", "Samples\t20\t20", "Date\t2025/06/02\t2025/06/02", "Y_Unit_Label\tV\tA"]
    settings += ["X0\t0.0E+0\t0.0E+0", "Delta_X\t0.5\t0.5", "***End_of_Header***\t\t"]
    rows = [f"{row / 2 if timed else ''}\t{a}\t{b}" for row, (a, b) in values.iterrows()]
    return "".join(f"{line}\n" for line in [*settings, "X_Value\tpressure\tflow", *rows])


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("n_segments", [1, 2])
def test_settings_above_the_names_are_no_readings(timed, n_segments, sensors, read):
    values = sensors[["pressure", "flow"]]
    segments = [values] if n_segments == 1 else [values[:20], values[20:]]
    text = "LabVIEW Measurement\t\n" + "".join(logger_segment(part, timed) for part in segments)
    series = read(text, warns=None if timed else "no values in 'X_Value'")
    assert series.channels[-2:] == ["pressure", "flow"]
    np.testing.assert_array_equal(series.values[:, -2:], values)
    assert series.period == (0.5 if timed else None)


def test_joined_files_repeat_their_units_too(sensors, read):
    top = "pressure,flow,Température\nbar,l/s,°C\n"
    halves = [top + half.to_csv(index=False, header=False) for half in (sensors[:20], sensors[20:])]
    np.testing.assert_array_equal(read("".join(halves)).values, sensors)


@pytest.mark.parametrize("header", [True, False])
def test_a_remark_in_the_first_row_leaves_it_data(header, sensors, read):
    text = sensors.assign(note=["start", *[""] * 39]).to_csv(index=False, header=header)
    np.testing.assert_array_equal(read(text, channels=[0, 1, 2]).values, sensors)


def test_numbered_columns_out_of_order(sensors, read, recwarn):
    numbered = pd.DataFrame(sensors.to_numpy())
    as_series(numbered)
    as_series(numbered[[2, 0, 1]], channels=["0", "1", "2"])
    assert not recwarn
    with pytest.warns(UserWarning, match="numbered out of order"):
        assert as_series(numbered[[2, 0, 1]]).channels == ["2", "0", "1"]
    read(numbered[[2, 0, 1]], header=True, warns="numbered out of order")


def test_a_stream_takes_numbered_cells_by_their_numbers():
    records = RecordReader(["ch0", "ch1", "ch2"], False, {})
    assert records.read_record({2: 30, 0: 10, 1: 20}).values.tolist() == [10, 20, 30]


@pytest.mark.parametrize("blank", ["", "NULL"])
@pytest.mark.parametrize("n_other_flags", [0, 5, 60, 200])
def test_a_rare_flag_is_bad_whatever_other_columns_hold(blank, n_other_flags, plant, read):
    rows = np.arange(200)
    flags = {
        "FT101_qc": np.where(rows < 20, "4", blank),
        "PT101_qc": np.where(rows < n_other_flags, "9", blank),
    }
    text = plant.assign(**flags).to_csv()
    np.testing.assert_array_equal(np.isnan(read(text, warns="mostly blank").values[:, 0]), rows < 20)
    assert not np.isnan(read(text, good_quality=[4, 9]).values).any()


def test_a_rare_flag_in_a_long_table_or_a_stream(long, read):
    flagged = long.assign(quality=np.where(long.index < 20, "4", "NULL"))
    assert np.isnan(read(flagged, warns="mostly blank").values).sum() == 20
    records = RecordReader(["flow"], True, {"good_quality": ["4"]})
    marks = ("4", "4.0", "NULL", None, "9")
    values = [records.read_record({"flow": 1, "flow_qc": mark}).values[0] for mark in marks]
    np.testing.assert_array_equal(values, [1, 1, 1, 1, np.nan])


def test_the_code_beside_each_reading_of_a_slow_channel_is_no_flag(plant, read):
    slow = plant["TT101"].where(np.arange(200) % 10 == 0)
    series = read(plant.assign(TT101=slow, TT101_qc=slow * 0 + 3).to_csv(), resample=False)
    np.testing.assert_array_equal(series.values[:, 2], slow)


@pytest.mark.parametrize(
    ("name", "step"), [("time", 1 / 144), ("Zeit", 0.25), ("t", 1 / 24), ("timestamp", 1)]
)
def test_numbers_that_may_be_days_or_seconds(name, step, sensors, read):
    numbers = 45_362 + step * np.arange(40)
    assert read(sensors.assign(**{name: numbers}), warns="day numbers.*'date'").period == pytest.approx(step)
    assert read(sensors.assign(date=numbers)).period == pytest.approx(86_400 * step)
    for stated in ("time_s", "timestamp (s)", "elapsed"):
        assert read(sensors.assign(**{stated: numbers})).period == pytest.approx(step)


@pytest.mark.parametrize(
    "line",
    [
        "pump,site=north flow={0}.5,heat=7{0} 177240960{0}000000000",
        "pump flow={0}.5 177240960{0}",
        'pump\\ 1,site=north\\ yard starts={0}i,state="on, again",ok=true',
    ],
)
@pytest.mark.parametrize("top", ["", "\ufeff# DDL\nCREATE DATABASE plant\n# DML\n"])
def test_line_protocol_is_refused_by_name(line, top, read):
    with pytest.raises(ValueError, match=r"InfluxDB line protocol.*CSV"):
        read(top + "\n".join(map(line.format, range(9))))
    with pytest.raises(ValueError, match=r"InfluxDB line protocol.*CSV"):
        LineParser(RecordReader(["flow"], True, {})).parse(line.format(1))


def test_a_title_like_line_protocol_is_only_a_title(clean, read, assert_clean):
    assert_clean(read("logger rate=100\n" + clean.to_csv(index=False)))


def test_a_title_that_is_also_a_tag_costs_no_reading(read):
    def part(tag):
        rows = (f"{tag},2026-01-01 00:{minute:02}:00,{minute % 7}.5\n" for minute in range(60))
        return f"{tag},,\ntag,time,value\n{''.join(rows)}"

    series = read(part("a") + part("b"))
    assert (series.channels, series.values.shape) == (["a", "b"], (60, 2))


@pytest.mark.parametrize("name", ["Date US", "date_s"])
def test_day_numbers_under_a_date_stay_dates_whatever_word_follows(name, read):
    assert (
        read(f"{name},a\n" + "".join(f"{46_000 + row / 144},{row % 7}\n" for row in range(50))).period == 600
    )
