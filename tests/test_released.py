"""What earlier releases wrote and promised. The fixtures of a released format are never written again."""

import gzip
import json
import pickle
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from sklearn.base import clone

from tada_torch import TadaDetector, TadaModule
from tada_torch.detection import StreamScorer
from tada_torch.recipes import AutoRecipe, ResidualRecipe
from tada_torch.topology import sliding_windows
from tests.fixtures.write import layers_and_head, scores_of
from tests.oracles import retune

FIXTURES = Path(__file__).parent / "fixtures"
SERIES = pd.read_csv(FIXTURES / "format1/series.csv")
FORMATS = ("format1", "format2", "format3", "format4", "format5")

PUBLIC = {
    "": "AtolLayer Diagrams MahalanobisHead Scorer TadaDataModule TadaDetector TadaModule correlation_graphs "
    "read_series rips_diagrams",
    ".cli": "main",
    ".datasets": "topological_wheels",
    ".detection": "Explanation FewWindowsWarning StreamScore StreamScorer TadaDetector",
    ".detection.detector": "TadaDetector",
    ".detection.events": "find_events",
    ".detection.explanation": "Explanation",
    ".detection.stream": "StreamScore StreamScorer",
    ".detection.thresholds": "FewWindowsWarning tail_threshold",
    ".io.series": "SERIES_SUFFIXES Series read_series",
    ".nn": "AtolLayer AutoencoderHead ConvEncoder LevelView MahalanobisHead MlpHead Scorer SwingView "
    "TopologyView",
    ".nn.atol": "AtolLayer",
    ".nn.level": "LevelView",
    ".nn.mahalanobis": "MahalanobisHead",
    ".nn.neural": "AutoencoderHead ConvEncoder MlpHead",
    ".nn.scorer": "Scorer",
    ".nn.swing": "SwingView",
    ".nn.topology_view": "TopologyView",
    ".plots": "plot_event plot_scores",
    ".topology": "CoherenceGraph CorrelationGraph Diagrams PrewhitenedGraph SpearmanGraph collate_diagrams "
    "correlation_graphs rips_diagrams series_diagrams sliding_windows to_timestamps",
    ".training": "Batch TadaDataModule TadaModule WheelsDataModule",
    ".training.data": "TadaDataModule WheelsDataModule",
    ".training.dataset": "Batch",
    ".training.module": "TadaModule",
}


def stored(file):
    """The object in a fixture, and what it gave when it was written."""
    path = FIXTURES / file
    expected = {}
    for listing in path.parent.glob("expected*.json"):
        expected |= json.loads(listing.read_text())
    if path.suffix == ".ckpt":
        content = TadaModule.load_from_checkpoint(path, weights_only=True)
    elif path.suffix == ".tada":
        content = TadaDetector.load(path)
    elif path.suffix == ".state":
        content = StreamScorer.load(path)
    else:
        content = pickle.loads(gzip.decompress(path.read_bytes()))
    expected = expected.get(path.name.replace("detector.tada", "detector.pickle.gz"))
    if file.startswith("format1/detector"):
        # Format 2 corrected the level view after a missing value, which lies in the first window.
        expected["window_scores"][0] = 0.6517333
        expected.pop("row_scores", None)
    return content, expected


@pytest.mark.parametrize("module", PUBLIC)
def test_released_import_paths_work(module):
    found = import_module(f"tada_torch{module}")
    assert [name for name in PUBLIC[module].split() if not hasattr(found, name)] == []


@pytest.mark.parametrize(
    "file",
    [
        *(f"{f}/mahalanobis.ckpt" for f in FORMATS),
        *(f"{f}/model.tada" for f in FORMATS[:2]),
        *(f"{f}/{name}" for f in FORMATS[2:] for name in ("updated.tada", "autoencoder.ckpt")),
        *(f"{f}/{name}.pickle.gz" for f in FORMATS for name in ("detector", "module")),
        *("format1/detector.tada", "format1/combined.ckpt", "format2/autoencoder.ckpt", "format2/views.tada"),
    ],
)
def test_stored_models_keep_their_scores_and_can_be_saved_again(file, tmp_path):
    model, expected = stored(file)
    opened = model if isinstance(model, TadaDetector) else model.to_detector()
    opened.save(tmp_path / "again.tada")
    for detector in (opened, TadaDetector.load(tmp_path / "again.tada")):
        np.testing.assert_allclose(
            detector.window_scores(SERIES), expected["window_scores"], rtol=1e-5, atol=1e-6
        )
        if "row_scores" in expected:
            np.testing.assert_allclose(
                detector.decision_function(SERIES)[::7], expected["row_scores"], rtol=1e-5, atol=1e-6
            )
        assert [detector.threshold_, detector.window_threshold_] == expected["thresholds"]
        assert detector.explain(SERIES, (60, 100)).channels.index[0] == detector.channels_[0]


