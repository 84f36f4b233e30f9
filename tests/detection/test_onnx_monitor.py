"""The monitor for ONNX Runtime. Its oracle is the library's stream."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tests.detection.test_monitor import TRAINING, faulty
from tests.oracles import coupled_series

onnxruntime = pytest.importorskip("onnxruntime")
EXAMPLE = Path(__file__).parents[2] / "examples/monitor_onnx.py"
WITHOUT_TORCH = """
import runpy, sys
sys.modules.update(dict.fromkeys(["tada_torch", "torch", "numba", "scipy"]))
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


@pytest.fixture(scope="module", params=["adapting", "paper"])
def exported(request, tmp_path_factory):
    detector = TadaDetector.auto(adapt=True) if request.param == "adapting" else TadaDetector(30, 6)
    path = tmp_path_factory.mktemp(request.param) / "monitor.onnx"
    detector.fit(TRAINING).export(path, stream=True)
    return detector, path


def test_it_gives_the_scores_and_alarms_of_a_stream_across_a_gap(exported):
    session, stream = onnxruntime.InferenceSession(exported[1]), exported[0].stream()
    state, found, wanted = np.zeros(session.get_inputs()[1].shape), [], []
    rows = faulty(length=1500)
    rows[60:63, 1] = 1e30
    for number, row in enumerate(rows):
        if number == 803:
            state[0] = 0
            stream.reset()
        score, is_open, _, _, state = session.run(None, {"row": row, "state": state})
        for result in stream.update(row):
            found.append((score, is_open.any()))
            wanted.append((result.score, bool(stream.open_events())))
    np.testing.assert_allclose(np.array(found, dtype=float), wanted, rtol=1e-6)
    assert {is_open for _, is_open in wanted} == {False, True}


def test_the_example_goes_on_after_a_restart_without_torch(exported, tmp_path):
    def watch(text):
        command = [sys.executable, "-c", WITHOUT_TORCH, EXAMPLE, exported[1], tmp_path / "state.npy"]
        done = subprocess.run(command, input=text, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return [line.split("\t")[:2] for line in done.stdout.splitlines()]

    rows = coupled_series(400, 6, seed=3)
    rows[340:] = np.nan
    text = pd.DataFrame(rows).to_csv(header=False, index=False)
    assert ["open", "5"] in watch(text)
    assert watch(",,,,,\n" * 20) == []
    assert watch("gap\n0,0,0,0,0,0\n") == [["close", name] for name in "012345"]
