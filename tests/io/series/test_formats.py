"""Archives, binary formats, limits and the public data sets."""

import contextlib
import gzip
import io
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import read_series
from tada_torch.io.series._containers import formats, unpack


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def workbook(sheets, **settings):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for title, frame in sheets.items():
            frame.to_excel(writer, sheet_name=title, index=False, **settings)
    return buffer.getvalue()


def edf(signals, names, rate):
    """One-second records of 16-bit signals whose physical and digital ranges are equal."""

    def fields(width, *values):
        return "".join(str(value).ljust(width) for value in values)

    n = len(names)
    header = fields(8, 0) + fields(80, "X", "X") + fields(8, "11.03.24", "22.00.00", 256 * (n + 1))
    header += fields(44, "") + fields(8, len(signals) // rate, 1) + fields(4, n) + fields(16, *names)
    for width, value in [(80, ""), (8, "V"), *[(8, -32768), (8, 32767)] * 2, (80, ""), (8, rate), (32, "")]:
        header += fields(width, *[value] * n)
    return header.encode() + signals.reshape(-1, rate, n).transpose(0, 2, 1).astype("<i2").tobytes()


FORMATS = {
    "gzip": lambda frame: gzip.compress(frame.to_csv(index=False).encode()),
    "zip": lambda frame: zipped({"a/b.csv": frame.to_csv(), "README.txt": "hi", "__MACOSX/a/._b.csv": "x"}),
    "parquet": lambda frame: frame.to_parquet(),
    "parquet with a time index": lambda frame: frame.set_index("timestamp").to_parquet(),
    "parquet with a row index": lambda frame: frame.set_axis(np.arange(40) ** 2).to_parquet(),
    "parquet of text": lambda frame: frame.astype(str).astype({"label": "category"}).to_parquet(),
    "zipped parquet": lambda frame: zipped({"b.parquet": frame.to_parquet()}),
    "npy records": lambda frame: npy(frame.to_records(index=False)),
    "xlsx": lambda frame: workbook({"data": frame}),
    "xlsx with a margin": lambda frame: workbook({"data": frame}, startrow=2, startcol=1),
    "xlsx of text": lambda frame: workbook({"data": frame.astype(str)}),
    "xlsx after notes": lambda frame: workbook({"notes": pd.DataFrame({"by": ["me"]}), "data": frame}),
    "xlsx with date and time apart": lambda frame: workbook(
        {"data": frame.assign(timestamp=frame["timestamp"].dt.date, clock=frame["timestamp"].dt.time)}
    ),
}


@pytest.mark.parametrize("mapped_from", [1, 10**9], ids=["mapped", "in memory"])
@pytest.mark.parametrize("form", FORMATS)
def test_format_is_known_from_the_contents(form, mapped_from, clean, read, assert_clean, monkeypatch):
    monkeypatch.setattr(formats, "_MAPPED_BYTES", mapped_from)
    assert_clean(read(FORMATS[form](clean), name="series"))


@pytest.mark.parametrize("form", ["gzip", "zip", "parquet", "npy records", "xlsx"])
def test_files_cut_short(form, clean, read):
    data = FORMATS[form](clean)
    with pytest.raises(ValueError, match="cut short"):
        read(data[: len(data) // 2])


def test_a_damaged_workbook(clean, read):
    data = FORMATS["xlsx"](clean)
    sheet = data.index(b"sheet1.xml") + 50
    with pytest.raises(ValueError, match="workbook is damaged"):
        read(data[:sheet] + bytes(200) + data[sheet + 200 :])


def test_several_sheets_or_members(clean, read, assert_clean):
    for option, data in {
        "sheet": workbook({"a.csv": clean[:9], "b.csv": clean}),
        "member": zipped({"a.csv": clean[:9].to_csv(), "b.csv": clean.to_csv()}),
    }.items():
        with pytest.raises(ValueError, match=rf"'a.csv', 'b.csv'.*--{option}"):
            read(data)
        with pytest.raises(ValueError, match=r"no .*'c\.csv'"):
            read(data, **{option: "c.csv"})
        assert_clean(read(data, **{option: "b.csv"}))


def test_numbers_in_a_sheet_are_never_ambiguous(read):
    frame = pd.DataFrame({"a": [1.234, 987, 2.345], "b": ["1,5", "2,5", "1,234"]})
    np.testing.assert_array_equal(
        read(workbook({"data": frame})).values, [[1.234, 1.5], [987, 2.5], [2.345, 1.234]]
    )


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f4", "i2", "?"])
@pytest.mark.parametrize("order", "CF")
def test_npy(dtype, order, sensors, read):
    array = np.array(sensors, dtype=dtype, order=order)
    series = read(npy(array))
    np.testing.assert_array_equal(series.values, array)
    assert (series.values.dtype, series.values.flags.c_contiguous, series.named) == (np.float64, True, False)


def test_a_large_npy_is_mapped_and_never_written(sensors, read, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_MAPPED_BYTES", 100)
    array = np.array(sensors, dtype=np.float32)
    array[3, 1] = np.inf
    values = read(npy(array), warns="1 infinite value").values
    assert (type(values), values.dtype, values.flags.writeable) == (np.memmap, np.float32, True)
    np.testing.assert_array_equal(values, np.where(np.isinf(array), np.nan, array))
    assert (tmp_path / "series.csv").read_bytes() == npy(array)


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}]), "pickled"), (np.ones((2, 3, 4)), "shape"), (np.ones((9, 2), complex), "complex")],
)
def test_other_arrays_are_refused(array, message, read):
    with pytest.raises(ValueError, match=message):
        read(npy(array))


