"""Models and streams of each release since 0.4.0, on a series with faults, overlapping events and stalls."""

import gzip
import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tada_torch import TadaDetector
from tada_torch.detection import StreamScorer
from tada_torch.recipes import AutoRecipe, PaperRecipe, ResidualRecipe
from tests.fixtures.write_events import CUT
from tests.oracles import retune

FIXTURES = Path(__file__).parent / "fixtures"
FILES = [path.relative_to(FIXTURES).as_posix() for path in sorted(FIXTURES.glob("*/events/*.gz"))]
MODELS = [file for file in FILES if ".tada" in file]


@cache
def stored(folder):
    return dict(np.load(folder / "expected.npz")), json.loads((folder / "open.json").read_text())


def expected(file, key):
    """What it gave when it was written."""
    results, open_ids = stored((FIXTURES / file).parent)
    name = Path(file).name.partition(".")[0]
    return open_ids[name] if key == "open" else results[key if key == "series" else f"{name}.{key}"]


def opened(file, folder):
    content, path = gzip.decompress((FIXTURES / file).read_bytes()), folder / Path(file).stem
    if path.suffix == ".pickle":
        return pickle.loads(content)
    path.write_bytes(content)
    return (TadaDetector if path.suffix == ".tada" else StreamScorer).load(path)


@pytest.mark.parametrize("file", MODELS)
def test_a_file_keeps_its_scores_and_events_also_when_the_model_is_saved_again(file, tmp_path):
    opened(file, tmp_path).save(tmp_path / "again.tada")
    detector, series = TadaDetector.load(tmp_path / "again.tada"), expected(file, "series")
    found = {
        "rows": detector.decision_function(series),
        "windows": detector.window_scores(series),
        "events": detector.events(series)[["start_row", "end_row", "strength"]].to_numpy(),
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, expected(file, key), rtol=1e-5, err_msg=key)


@pytest.mark.parametrize("file", [file for file in FILES if file not in MODELS])
def test_a_stream_keeps_its_scores_and_its_open_events(file, tmp_path):
    stream, series, open_ids = opened(file, tmp_path), expected(file, "series"), expected(file, "open")
    assert [event.id for event in stream.open_events()] == open_ids
    results = stream.update(series[CUT : CUT + 20])
    assert [event.id for event in stream.open_events()] == open_ids
    stream.save(tmp_path / "again.state")
    stream = StreamScorer.load(tmp_path / "again.state")
    results += stream.update(series[CUT + 20 :])
    np.testing.assert_allclose([result.score for result in results], expected(file, "stream"), rtol=1e-5)
    assert set(open_ids) <= {event.id for event in stream.events() if event.state != "open"}


@pytest.mark.parametrize("file", MODELS)
def test_other_defaults_change_no_stored_models_scores(file, tmp_path, monkeypatch):
    def scores():
        detector, series = opened(file, tmp_path), expected(file, "series")
        streamed = [result.score for result in detector.stream().update(series)]
        return np.concatenate([detector.decision_function(series), streamed])

    before = scores()
    for recipe in (AutoRecipe, PaperRecipe, ResidualRecipe):
        retune(recipe, monkeypatch)
    np.testing.assert_array_equal(scores(), before)
