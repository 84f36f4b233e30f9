"""A file's grid and a stream's clock make the same rows of the same readings."""

import numpy as np
import pandas as pd
import pytest

from tada_torch.io.series import Clock, LiveReading, as_series

START = 1_772_409_600


def readings(seed):
    """Three tags at their own uneven paces, with bad readings, a silent tag, a pause and a long gap."""
    random = np.random.default_rng(seed)
    seconds = {
        tag: random.integers(1, pace, 1200 // pace).cumsum()
        for tag, pace in zip("abc", (6, 20, 60), strict=True)
    }
    seconds["b"] = seconds["b"][(seconds["b"] < 100) | (seconds["b"] > 250)]
    table = pd.concat(pd.DataFrame({"time": own, "tag": tag}) for tag, own in seconds.items())
    table["time"] += START + 60 * (table["time"] > 300) + 900 * (table["time"] > 400)
    table["value"] = np.where(random.random(len(table)) < 0.05, np.nan, random.normal(size=len(table)))
    return table.sort_values("time", kind="stable", ignore_index=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("limits", [{}, {"max_hold": 4}, {"max_hold": 200}, {"max_gap": 40}], ids=str)
@pytest.mark.parametrize("period", [7.5, 10, 30])
@pytest.mark.parametrize("seed", [0, 1])
def test_slots_holds_and_gaps_agree(seed, period, limits):
    table = readings(seed)
    series = as_series(table, resample=period, **limits)
    clock, ticks = Clock(series.channels, series.period, series.options, series.holds), []
    for time, tag, value in table.itertuples(index=False):
        given = np.array(series.channels) == tag
        ticks += clock.feed(LiveReading(time, float(time), np.where(given, value, np.nan), given))
    ticks += clock.flush()
    np.testing.assert_array_equal([tick.values for tick in ticks], series.values)
    assert tuple(row for row, tick in enumerate(ticks) if tick.gap is not None) == series.breaks
    assert series.breaks
