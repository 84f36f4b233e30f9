"""Many files and many machines."""

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import as_series, find_files, read_many

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def save(tmp_path):
    def write(files):
        for name, frame in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            frame.to_csv(tmp_path / name, index=frame.index.name is not None)
        return tmp_path

    return write


def assert_machines(found, expected):
    assert list(found) == [series.name for series in found.values()] == list(expected)
    for name, frame in expected.items():
        np.testing.assert_array_equal(found[name].values, frame)


def test_find_files(save, plant):
    folder = save(
        dict.fromkeys(["d10.csv", "d2.csv", "sub/a[1].csv", ".hidden.csv", "notes.md", "README.txt"], plant)
    )
    assert [file.name for file in find_files(folder)] == ["d2.csv", "d10.csv", "a[1].csv"]
    assert len(find_files([folder / "d*.csv", folder / "d2.csv", folder / "sub/a[1].csv"])) == 3
    with pytest.raises(FileNotFoundError, match="no series files"):
        find_files(folder / "*.parquet")


def test_files_that_follow_on_are_one_series(save, plant):
    folder = save({"c.csv": plant[:71], "b.csv": plant[70:140][::-1], "a.csv": plant[140:].iloc[:, ::-1]})
    assert_machines(read_many(folder), {"c.csv to a.csv": plant})


def test_dated_files_are_joined_across_gaps_and_never_across_machines(save, plant):
    later = plant.shift(1, "D")
    folder = save(
        {"A_2026-03-02.csv": plant, "A_2026-03-03.csv": later, "B_2026-03-04.csv": plant.shift(2, "D")}
    )
    with pytest.warns(UserWarning, match="long gap"):
        first, second = read_many(folder).values()
    assert (first.pieces, second.name) == ([(0, 200), (200, 400)], "B_2026-03-04.csv")


def test_machines_that_run_together_stay_apart(save, plant):
    other = plant + 1
    files = {
        "m1_day1.csv": plant[:99],
        "m1_day2.csv": plant[99:],
        "m2_day1.csv": other[:99],
        "m2_day2.csv": other[99:],
    }
    expected = {"m1_day1.csv to m1_day2.csv": plant, "m2_day1.csv to m2_day2.csv": other}
    assert_machines(read_many(save(files)), expected)


def test_what_is_not_joined(save, plant, sensors):
    files = {
        "a.csv": plant[:99],
        "b.csv": plant[99:][::2],
        "c.csv": plant.shift(9, "D"),
        "d.csv": sensors,
        "e.csv": sensors,
    }
    assert_machines(read_many(save(files)), files)


def test_readings_are_held_across_files(save, long):
    sparse = long[(long["tag"] != "PT101") | (long.index % 30 == 20)]
    is_early = sparse["timestamp"] < "2026-03-02 00:17"
    with pytest.warns(UserWarning, match="held until"):
        (series,) = read_many(save({"1.csv": sparse[is_early], "2.csv": sparse[~is_early]})).values()
        np.testing.assert_array_equal(series.values, as_series(sparse).values)
    assert not np.isnan(series.values).any()


def test_a_bad_file_is_named_and_the_rest_are_read(save, plant):
    folder = save({"good.csv": plant})
    (folder / "bad.csv").write_text("Dear reader")
    with pytest.warns(UserWarning, match=r"skipped (bad|absent)\.csv"):
        found = read_many([folder, folder / "absent.csv"])
    assert_machines(found, {"good.csv": plant})
    assert list(found.failures) == ["bad.csv", "absent.csv"]
    with pytest.raises(ValueError, match=r"bad\.csv: it has no rows"):
        read_many(folder / "bad.csv")