def test_edf(sensors, read):
    pytest.importorskip("mne")
    signals = sensors.to_numpy().round()
    series = read(edf(signals, ["Fp1", "T", "Status"], rate=10))
    assert series.channels == ["Fp1", "T", "Status"]
    np.testing.assert_allclose(series.values, signals)
    np.testing.assert_allclose(series.times, np.arange(40) / 10)


def test_the_gaps_of_a_discontinuous_edf(read):
    pytest.importorskip("mne")
    signals = np.random.default_rng(0).integers(-99, 99, (40, 3))
    for record, onset in enumerate((0, 1, 3600, 3601)):
        signals[10 * record :][:10, 2] = np.frombuffer(f"+{onset}\x14\x14".encode().ljust(20, b"\0"), "<i2")
    data = edf(signals, ["a", "b", "EDF Annotations"], rate=10)
    series = read(data[:192] + b"EDF+D" + data[197:], warns="long gap")
    assert (series.pieces, series.times[20], series.units) == (
        [(0, 20), (20, 40)],
        3600,
        {"a": "V", "b": "V"},
    )


def test_edf_without_mne(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(ValueError, match="pip install mne"):
        read(edf(np.ones((10, 2)), ["a", "b"], rate=10))


@pytest.mark.parametrize(
    "save",
    [
        lambda frame: frame.to_csv(header=False, index=False, sep=" "),
        lambda frame: frame.to_csv(header=False),
        lambda frame: frame.to_csv(),
        lambda frame: npy(frame.to_numpy()),
        lambda frame: frame.to_parquet(),
        lambda frame: workbook({"data": frame}, header=False),
    ],
)
def test_transposed(save, sensors, read):
    with pytest.raises(ValueError, match=r"looks transposed.*--transpose"):
        read(save(sensors.T))
    np.testing.assert_array_equal(read(save(sensors.T), transpose=True).values, sensors)


def test_transposed_with_times(clean, read, assert_clean):
    assert_clean(read(clean.T.to_csv(header=False), transpose=True))


def test_a_wide_matrix_can_be_confirmed(sensors, read):
    np.testing.assert_array_equal(read(npy(sensors.T), transpose=False).values, sensors.T)


def test_channel_limit(clean, read):
    with pytest.raises(ValueError, match=r"limit of 2 channels.*--max-channels"):
        read(clean, max_channels=2)
    assert read(clean, max_channels=2, ignore="flow").values.shape == (40, 2)
    with pytest.raises(ValueError, match="limit of 5,000 channels"):
        read(("1.5," * 100_000 + "1\n") * 3)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_a_bomb_is_refused_before_it_is_unpacked(pack, read, monkeypatch):
    monkeypatch.setattr(unpack, "_UNCHECKED_BYTES", 1 << 20)
    bomb = pack(b"0,0\n" * 10_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit of 30 MB.*--max-unpacked-mb"):
            read(bomb, max_unpacked_mb=30)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_a_gzip_file_that_is_measured_first(clean, read, assert_clean, monkeypatch):
    monkeypatch.setattr(unpack, "_UNCHECKED_BYTES", 100)
    assert_clean(read(FORMATS["gzip"](clean)))


@pytest.mark.parametrize("form", ["parquet", "xlsx"])
def test_compressed_formats_obey_the_size_limit(form, clean, read):
    with pytest.raises(ValueError, match="--max-unpacked-mb"):
        read(FORMATS[form](clean), max_unpacked_mb=0.001)


def test_no_file(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(OSError, match=path.name):
            read_series(path)


def test_imports_stay_light():
    code = (
        "import sys, tada_torch.cli._reader_options; assert 'numpy' not in sys.modules; "
        "from tada_torch.io.series import cells, names, parse_duration; parse_duration('1s'); "
        "assert 'numpy' not in sys.modules; "
        "from tada_torch.io.series import *; assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture(scope="module")
def benchmarks(request, tmp_path_factory):
    """The public data sets if they are at hand, and otherwise made-up files that are laid out like them."""
    with contextlib.suppress(pytest.skip.Exception):
        return request.getfixturevalue("public_data")
    folder = tmp_path_factory.mktemp("benchmarks")
    for name in ("skab/valve", "tep", "exathlon"):
        (folder / name).mkdir(parents=True)
    values = np.random.default_rng(0).normal(size=(120, 300)).round(4)
    times = pd.date_range("2020-03-09", periods=120, freq="s", name="datetime")
    pump = pd.DataFrame(values[:, :8], times).add_prefix("Sensor ").assign(anomaly=1.0, changepoint=0.0)
    pump.to_csv(folder / "skab/valve/0.csv", sep=";")
    np.savetxt(folder / "tep/d01_te.dat", values[:, :52], "%16.7e")
    np.savetxt(folder / "tep/d00.dat", values[:, :52].T, "%16.7e")
    trace = pd.DataFrame(values, pd.RangeIndex(1_527_000_000, 1_527_000_120, name="t")).add_suffix("_value")
    trace.to_csv(folder / "exathlon/trace.zip")
    return folder


@pytest.mark.filterwarnings("ignore:.*long gap")
def test_skab(benchmarks):
    paths = sorted(benchmarks.glob("skab/*/*.csv"))
    assert paths
    for path in paths:
        series, expected = read_series(path), pd.read_csv(path, sep=";")
        assert series.channels == list(expected.columns[1:9])
        np.testing.assert_array_equal(series.values, expected.iloc[:, 1:9])
        np.testing.assert_array_equal(series.labels, expected.get("anomaly"))


def test_tep(benchmarks):
    paths = sorted(benchmarks.glob("tep/*_te.dat"))
    assert paths
    for path in paths:
        np.testing.assert_array_equal(read_series(path).values, np.loadtxt(path))
    path = benchmarks / "tep" / "d00.dat"
    with pytest.raises(ValueError, match="looks transposed"):
        read_series(path)
    np.testing.assert_array_equal(read_series(path, transpose=True).values, np.loadtxt(path).T)


def test_exathlon(benchmarks):
    (path,) = benchmarks.glob("exathlon/*.zip")
    series = read_series(path)
    expected = pd.read_csv(path, float_precision="round_trip").drop(columns="t")
    np.testing.assert_array_equal(series.values, expected)
    assert series.times.name == "t"
    assert len(series.summary) < 250
