"""Which columns are time, index, labels and channels."""

import argparse
import inspect

import numpy as np
import pandas as pd
import pytest

from tada_torch.cli._reader_options import add_reader_options, reader_options
from tada_torch.io.series import read_series

NOISE = np.random.default_rng(1).normal(5, 1, 40).round(2)
COUNTER = np.random.default_rng(1).integers(1, 50, 40).cumsum()
ROWS = np.arange(40)
FLAGS = (ROWS >= 30) * 1


def with_first(frame, name, values):
    return pd.concat([pd.Series(values, name=name), frame], axis=1)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *[
            (name, NOISE)
            for name in ("t", "T", "y", "response_time", "label_speed", "index", "NO", "target", "")
        ],
        ("bytes_sent", COUNTER),
        ("bytes_sent", 1_700_000_000 + COUNTER),
        ("n", np.random.default_rng(1).integers(0, 9, 40)),
        ("label_printer_on", FLAGS),
        ("valve", FLAGS),
        ("t", np.full(40, 21.5)),
    ],
)
def test_sensors_stay_channels(name, values, sensors, read):
    frame = with_first(sensors, name, values)
    series = read(frame)
    np.testing.assert_array_equal(series.values, frame)
    assert series.times is series.labels is None


@pytest.mark.parametrize(
    ("name", "values", "option"),
    [
        ("time", NOISE, "time"),
        ("T", 20 + COUNTER / 100, "time"),
        ("cpu_time", COUNTER, "time"),
        ("Messpunkt", ROWS, "time"),
        ("time_since_start", ROWS, "time"),
        ("anomaly", NOISE, "label"),
        ("my_label", FLAGS, "label"),
    ],
)
def test_doubtful_columns_stay_channels_aloud(name, values, option, sensors, read):
    frame = with_first(sensors, name, values)
    np.testing.assert_array_equal(read(frame, warns=f"--{option}-column {name}").values, frame)
    np.testing.assert_array_equal(read(frame, **{f"{option}_column": False}).values, frame)


@pytest.mark.parametrize(
    "name", ["t", "T", "Time (s)", "TIME", "elapsed_ms", "seconds", "timestamp_(min)", ""]
)
def test_elapsed_time(name, sensors, read):
    series = read(with_first(sensors, name, ROWS / 4))
    np.testing.assert_array_equal(series.times, ROWS / 4)
    np.testing.assert_array_equal(series.values, sensors)


@pytest.mark.parametrize("name", ["", "Unnamed: 0", "index", "ID", "#", "Sample No."])
@pytest.mark.parametrize("values", [ROWS, COUNTER])
def test_index_columns(name, values, clean, read, assert_clean):
    series = read(with_first(clean, name, values))
    assert_clean(series)
    assert "(row index)" in series.summary


def test_row_names_without_a_header_cell(clean, read, assert_clean):
    assert_clean(read(clean.to_csv(index_label=False)))


def test_an_array_saved_by_pandas(sensors, read):
    np.testing.assert_array_equal(read(pd.DataFrame(sensors.to_numpy()).to_csv()).values, sensors)


def test_a_second_clock_is_not_a_channel(clean, read, assert_clean):
    assert_clean(read(clean.assign(elapsed=ROWS * 600, installed="2020-01-01")))


def test_headerless_time_index_and_labels(clean, sensors, read):
    def bare(frame):
        return frame.to_csv(header=False, index=False)

    dated = read(bare(clean), warns="--label-column ch4")
    assert list(dated.times) == list(clean["timestamp"])
    np.testing.assert_array_equal(read(bare(clean), label_column=-1).values, sensors)
    np.testing.assert_array_equal(read(bare(with_first(sensors, "", ROWS))).values, sensors)
    timed = bare(with_first(sensors, "", ROWS / 10))
    np.testing.assert_array_equal(read(timed, warns="taken as time").values, sensors)
    assert read(timed, time_column=False).values.shape == (40, 4)
    assert read(bare(with_first(sensors, "", COUNTER)), warns="may be a time").values.shape == (40, 4)