@pytest.mark.parametrize("release", FORMATS)
def test_a_pickled_detector_exports_and_fits_again(release, tmp_path):
    detector, expected = stored(f"{release}/detector.pickle.gz")
    detector.export(tmp_path / "scorer.pt")
    windows = sliding_windows(torch.tensor(SERIES.to_numpy()), 30, 10)
    for scorer in (torch.jit.load(tmp_path / "scorer.pt"), stored(f"{release}/scorer.pickle.gz")[0]):
        np.testing.assert_allclose(scorer(windows), expected["window_scores"], rtol=1e-5)
    assert clone(detector).fit(SERIES).threshold_ == detector.fit(SERIES).threshold_


@pytest.mark.parametrize("release", FORMATS)
def test_a_pickled_stream_goes_on_where_it_stopped(release):
    stream, expected = stored(f"{release}/stream.pickle.gz")
    np.testing.assert_allclose(stream.update(SERIES[47:]), expected, rtol=1e-5)


@pytest.mark.parametrize("release", FORMATS)
@pytest.mark.skipif(version("pandas") < "3", reason="these pickles hold a DataFrame of pandas 3")
def test_a_pickled_module_predicts_on_a_pickled_data_module(release):
    (module, expected), (data, _) = (stored(f"{release}/{name}.pickle.gz") for name in ("module", "data"))
    scores = torch.cat(Trainer(logger=False, enable_progress_bar=False).predict(module, data))
    np.testing.assert_allclose(scores, expected["window_scores"], rtol=1e-4, atol=1e-6)


def test_a_model_and_a_stream_of_format_3_keep_their_scores():
    folder = FIXTURES / "format3"
    expected = json.loads((folder / "expected.json").read_text())
    detector = TadaDetector.load(folder / "model.tada")
    np.testing.assert_allclose(detector.window_scores(SERIES), expected["window_scores"], rtol=1e-5)
    np.testing.assert_allclose(detector.decision_function(SERIES)[::7], expected["row_scores"], rtol=1e-5)
    stream = StreamScorer.load(folder / "stream.state")
    np.testing.assert_allclose(stream.update(SERIES[97:]), expected["stream"], rtol=1e-5)


@pytest.mark.parametrize("release", FORMATS[2:])
def test_a_stream_that_had_adapted_goes_on_adapting(release):
    stream, expected = stored(f"{release}/adapted.state")
    np.testing.assert_allclose(stream.update(SERIES[47:]), expected, rtol=1e-5)


@pytest.mark.parametrize("release", FORMATS[2:])
@pytest.mark.parametrize("name", ["fleet.tada", "fleet.pickle.gz"])
def test_a_fleet_keeps_each_machines_scores(release, name):
    fleet, _ = stored(f"{release}/{name}")
    expected = json.loads((FIXTURES / release / "expected-objects.json").read_text())["fleet"]
    for machine, scores in fleet.decision_function({"north": SERIES, 7: SERIES}).items():
        np.testing.assert_allclose(scores[::7], expected[str(machine)], rtol=1e-5)
    assert fleet.set_params(adapt=True).machines_[7].adapt


@pytest.mark.parametrize(
    "file", ["format3/updated.tada", "format3/detector.pickle.gz", "format4/updated.tada"]
)
def test_retuning_a_recipe_changes_no_stored_model(file, monkeypatch):
    for recipe in (AutoRecipe, ResidualRecipe):
        retune(recipe, monkeypatch)
    detector, expected = stored(file)
    assert detector.findings(SERIES).model.recipe.mean_factor == AutoRecipe().mean_factor / 2
    np.testing.assert_allclose(detector.decision_function(SERIES)[::7], expected["row_scores"], rtol=1e-5)


def test_a_signals_view_of_format_5_keeps_its_scores():
    detector, expected = stored("format5/signals.tada")
    np.testing.assert_allclose(detector.window_scores(SERIES), expected["window_scores"], rtol=1e-5)


def test_lazy_layers_and_a_head_of_format_5_give_their_output_and_go_on_learning():
    (saved, _), loaded = stored("format5/layers.pickle.gz"), layers_and_head()
    loaded.load_state_dict(saved["state"])
    for modules in (loaded, saved["modules"]):
        torch.testing.assert_close(
            scores_of(modules.eval(), saved["windows"]), saved["output"], rtol=1e-3, atol=0
        )
        scores_of(modules.train(), saved["windows"])
        torch.testing.assert_close(
            scores_of(modules.eval(), saved["windows"]), saved["next"], rtol=1e-3, atol=0
        )
        assert float(modules[2].threshold) == pytest.approx(saved["threshold"], rel=1e-3)


def test_old_paths_need_no_import_hook():
    assert not [finder for finder in sys.meta_path if "tada_torch" in type(finder).__module__]


def test_find_events_still_joins_runs():
    from tada_torch.detection.events import find_events

    events = find_events({"level": np.array([2, 0, 3, 0, 0, 2.0])}, 1, None, merge_gap=1)
    assert events[["start_row", "end_row", "peak_row"]].to_numpy().tolist() == [[0, 2, 2], [5, 5, 5]]
