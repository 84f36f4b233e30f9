import warnings

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import read_series


@pytest.fixture
def sensors():
    """Forty rows of three channels: values over a thousand, negative ones and small ones."""
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "pressure": random.normal(2500, 900, 40).round(2),
            "flow": random.normal(0, 1, 40).round(4),
            "Température": random.normal(20, 3, 40).round(2),
        }
    )


@pytest.fixture
def clean(sensors):
    """The sensors between a time column that crosses midnight and a label column."""
    times = pd.date_range("2024-03-11 22:00", periods=len(sensors), freq="10min", unit="us")
    labels = (np.arange(len(sensors)) >= 30).astype(int)
    return sensors.assign(label=labels, timestamp=times)[["timestamp", *sensors, "label"]]


@pytest.fixture
def read(tmp_path):
    """Save a frame, text or bytes and read it back. Any warning other than `warns` fails the test."""

    def save_and_read(contents, name="series.csv", warns=None, **options):
        if isinstance(contents, pd.DataFrame):
            contents = contents.to_csv(index=False)
        path = tmp_path / name
        if contents is not None:
            path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            if warns is None:
                return read_series(path, **options)
            with pytest.warns(UserWarning, match=warns):
                return read_series(path, **options)

    return save_and_read


@pytest.fixture
def assert_clean(clean, sensors):
    def check(series):
        assert series.channels == list(sensors)
        np.testing.assert_array_equal(series.values, sensors)
        np.testing.assert_array_equal(series.labels, clean["label"])
        assert list(series.times) == list(clean["timestamp"])

    return check


@pytest.fixture
def plant():
    """Two hundred rows of three sensors, every ten seconds, with the time as the index."""
    times = pd.date_range("2026-03-02", periods=200, freq="10s", unit="us", name="timestamp")
    values = np.random.default_rng(0).normal([50, 4, 70], [2, 0.1, 1], (200, 3)).round(3)
    return pd.DataFrame(values, times, ["FT101", "PT101", "TT101"])


@pytest.fixture
def long(plant):
    """The plant with a row for each reading, sorted by tag."""
    return plant.reset_index().melt("timestamp", var_name="tag")
