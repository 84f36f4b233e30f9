import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tada_torch import TadaDetector, correlation_graphs
from tada_torch.topology import CoherenceGraph
from tests.oracles import coupled_series

FRAME = pd.DataFrame(coupled_series(800, broken=slice(300, 350)), columns=list("abcdeü"))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.fixture
def saved(tmp_path):
    TadaDetector(40).fit(FRAME).save(tmp_path / "model.tada")
    return tmp_path / "model.tada"


def replace_entry(path, name, content):
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for entry, data in (entries | {name: content}).items():
            archive.writestr(entry, data)


@pytest.mark.parametrize(
    "options",
    [
        {"window": np.int64(40), "alpha": 0.05, "graph": "spearman", "min_std": 0.3, "random_state": None},
        {
            "window": (20, 40),
            "views": ("topology", "level", "swing"),
            "reversal": "sum",
            "max_dim": 2,
            "stride": 10,
        },
        {"window": 40, "graph": CoherenceGraph((5, 30), 100, 10)},
    ],
)
def test_a_loaded_detector_is_the_saved_one(tmp_path, options):
    detector = TadaDetector(**options).fit(FRAME).calibrate(FRAME[400:], 0.2)
    detector.save(tmp_path / "model")
    loaded = TadaDetector.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.decision_function(FRAME), detector.decision_function(FRAME))
    assert (loaded.threshold_, loaded.window_threshold_) == (detector.threshold_, detector.window_threshold_)
    pd.testing.assert_series_equal(loaded.explain(FRAME).channels, detector.explain(FRAME).channels)
    assert loaded.min_std == detector.min_std
    assert (loaded.window, loaded.views, loaded.alpha) == (detector.window, detector.views, detector.alpha)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_users_graph_must_be_given_again(tmp_path):
    def rooted(windows):
        return correlation_graphs(windows).sqrt()

    detector = TadaDetector(40, graph=rooted).fit(FRAME)
    detector.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"rooted.*graph=\.\.\."):
        TadaDetector.load(tmp_path / "model")
    loaded = TadaDetector.load(tmp_path / "model", graph=rooted)
    np.testing.assert_array_equal(loaded.window_scores(FRAME), detector.window_scores(FRAME))


def test_truncated_and_altered_files_are_refused(saved):
    content = saved.read_bytes()
    inside = content.index(b"\x93NUMPY", content.index(b"head.whitening")) + 200
    for damaged in (content[:100], content[:-30], content[:inside] + b"\x55\xaa" + content[inside + 2 :]):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            TadaDetector.load(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    with zipfile.ZipFile(saved) as archive:
        header = json.loads(archive.read("model.json"))
    replace_entry(saved, "model.json", json.dumps(header | {"format": 99}))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        TadaDetector.load(saved)


def test_foreign_files_run_no_code(saved, tmp_path):
    trap, array = Trap(tmp_path / "sprung"), io.BytesIO()
    np.save(array, np.array([trap]), allow_pickle=True)
    replace_entry(saved, "scorer.threshold.npy", array.getvalue())
    with pytest.raises(ValueError, match="damaged"):
        TadaDetector.load(saved)
    for write in (
        lambda: torch.save(trap, saved),
        lambda: saved.write_bytes(pickle.dumps(trap)),
        lambda: saved.write_text(""),
    ):
        write()
        with pytest.raises(ValueError, match="not a tada_torch model"):
            TadaDetector.load(saved)
    assert not trap.path.exists()


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    before, detector = saved.read_bytes(), TadaDetector.load(saved)
    monkeypatch.setattr(np, "save", lambda *_: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        detector.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_detector_loaded_under_inference_mode_can_be_calibrated_and_updated(tmp_path):
    TadaDetector(30).fit(coupled_series()).save(tmp_path / "model.tada")
    with torch.inference_mode():
        detector = TadaDetector.load(tmp_path / "model.tada")
    fresh = coupled_series(seed=1)
    assert detector.calibrate(fresh, 0.2).predict(fresh).mean() == pytest.approx(0.2, abs=0.02)
    assert detector.update(fresh).predict(fresh).mean() < 0.2
