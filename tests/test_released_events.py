"""Models and streams of release 0.4.0, on a series with faults, overlapping events and stalls."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from tada_torch import TadaDetector
from tada_torch.detection import StreamScorer
from tada_torch.recipes import AutoRecipe, PaperRecipe, ResidualRecipe
from tests.fixtures.write_events import CUT
from tests.oracles import coupled_series, retune

FOLDER = Path(__file__).parent / "fixtures/format4/events"
EXPECTED, OPEN = dict(np.load(FOLDER / "expected.npz")), json.loads((FOLDER / "open.json").read_text())
SERIES = EXPECTED["series"]


def opened(file, folder):
    content = gzip.decompress((FOLDER / f"{file}.gz").read_bytes())
    if file.endswith(".pickle"):
        return pickle.loads(content)
    (folder / file).write_bytes(content)
    return (TadaDetector if file.endswith(".tada") else StreamScorer).load(folder / file)


def assert_as_released(detector, name):
    found = {
        "rows": detector.decision_function(SERIES),
        "windows": detector.window_scores(SERIES),
        "events": detector.events(SERIES)[["start_row", "end_row", "strength"]].to_numpy(),
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, EXPECTED[f"{name}.{key}"], rtol=1e-5, err_msg=key)


@pytest.mark.parametrize("name", OPEN)
def test_a_file_keeps_its_scores_and_events_also_when_the_model_is_saved_again(name, tmp_path):
    opened(f"{name}.tada", tmp_path).save(tmp_path / "again.tada")
    assert_as_released(TadaDetector.load(tmp_path / "again.tada"), name)


@pytest.mark.parametrize("file", [p.stem for p in sorted(FOLDER.glob("*.gz")) if ".tada" not in p.name])
def test_a_stream_keeps_its_scores_and_its_open_events(file, tmp_path):
    stream, name = opened(file, tmp_path), file.partition(".")[0]
    assert [event.id for event in stream.open_events()] == OPEN[name]
    results = stream.update(SERIES[CUT : CUT + 20])
    assert [event.id for event in stream.open_events()] == OPEN[name]
    stream.save(tmp_path / "again.state")
    stream = StreamScorer.load(tmp_path / "again.state")
    results += stream.update(SERIES[CUT + 20 :])
    np.testing.assert_allclose([result.score for result in results], EXPECTED[f"{name}.stream"], rtol=1e-5)
    assert set(OPEN[name]) <= {event.id for event in stream.events() if event.state != "open"}


@pytest.mark.parametrize("name", [*OPEN, "new"])
def test_other_defaults_change_no_stored_models_scores(name, tmp_path, monkeypatch):
    def scores():
        detector = TadaDetector.load(path) if name == "new" else opened(f"{name}.tada", tmp_path)
        streamed = [result.score for result in detector.stream().update(SERIES)]
        return np.concatenate([detector.decision_function(SERIES), streamed])

    if name == "new":
        path, old = tmp_path / "new.tada", opened("auto.tada", tmp_path)
        TadaDetector.auto(adapt=True).fit(coupled_series(2000, old.n_features_in_)).save(path)
    before = scores()
    for recipe in (AutoRecipe, PaperRecipe, ResidualRecipe):
        retune(recipe, monkeypatch)
    np.testing.assert_array_equal(scores(), before)