@pytest.mark.parametrize("way", ["by", "index", "groupby", "dict", "file", "parquet index", "polars groupby"])
def test_ways_to_give_machines(way, plant, save):
    machines = {"A": plant, "B": plant * 2}
    fleet = pd.concat(machines, names=["machine"]).sort_index(level=1)
    flat = fleet.reset_index()
    folder = save({"fleet.csv": flat})
    fleet.to_parquet(folder / "fleet.parquet")
    found = {
        "by": lambda: read_many(flat, by="machine"),
        "index": lambda: read_many(fleet),
        "groupby": lambda: read_many(flat.groupby("machine")),
        "dict": lambda: read_many({"A": plant, "B": plant.to_numpy() * 2}),
        "file": lambda: read_many(folder / "fleet.csv", by="machine"),
        "parquet index": lambda: read_many(folder / "fleet.parquet"),
        "polars groupby": lambda: read_many(
            pytest.importorskip("polars").from_pandas(flat).group_by("machine", maintain_order=True)
        ),
    }[way]()
    assert_machines(found, machines)
    for series in found.values() if way not in ("dict", "polars groupby") else ():
        np.testing.assert_array_equal(fleet.iloc[series.source_positions], series.to_source(series.values))


def test_a_long_fleet_in_daily_files(save, long, plant):
    fleet = pd.concat([long.assign(host=7), long.assign(host=8, value=long["value"] * 2)])
    is_early = fleet["timestamp"] < "2026-03-02 00:17"
    found = read_many(save({"1.csv": fleet[is_early], "2.csv": fleet[~is_early]}), by="host")
    assert_machines(found, {"7": plant, "8": plant * 2})


def test_a_bad_machine_does_not_lose_the_others(plant):
    fleet = pd.concat({"A": plant, "B": plant * np.nan}, names=["machine"])
    with pytest.warns(UserWarning, match="skipped B in frame: all its values are missing"):
        assert_machines(read_many(fleet), {"A": plant})


def test_later_files_get_the_units_of_the_first(save, plant):
    folder = save({"1.csv": plant[:99].assign(mem="512 MiB"), "2.csv": plant[99:].assign(mem="2 GiB")})
    (series,) = read_many(folder).values()
    assert (series.values[[0, -1], -1].tolist(), series.units) == ([512, 2048], {"mem": "MiB"})


def days(plant, column, cells):
    """Four files that follow on, where `cells` gives the column for each day."""
    whole = plant.assign(**{column: np.concatenate(cells)})[[column, *plant]]
    return {f"2026030{day + 1}.csv": whole[50 * day : 50 * day + 50] for day in range(4)}


STEADY, HALTING = np.arange(50), np.arange(50).clip(max=30)


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("run [s]", [10 * STEADY, 500 + 10 * HALTING, 800 + 10 * STEADY, np.full(50, 1290)]),
        ("sample", [STEADY, STEADY, STEADY**2 % 7, STEADY]),
        ("fault", [STEADY % 2, STEADY % 3, STEADY * 0, STEADY % 2]),
    ],
)
@pytest.mark.parametrize("by", [(), "machine"])
def test_a_channel_of_one_day_is_a_channel_of_all(column, cells, by, save, plant):
    files = days(plant, column, cells)
    folder = save({name: day.assign(machine="A") if by else day for name, day in files.items()})
    (series,) = read_many(folder, by=by).values()
    assert series.channels == [column, *plant] and series.labels is None
    np.testing.assert_array_equal(series.values, pd.concat(files.values()))


def test_days_of_words_join_too(save, plant):
    words, blank = np.array([f"see log {row}" for row in range(50)]), np.full(50, "")
    with pytest.warns(UserWarning, match="'note'"):
        (series,) = read_many(save(days(plant, "note", [blank, words, blank, blank]))).values()
    np.testing.assert_array_equal(series.values, plant)
    level = (STEADY % 7).astype(str)
    with pytest.warns(UserWarning, match="'level'"):
        (series,) = read_many(save(days(plant, "level", [words, level, level, level]))).values()
    assert series.channels == ["level", *plant]
    np.testing.assert_array_equal(series.values[:, 0], [np.nan] * 50 + [*STEADY % 7] * 3)
