import json
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

from tada_torch import Diagrams, TadaDetector, correlation_graphs, read_series, rips_diagrams
from tada_torch.datasets import topological_wheels
from tada_torch.io.models._onnx import to_onnx
from tada_torch.topology import CoherenceGraph, sliding_windows
from tests.oracles import GRAPH_KINDS, assert_same_bars, coupled_series, random_graph

BARE_RUNNER = """
import sys
sys.modules.update(dict.fromkeys(["tada_torch", "gudhi", "numba", "sklearn", "scipy"]))
import numpy as np, torch
for stem in sys.argv[1:]:
    np.save(stem + ".scores", torch.jit.load(stem + ".pt")(torch.from_numpy(np.load(stem + ".npy"))))
"""


def awkward(values):
    values = values.copy()
    third = len(values) // 3
    values[:third, 0], values[third : 2 * third, 1] = 1.81, values[third : 2 * third, 2]
    values[2 * third :: 4, 3], values[-third // 2 :, 4] = np.nan, np.nan
    return values


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    detector = TadaDetector(40, 8).fit(coupled_series(channels=9))
    path = tmp_path_factory.mktemp("export") / "scorer.pt"
    detector.export(path)
    return detector, path


def assert_bare_process_agrees(folder, cases):
    expected = {}
    for name, (train, values, window) in cases.items():
        detector = TadaDetector(window, window // 10).fit(train)
        detector.export(folder / f"{name}.pt")
        assert (folder / f"{name}.pt").stat().st_size < 100_000
        np.save(folder / f"{name}.npy", sliding_windows(values, window, window))
        expected[name] = detector.window_scores(values)[::10]
    subprocess.run([sys.executable, "-c", BARE_RUNNER, *cases], cwd=folder, check=True)
    for name, scores in expected.items():
        np.testing.assert_allclose(np.load(folder / f"{name}.scores.npy"), scores, rtol=1e-4)


def test_runs_without_the_library_on_generated_data(tmp_path):
    wheels, counters = topological_wheels(0, length=5000)[0], 1e9 + coupled_series().cumsum(0)
    cases = {"wheels": (wheels, awkward(wheels), 500), "counters": (counters, awkward(counters), 50)}
    assert_bare_process_agrees(tmp_path, cases | {"pair": (counters[:, :2], awkward(counters)[:, :2], 50)})


def test_runs_without_the_library_on_real_data(tmp_path, public_data):
    files = ("skab/valve1/0.csv", "tep/d00_te.dat", "tep/d06_te.dat")
    skab, normal, faulty = (read_series(public_data / name).values for name in files)
    assert_bare_process_agrees(tmp_path, {"skab": (skab[:400], skab, 60), "tep": (normal, faulty, 60)})


def test_the_file_has_its_facts_and_methods(exported):
    detector, path = exported
    extra = {"tada.json": ""}
    module = torch.jit.load(path, _extra_files=extra)
    assert (module.window, module.stride, module.channels) == (40, 8, detector.channels_)
    assert (
        module.threshold.item() == json.loads(extra["tada.json"])["threshold"] == detector.window_threshold_
    )
    values = coupled_series(400, 9, seed=1, broken=slice(100, 200))
    windows = sliding_windows(values, 40, 8)
    np.testing.assert_array_equal(
        module.alarm(windows), detector.window_scores(values) > detector.window_threshold_
    )
    assert 0 < module.alarm(windows).sum() < len(windows)
    torch.testing.assert_close(module.center_scores(windows), detector.scorer_.center_scores(windows))
    assert module(windows.float()).dtype == torch.float32
    assert module(windows[:0]).shape == (0,)
    assert module(torch.zeros(1, 40, 9)).isfinite().all()
    for wrong in (windows[0], windows[:, :30], windows[:, :, :5]):
        with pytest.raises(torch.jit.Error, match=r"shape \[B, 40, 9\]"):
            module(wrong)


def test_the_file_holds_no_training_data(exported):
    sizes = [tensor.numel() for tensor in torch.jit.load(exported[1]).state_dict().values()]
    assert sum(sizes) < 600


@pytest.mark.parametrize(
    "options",
    [
        {"views": ("topology", "swing"), "graph": "prewhitened", "kernel": "laplacian"},
        {"graph": "spearman", "max_dim": 0, "weighting": "normalized"},
        {"graph": CoherenceGraph((10, 30), 100, 10), "weighting": "persistence"},
    ],
)
def test_other_models_export_to_both_formats(tmp_path, options):
    detector = TadaDetector(**{"window": 40, "stride": 8, **options}).fit(coupled_series(channels=9))
    values = awkward(coupled_series(400, 9, seed=1))
    windows, expected = sliding_windows(values, 40, 8).contiguous(), detector.window_scores(values)
    detector.export(tmp_path / "scorer.pt")
    np.testing.assert_allclose(torch.jit.load(tmp_path / "scorer.pt")(windows), expected, rtol=1e-4)
    detector.export(tmp_path / "scorer.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "scorer.onnx")
    scores, alarms, _ = session.run(None, {"windows": windows.numpy()})
    np.testing.assert_allclose(scores, expected, rtol=1e-4)
    np.testing.assert_array_equal(alarms, expected > detector.window_threshold_)
    assert session.run(None, {"windows": np.zeros((1, 40, 9))})[0] == pytest.approx(
        detector.window_scores(np.zeros((40, 9)))
    )
    assert json.loads(session.get_modelmeta().custom_metadata_map["channels"]) == detector.channels_
    assert b"tada_torch/" not in (tmp_path / "scorer.onnx").read_bytes()


def test_onnx_persistence_equals_the_sweep():
    class Persistence(nn.Module):
        def forward(self, graphs):
            return tuple(rips_diagrams(graphs))

    for size in (2, 3, 5, 9, 17, 65, 130):
        example = torch.zeros(2, size, size, dtype=torch.float64)
        model = to_onnx(Persistence(), example, "graphs", ("bar_ends", "bar_weights"))
        session = onnxruntime.InferenceSession(model.SerializeToString())
        graphs = np.stack(
            [random_graph(k, size, seed) for k in GRAPH_KINDS for seed in range(10 if size < 20 else 1)]
        )
        found = Diagrams(*map(torch.from_numpy, session.run(None, {"graphs": graphs}))).to_lists()
        for ours, expected in zip(found, rips_diagrams(torch.from_numpy(graphs)).to_lists(), strict=True):
            assert_same_bars(ours, expected)


def test_what_cannot_run_is_refused_and_nothing_is_written(tmp_path):
    class Moody(nn.Module):
        def forward(self, windows):
            return correlation_graphs(windows) * (1 + torch.rand(1))

    cases = [
        ({"max_dim": 2}, ValueError, "H2"),
        ({"graph": lambda windows: correlation_graphs(windows)}, ValueError, "nn.Module"),
        ({"graph": Moody()}, RuntimeError, "does not give the live model's scores"),
    ]
    for options, error, message in cases:
        with pytest.raises(error, match=message):
            TadaDetector(40, 20, **options).fit(coupled_series()).export(tmp_path / "scorer.pt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("channels", "options"), [(2, {}), (9, {"kernel": "laplacian"}), (9, {"max_dim": 0}), (30, {})]
)
def test_one_window_scores_as_it_does_in_a_batch(tmp_path, channels, options):
    detector = TadaDetector(40, 8, **options).fit(coupled_series(channels=channels))
    detector.export(tmp_path / "scorer.pt")
    values = coupled_series(600, channels, seed=1, broken=slice(100, 200)) + 1e6
    values[300:360, 0], values[400:460, 0], values[500, 1] = 1.81, values[400:460, 1], np.nan
    scorer, windows = torch.jit.load(tmp_path / "scorer.pt"), sliding_windows(values, 40, 8)
    scores = torch.cat([scorer(window) for window in windows.split(1)])
    np.testing.assert_allclose(scores, detector.window_scores(values), rtol=1e-5)
