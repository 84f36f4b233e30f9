"""pandas, Polars and Arrow tables get what files get."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tada_torch.io.series import _frames, as_series, is_frame

pytestmark = pytest.mark.filterwarnings("ignore:frame")


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


KINDS = {
    "pandas": lambda frame: frame,
    "time index": lambda frame: frame.set_index("timestamp"),
    "nameless time index": lambda frame: frame.set_index("timestamp").rename_axis(None),
    "period index": lambda frame: frame.set_index("timestamp").to_period("min"),
    "index of text": lambda frame: frame.astype({"timestamp": str}).set_index("timestamp"),
    "objects": lambda frame: frame.astype(object),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda frame: frame.astype({"label": "category"}),
    "arrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
    "polars": polars,
    "lazy polars": lambda frame: polars(frame).lazy(),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "rows", [np.arange(40), np.arange(40)[::-1], np.random.default_rng(0).permutation(40)]
)
def test_every_kind_in_every_order(kind, rows, clean, sensors, assert_clean):
    frame = KINDS[kind](clean.iloc[rows])
    assert is_frame(frame)
    series = as_series(frame)
    assert_clean(series)
    assert series.period == 600
    np.testing.assert_array_equal(series.to_source(series.values), sensors.iloc[rows])


def test_other_things_are_no_frames(sensors):
    for other in (sensors["flow"], sensors.to_numpy(), "a.csv", pa.chunked_array([[1]])):
        assert not is_frame(other)
        with pytest.raises(TypeError, match="pandas, Polars or Arrow"):
            as_series(other)
    with pytest.raises(TypeError, match="unknown option 'resampel'"):
        as_series(sensors, resampel="1s")
    with pytest.raises(ValueError, match="no rows"):
        as_series(sensors[:0])
    with pytest.raises(ValueError, match="'z' holds complex"):
        as_series(sensors.assign(z=1j))


@pytest.mark.parametrize("name", ["anomaly", "time", "index", "machine_id", "flow_quality"])
def test_keep_makes_any_column_a_channel(name, sensors):
    frame = sensors.assign(**{name: np.arange(40) if name in ("time", "index") else np.ones(40)})
    assert as_series(frame).channels == list(sensors)
    np.testing.assert_array_equal(as_series(frame, keep=[name, "absent"]).values, frame)


@pytest.mark.parametrize("index", ["rows", "odd rows", "times"])
@pytest.mark.parametrize("names", [["a [bar]", "b", "c"], [0, 1, 2], [5, 6, 7]])
def test_the_short_way_agrees_with_the_long_one(index, names, plant, monkeypatch):
    plant.iloc[3, 0], plant.iloc[4, 1] = np.inf, np.nan
    rows = {"rows": pd.RangeIndex(200), "odd rows": pd.RangeIndex(1, 400, 2), "times": plant.index}[index]
    frame = plant.set_axis(names, axis=1).set_axis(rows)
    short = as_series(frame)
    monkeypatch.setattr(_frames, "record_plain_frame", lambda *_: None)
    general = as_series(frame)
    np.testing.assert_array_equal(short.values, general.values)
    for field in ("channels", "named", "period", "units", "notes"):
        assert getattr(short, field) == getattr(general, field)
    assert short.times is general.times is None or short.times.equals(general.times)
    assert short.named == (names[0] != 0)
    assert frame.iloc[3, 0] == np.inf


def test_row_labels_are_no_clock(sensors):
    picked = sensors.iloc[[0, 1, 2, 39, 20]]
    series = as_series(picked)
    assert (list(series.times), series.period, series.pieces) == ([0, 1, 2, 39, 20], None, [(0, 5)])


def test_a_timedelta_index_and_two_level_columns(sensors):
    frame = sensors.set_axis(pd.to_timedelta(np.arange(40) * 250, "ms"))
    frame.columns = pd.MultiIndex.from_tuples([("pump", "in"), ("pump", "out"), ("hall", "")])
    series = as_series(frame)
    assert (series.period, series.channels) == (0.25, ["pump in", "pump out", "hall"])


@pytest.mark.parametrize("names", [["machine", "timestamp"], [None, None]])
def test_an_index_of_machines_is_never_one_series(names, plant):
    fleet = pd.concat({"A": plant, "B": plant + 1}).rename_axis(names)
    for frame in (fleet, fleet.swaplevel()):
        with pytest.raises(ValueError, match=r"machines 'A', 'B'.*read_many"):
            as_series(frame)
    np.testing.assert_array_equal(as_series(fleet.loc[["A"]]).values, plant)


def test_long_frames(long, plant):
    for frame in (
        long,
        long.set_index("timestamp"),
        long.set_index(["tag", "timestamp"]),
        plant.stack().to_frame(),
    ):
        np.testing.assert_array_equal(as_series(frame).values, plant)


def test_a_row_that_went_nowhere_gets_the_fill(long):
    long.loc[5, "timestamp"] = pd.NaT
    series = as_series(long)
    assert np.flatnonzero(np.isnan(series.to_source(np.ones(200)))).tolist() == [5]
    assert series.to_source(np.ones(200, bool), fill=False).sum() == 599


def test_a_pickle_without_the_later_fields(clean):
    series = as_series(clean[::-1])
    for name in list(vars(series))[7:]:
        del vars(series)[name]
    old = pickle.loads(pickle.dumps(series))
    assert (old.pieces, old.units, old.period, old.source_rows[0]) == ([(0, 40)], {}, None, 39)
