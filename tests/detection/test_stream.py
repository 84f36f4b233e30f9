import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tests.oracles import coupled_series


@pytest.mark.parametrize(
    "options",
    [
        {"window": 30},
        {"window": 10, "stride": 23},
        {"window": (16, 30), "stride": 4, "views": ("topology", "level", "swing")},
    ],
)
@pytest.mark.parametrize("blocks", [1, 7, 60, 400])
def test_any_split_gives_the_batch_scores(options, blocks):
    detector = TadaDetector(**options).fit(coupled_series())
    values = coupled_series(400, seed=1, broken=slice(200, 260))
    values[50:60, 1], values[100:150, 2] = np.nan, 3
    cuts = np.sort(np.random.default_rng(blocks).integers(0, 400, blocks - 1))
    stream = detector.stream()
    pieces = values if blocks == 400 else np.split(values, cuts)
    rows, scores, alarms = zip(*(result for piece in pieces for result in stream.update(piece)), strict=True)
    expected = detector.window_scores(values)
    np.testing.assert_allclose(scores, expected, rtol=1e-6)
    np.testing.assert_array_equal(alarms, expected > detector.window_threshold_)
    assert list(rows) == list(range(detector.scorer_.window - 1, 400, detector.scorer_.stride))


def test_named_rows_and_recovery_from_a_bad_one():
    frame = pd.DataFrame(coupled_series(500, 3) + np.array([0, 10, 20]), columns=list("abc"))
    detector = TadaDetector(20, views="level").fit(frame)
    stream = detector.stream()
    assert stream.update(frame[:19]) == []
    with pytest.raises(ValueError, match="Expected 3 channels"):
        stream.update([1.0, 2.0])
    with pytest.warns(UserWarning, match="Ignoring.*site"):
        (result,) = stream.update({"time": "noon", "site": "north", **frame.iloc[19][::-1]})
    assert result.score == pytest.approx(detector.window_scores(frame)[0])


def test_memory_does_not_grow():
    stream, block = TadaDetector(50, 50).fit(coupled_series()).stream(), coupled_series(1000)
    tracemalloc.start()
    sizes = []
    for _ in range(200):
        stream.update(block)
        sys._clear_type_cache()  # It holds on to names, up to a bound that this test would not reach.
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[20] < 2 * block.nbytes
