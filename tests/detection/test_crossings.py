"""Where features meet: each pair of them works, or is refused in plain words."""

from itertools import combinations

import numpy as np
import pytest
import torch

from tada_torch import AtolLayer, TadaDetector
from tada_torch.detection import StreamScorer
from tada_torch.nn import TopologyView
from tada_torch.topology import sliding_windows
from tests.oracles import coupled_series
from tests.own_parts import ColumnsView, DistanceHead

FEATURES = ("own parts", "list", "fleet", "scan", "update", "calibrate", "adapt", "file", "stream", "export")
TRAIN, NEW = coupled_series(1600, 4), coupled_series(640, 4, seed=1)
NEW[400:470, 0] *= 8
SHIFTED = coupled_series(640, 4, seed=2) + np.array([0, 0, 0, 6])


def own_views():
    return [
        ColumnsView([0, 1]),
        ColumnsView([2, 3]),
        TopologyView(None, AtolLayer(2, restarts=1), DistanceHead(4)),
    ]


@pytest.mark.parametrize("views", ["level", "forecast", "auto"])  # One for each recipe.
@pytest.mark.parametrize("features", list(combinations(FEATURES, 2)), ids="+".join)
@pytest.mark.filterwarnings("ignore:The export is a frozen copy")
def test_each_pair_of_features(features, views, tmp_path):
    def given(values, halves=False):
        """In the form that the features ask for."""
        data = values if "list" not in features else np.split(values, 2) if halves else [values, values]
        return {"a": data, "b": data} if "fleet" in features else data

    def taken(results):
        results = results["b"] if "fleet" in features else results
        return results[1] if "list" in features else results

    parts = {"views": own_views()} if "own parts" in features else {}
    detector = TadaDetector(
        24, 8, views=[views, *parts.get("views", ())], adapt=800 if "adapt" in features else False
    )
    if "scan" in features:
        assert taken(detector.fit_predict(given(np.r_[TRAIN, NEW])))[2016:2054].all()
    else:
        detector.fit(given(TRAIN, halves=True))
    if "update" in features:
        assert taken(detector.update(given(SHIFTED, halves=True)).predict(given(SHIFTED))).mean() < 0.1
    if "calibrate" in features:
        detector.calibrate(given(coupled_series(1600, 4, seed=3), halves=True), 0.02)

    scores = taken(detector.window_scores(given(NEW)))
    if "file" in features:
        detector.save(tmp_path / "model.tada")
        detector = TadaDetector.load(tmp_path / "model.tada", **parts)
        np.testing.assert_array_equal(taken(detector.window_scores(given(NEW))), scores)
    alarms, events = taken(detector.predict(given(NEW))), taken(detector.events(given(NEW)))
    assert alarms[416:454].all()
    assert alarms[:350].mean() < 0.2
    assert events.loc[events["rank"].idxmin(), "channels"][0] == "0"

    if "fleet" in features:
        for refused in (detector.stream, lambda fleet=detector: fleet.export(tmp_path / "scorer.pt")):
            with pytest.raises(ValueError, match=r"one model for each machine.*machines_\['a'\]"):
                refused()
        detector = detector.machines_["b"]
    if "stream" in features:
        stream = detector.stream()
        results = [result for row in NEW[:300] for result in stream.update(row)]
        stream.save(tmp_path / "state")
        results += StreamScorer.load(tmp_path / "state", **parts).update(NEW[300:])
        np.testing.assert_allclose(
            [result.score for result in results if result.row >= 23], scores, rtol=1e-6
        )
    if "export" in features:
        detector.export(tmp_path / "scorer.pt")
        frozen = detector.set_params(adapt=False).window_scores(NEW)
        exported = torch.jit.load(tmp_path / "scorer.pt")(sliding_windows(NEW, 24, 8))
        shown = 50 if views == "auto" else None  # Later, checks fire that look back further than a window.
        np.testing.assert_allclose(exported[:shown], frozen[:shown], rtol=1e-5)
