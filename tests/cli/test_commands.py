import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread
from sklearn.metrics import roc_auc_score

from tada_torch import TadaDetector
from tada_torch.cli import main
from tada_torch.cli._results import _table_lines
from tests.oracles import coupled_series

NAMES = [
    "=SUM(A1)",
    "<script>x</script>",
    r"cost $\bad_$",
    "_flow",
    "温度",
    *(f"s{index}" for index in range(7)),
]
TIMES = pd.date_range("2024-05-01", periods=1200, freq="min", name="time")
TRAIN = pd.DataFrame(coupled_series(5000, 12).round(5), columns=NAMES)
TEST = pd.DataFrame(coupled_series(1200, 12, seed=1, broken=slice(500, 700)).round(5), TIMES, NAMES)
LABELS = (np.arange(1200) >= 500) & (np.arange(1200) < 700)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRAIN.to_csv("train.csv", index=False)
    TEST.assign(anomaly=LABELS.astype(int)).to_csv("test.csv")


def tada(line):
    return main(line.split())


def test_detect_equals_the_library_and_fit_then_score(capsys):
    detector = TadaDetector(50, views=("topology", "level", "swing"), min_std=0.3, alpha=0.02).fit(TRAIN)
    flags = "--window 50 --views topology,level,swing --min-std 0.3 --alpha 0.02"
    assert tada(f"detect test.csv --train train.csv {flags} --out scores.csv --events events.json") == 0
    scores = pd.read_csv("scores.csv", parse_dates=["time"])
    np.testing.assert_allclose(scores["score"], detector.decision_function(TEST))
    np.testing.assert_array_equal(scores["alarm"], detector.predict(TEST))
    assert scores["time"].tolist() == TIMES.tolist()
    printed = capsys.readouterr().out
    assert "time 'time'; labels 'anomaly'" in printed
    assert f"ROC AUC {roc_auc_score(LABELS, scores['score']):.3f}" in printed
    events = json.loads(Path("events.json").read_text("utf-8"))
    assert [pd.Timestamp(event["start"]) for event in events] == detector.events(TEST)["start"].tolist()
    assert max(events, key=lambda event: event["score"])["channels"][0] == NAMES[0]

    assert (
        tada(f"fit train.csv {flags} --out model.tada")
        == tada("score model.tada test.csv --out again.csv")
        == 0
    )
    assert Path("again.csv").read_text() == Path("scores.csv").read_text()
    assert tada("export model.tada --out scorer.pt") == 0
    score = torch.jit.load("scorer.pt")(torch.tensor(TEST.to_numpy()[None, :50])).item()
    assert score == pytest.approx(detector.window_scores(TEST)[0])


def test_scores_follow_the_files_rows_and_not_its_column_order():
    TEST.iloc[::-1, ::-1].to_csv("reversed.csv")
    for name in ("test", "reversed"):
        assert tada(f"detect {name}.csv --train train.csv --window 30,60 --views level --out {name}.out") == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("reversed.out")[::-1].reset_index(drop=True), pd.read_csv("test.out")
    )


def test_coherence_and_calibration_flags():
    assert (
        tada(
            "fit test.csv --window 64 --graph coherence --band 10 40 --sample-rate 100"
            " --calibrate train.csv --alpha 0.1"
        )
        == 0
    )
    detector = TadaDetector.load("model.tada")
    assert (detector.graph.band, detector.graph.segment) == ((10, 40), 16)
    assert detector.predict(TRAIN).mean() == pytest.approx(0.1, abs=0.02)


def test_a_spreadsheet_does_not_run_names_as_formulas():
    assert tada("detect test.csv --train train.csv --window 50 --events events.csv") == 0
    events = pd.read_csv("events.csv")
    assert events.loc[events["score"].idxmax(), "channels"].startswith("'=SUM(A1)")


def test_a_quiet_series_still_gets_every_output():
    TRAIN[:300].to_csv("quiet.csv", index=False)
    for events in ("events.csv", "events.json"):
        assert (
            tada(f"detect quiet.csv --train train.csv --alpha 1e-9 --report report.html --events {events}")
            == 0
        )
    assert pd.read_csv("events.csv").empty
    assert json.loads(Path("events.json").read_text()) == []
    assert "0 events" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("detect absent.csv", "absent.csv"),
        ("detect test.csv --out ./test.csv", "also an input"),
        ("detect test.csv --train train.csv --report link.csv", "also an input"),
        ("detect test.csv --out a.csv --events a.csv", "another output"),
        ("detect test.csv --out a.csv --report nowhere/report.html", "does not exist"),
        ("detect test.csv --window 5000 --out a.csv", "smaller window"),
        ("detect test.csv --train train.csv --ignore s3 --max-dim 1 --views shape", "'topology', 'level'"),
        ("detect test.csv --graph coherence", "--band"),
        ("score train.csv test.csv --out a.csv", "not a tada_torch model"),
        ("fit train.csv --out test.csv", "is not a model"),
        ("detect test.csv --out a.xlsx", "only read"),
        ("export train.csv", "not a tada_torch model"),
    ],
)
def test_failures_are_one_line_and_touch_nothing(line, message, capsys):
    Path("link.csv").symlink_to("train.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert tada(line) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert error.startswith("tada: error: ")
    assert message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_late_failure_leaves_no_output(monkeypatch):
    monkeypatch.setattr("tada_torch.report.page.render_page", lambda *_: 1 / 0)
    assert tada("detect test.csv --out scores.csv --report report.html") == 1
    assert sorted(path.name for path in Path().iterdir()) == ["test.csv", "train.csv"]


def test_demo_finds_and_draws_the_anomaly(capsys):
    assert tada("demo") == 0
    assert "3 events stand out" in capsys.readouterr().out
    assert Path("tada-demo.html").stat().st_size > 10_000
    assert tada("demo --wheels") == 0
    assert float(re.search(r"ROC AUC ([\d.]+)", capsys.readouterr().out)[1]) > 0.98
    assert imread("tada-demo.png").std() > 0.05


def test_help_loads_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tada_torch", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "detect" in run.stdout
    assert not re.search(r"\| +(torch|numpy|pandas)$", run.stderr, re.MULTILINE)


def test_a_real_sensor_file(public_data):
    assert (
        main(["detect", str(public_data / "skab/valve1/0.csv"), "--window", "60", "--out", "scores.csv"]) == 0
    )
    scores = pd.read_csv("scores.csv")["score"]
    assert len(scores) == 1147
    assert np.isfinite(scores).all()


def test_a_weak_event_is_not_printed_with_the_strength_of_a_clear_one():
    events = pd.DataFrame({"start": [0], "end": [9], "strength": [1.97], "sentence": ["a rose"]})
    assert _table_lines(events)[1].split()[2] == "1.9"