@pytest.mark.parametrize("name", ["Label", "ANOMALY", "is_anomaly", "Normal/Attack", "y", "class", "target"])
@pytest.mark.parametrize("words", [(0, 1), (0.0, 1.0), (False, True), ("Normal", "Attack"), ("good", "bad")])
def test_labels(name, words, sensors, read):
    series = read(sensors.assign(**{name: [words[flag] for flag in FLAGS]}))
    np.testing.assert_array_equal(series.labels, FLAGS)
    np.testing.assert_array_equal(series.values, sensors)


def test_fault_numbers_are_anomalous(sensors, read):
    np.testing.assert_array_equal(read(sensors.assign(label=FLAGS * (ROWS % 3 + 1))).labels, FLAGS)


def test_only_anomalies_are_marked(sensors, read):
    series = read(sensors.assign(label=np.where(FLAGS, "1", "")), warns="30 rows without a label")
    np.testing.assert_array_equal(series.labels, FLAGS)


@pytest.mark.parametrize(("normal", "anomalous"), [(1, -1), ("A", "B")])
def test_labels_without_an_evident_normal(normal, anomalous, sensors, read):
    frame = sensors.assign(label=np.where(FLAGS, anomalous, normal))
    with pytest.raises(ValueError, match="--normal-label"):
        read(frame)
    np.testing.assert_array_equal(read(frame, normal_label=normal).labels, FLAGS)


def test_changepoint_is_neither_label_nor_channel(clean, read, assert_clean):
    assert_clean(read(with_first(clean, "changepoint", (ROWS == 30) * 1.0)))


def test_y_beside_x_is_an_axis(sensors, read):
    assert read(sensors.assign(x=NOISE, y=0)).channels[-2:] == ["x", "y"]


def test_choosing_columns(clean, sensors, read):
    series = read(clean, channels=["temp*", 1])
    np.testing.assert_array_equal(series.values, sensors[["Température", "pressure"]])
    assert series.labels is not None
    assert read(clean, ignore="FLOW,pressure").channels == ["Température"]
    assert read(clean, channels="*").channels == list(sensors)
    assert read(clean, channels=["flow", "label"]).labels is None


@pytest.mark.parametrize("option", ["time_column", "label_column", "channels", "ignore"])
def test_an_unknown_column_is_named(option, clean, read):
    with pytest.raises(ValueError, match=r"'flwo', but the columns are .*'flow'"):
        read(clean, **{option: "flwo"})


def test_absent_ok(sensors, read):
    assert read(sensors, label_column="state", ignore="note", absent_ok=True).labels is None


def test_summary(clean, read):
    assert read(clean.to_csv()).summary == (
        "series.csv: 40 rows, 3 channels ('pressure', 'flow', 'Température'); time 'timestamp'; "
        "labels 'label' (10 anomalous); left out 'column 0' (row index)"
    )


def parse(*arguments):
    parser = argparse.ArgumentParser()
    add_reader_options(parser)
    return reader_options(parser.parse_args(arguments))


def test_flags_reach_the_reader(clean, read):
    assert parse() == {}
    options = parse(
        "--no-label-column", "--ignore", "flow", "--ignore", "1", "--delimiter", "tab", "--no-sort"
    )
    assert read(clean.to_csv(sep="\t", index=False), **options).channels == ["Température", "label"]


def test_every_option_has_a_flag():
    parser = argparse.ArgumentParser()
    add_reader_options(parser)
    options = set(inspect.signature(read_series).parameters) - {"path", "absent_ok", "states", "units"}
    assert {name.removeprefix("reader_") for name in vars(parser.parse_args([]))} == options
    assert all(f"--{option.replace('_', '-')}" in parser.format_help() for option in options)


@pytest.mark.parametrize(
    "options",
    [{"delimiter": "::"}, {"decimal": ";"}, {"encoding": "klingon"}, {"skip_rows": -1}, {"header": 0}],
)
def test_bad_options(options, clean, read):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(clean, **options)
