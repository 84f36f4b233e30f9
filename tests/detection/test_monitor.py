"""The exported monitor. Its oracle is the library's stream, which takes its rows in blocks."""

import copy
import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils import cpp_extension

from tada_torch import TadaDetector, correlation_graphs
from tada_torch.cli import main
from tests.oracles import coupled_series

BARE_RUNNER = """
import sys
sys.modules.update(dict.fromkeys(["tada_torch", "gudhi", "numba", "sklearn", "scipy", "numpy"]))
import torch
monitor = torch.jit.load(sys.argv[1])
print([monitor.step(torch.full([6], torch.nan))[1].tolist() for _ in range(60)][-1])
"""
TRAINING = coupled_series(3000, 6)


def faulty(seed=1, length=2400):
    """Faults of every kind, at random, so that many overlap."""
    random, rows = np.random.default_rng(seed), coupled_series(length, 6, seed=seed)
    for kind, start in enumerate(random.permutation(np.arange(100, length - 100, length // 9))[:8]):
        span, channel = slice(start, start + random.choice([40, 150, 500])), random.integers(6)
        values = rows[span, channel]
        changed = [
            values + 8,
            values[0],
            np.nan,
            5 * values,
            -values,
            values + np.linspace(0, 9, len(values)),
        ]
        if kind < len(changed):
            rows[span, channel] = changed[kind]
        else:
            rows[start : start + 50] = rows[start] if kind == len(changed) else np.nan
    return rows


def run(monitor, rows):
    scores, named, events = [], [], []
    for row in torch.from_numpy(rows):
        score, channels = monitor.step(row)
        scores.append(score)
        named.append(channels)
        events += monitor.events()
    return torch.stack(scores).numpy(), torch.stack(named).numpy(), events


def outline(events):
    return [(e.id, e.state, e.kind, e.row, e.start_row, round(e.strength, 3)) for e in events]


def saved_again(monitor):
    file = io.BytesIO()
    torch.jit.save(monitor, file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


def facts_of(path):
    extra = {"tada.json": ""}
    torch.jit.load(path, _extra_files=extra)
    return json.loads(extra["tada.json"])


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    made = {}
    for name, detector in {
        "auto": TadaDetector.auto(),
        "adapting": TadaDetector.auto(window=100, adapt=True),
        "paper": TadaDetector(30, 6, alpha=0.02),
    }.items():
        made[name] = detector.fit(TRAINING), tmp_path_factory.mktemp(name) / "monitor.pt"
        detector.export(made[name][1], stream=True)
    return made


def assert_matches(monitor, stream, rows):
    cut = len(rows) // 2 + 3
    first = run(monitor, rows[:cut])
    with torch.inference_mode():
        second = run(saved_again(monitor), rows[cut:])
    scores, results = np.concatenate([first[0], second[0]]), stream.update(rows)
    expected = pd.Series({result.row: result.score for result in results}).reindex(range(len(rows))).ffill()
    np.testing.assert_allclose(scores, expected, rtol=1e-8)
    events = stream.events()
    assert outline(first[2] + second[2]) == outline(events)
    return events


@pytest.mark.parametrize("name", ["auto", "adapting", "paper"])
def test_it_gives_the_scores_and_events_of_a_stream_and_can_be_saved_on_the_way(exports, name):
    detector, path = exports[name]
    events = assert_matches(torch.jit.load(path), detector.stream(), faulty())
    assert {"fault", "standstill", "dead feed"} <= {event.kind for event in events}
    assert (
        any(event.state == "accepted" for event in events) == (name == "adapting") == facts_of(path)["adapts"]
    )


def test_it_serves_an_updated_model_with_angles_slow_channels_and_further_views(tmp_path):
    def awkward(rows):
        rows = rows.copy()
        rows[:, 0], rows[::2, 1] = (20 * rows[:, 0]) % 360, np.nan
        return rows

    detector = TadaDetector(60, 5, views=["auto", "level"], adapt=True)
    detector.fit(pd.DataFrame(awkward(TRAINING), columns=["heading", *"abcde"]))
    detector.update(awkward(TRAINING[:500] + np.eye(6)[3] * 5)).export(tmp_path / "monitor.pt", stream=True)
    assert detector.scorer_.checks.turns.any()
    monitor = torch.jit.load(tmp_path / "monitor.pt")
    with torch.jit.optimized_execution(False):
        assert len(assert_matches(monitor, detector.stream(), awkward(faulty(2, 900)))) > 4


@pytest.mark.parametrize("name", ["auto", "paper"])
def test_it_names_the_faulty_channel_and_all_in_a_stall(exports, name):
    rows = coupled_series(1500, 6, seed=3)
    rows[300:500, 2] *= -1
    rows[900:1000], rows[1400:] = rows[900], np.inf
    _, named, events = run(torch.jit.load(exports[name][1]), rows)
    assert np.flatnonzero(named[480]).tolist() == [2]
    assert not named[[250, 880]].any()
    assert named[[990, 1499]].all()
    assert (events[-1].kind, events[-1].channels) == ("dead feed", list("012345"))


def test_blame_that_is_spread_evenly_does_not_look_like_a_stall(exports):
    rows = coupled_series(900, 6, seed=3)
    rows[500:] = np.random.default_rng(0).permuted(rows[500:], axis=0)
    named = run(torch.jit.load(exports["paper"][1]), rows)[1]
    assert 1 <= named.sum(1).max() <= 3


def test_float32_state_and_the_greatest_floats_give_the_streams_events(exports, tmp_path):
    detector = copy.deepcopy(exports["adapting"][0])
    detector.scorer_.views.float()
    detector.export(tmp_path / "monitor.pt", stream=True)
    monitor, stream, rows = torch.jit.load(tmp_path / "monitor.pt"), detector.stream(), faulty(length=900)
    rows[200:203, 1], rows[350:353, 1] = 1e300, 50
    stream.update(rows)
    assert [record[:5] for record in outline(run(monitor, rows)[2])] == [
        r[:5] for r in outline(stream.events())
    ]
    assert json.loads(saved_again(monitor).facts) == facts_of(tmp_path / "monitor.pt")


def test_a_second_sensor_is_named_during_an_event(exports):
    rows = coupled_series(700, 6, seed=3)
    rows[300:, 1] += 20
    rows[600:, 4] = rows[600, 4]
    named = run(torch.jit.load(exports["auto"][1]), rows)[1]
    assert [np.flatnonzero(named[row]).tolist() for row in (590, 690)] == [[1], [1, 4]]


@pytest.mark.parametrize("name", ["adapting", "paper"])
def test_a_gap_is_as_in_a_stream_and_a_reset_starts_afresh(exports, name):
    detector, path = exports[name]
    monitor, stream, rows = torch.jit.load(path), detector.stream(), coupled_series(900, 6, seed=3)
    rows[100:, 2] = 9 - rows[100:, 2]
    rows[560:600] = rows[560]
    first, named, _ = run(monitor, rows[:600])
    monitor.gap()
    assert named[-1].any()
    assert {event.state for event in monitor.events()} == {"close"}
    scores, named, _ = run(monitor, rows[600:])
    stream.update(rows[:600])
    stream.reset()
    results = stream.update(rows[600:])
    assert np.isnan(scores[: results[0].row]).all()
    assert not named[: results[0].row].any()
    np.testing.assert_allclose(scores[[r.row for r in results]], [r.score for r in results], rtol=1e-8)
    monitor.reset()
    np.testing.assert_array_equal(run(monitor, rows[:600])[0], first)


def test_a_stream_exports_what_it_has_accepted(exports, tmp_path):
    detector, path = exports["adapting"]
    stream, rows = detector.stream(), coupled_series(1400, 6, seed=3) + np.eye(6)[2] * 8
    stream.update(rows[:1000])
    stream.export(tmp_path / "adapted.pt", stream=True)
    fresh, adapted = (run(torch.jit.load(file), rows[1000:])[1] for file in (path, tmp_path / "adapted.pt"))
    assert fresh[50:100, 2].all()
    assert not adapted[50:100].any()
    assert stream.update(rows[1000:1008])[0].row > 1000


def test_its_state_does_not_grow_and_it_keeps_no_hold_on_a_row(exports):
    monitor, rows, sizes = torch.jit.load(exports["auto"][1]), torch.from_numpy(faulty(length=1000)), []
    buffer = torch.zeros(6, dtype=torch.float64)
    for _ in range(3):
        for row in rows:
            score, _ = monitor.step(buffer.copy_(row))
        sizes.append(len(monitor.save_to_buffer()))
    assert sizes[2] < sizes[0] + 4000
    assert len(monitor.events()) <= 32
    expected = exports["auto"][0].stream().update(rows.repeat(3, 1))[-1].score
    assert float(score) == pytest.approx(expected)
    assert not monitor.step(torch.zeros(6, requires_grad=True))[0].requires_grad
    with pytest.raises(torch.jit.Error, match=r"one row of shape \[6\], got \[1, 6\]"):
        monitor.step(torch.zeros(1, 6))


def test_it_needs_torch_alone(exports):
    command = [sys.executable, "-W", "ignore", "-c", BARE_RUNNER, exports["auto"][1]]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == f"{[True] * 6}\n"


def test_what_is_frozen_says_so_and_what_cannot_match_is_not_written(exports, tmp_path):
    class Moody(nn.Module):
        def forward(self, windows):
            return correlation_graphs(windows) * (1 + torch.rand(1))

    with pytest.raises(RuntimeError, match="does not give the stream's scores and events"):
        TadaDetector(30, 15, graph=Moody()).fit(TRAINING).export(tmp_path / "monitor.pt", stream=True)
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="frozen") as heard:
        TadaDetector(30, views="level", adapt=True).fit(TRAINING).export(tmp_path / "monitor.pt", stream=True)
    assert heard[-1].filename == __file__
    assert not facts_of(tmp_path / "monitor.pt")["adapts"]


@pytest.mark.parametrize("flags", [[], ["--stream"]])
def test_an_export_says_how_to_make_its_rows(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(
        {"time": pd.date_range("2026-01-01", periods=3000, freq="30s"), "flow": TRAINING[:, 0]}
    )
    frame["pump"] = np.where(TRAINING[:, 1] > 0, "ON", "OFF")
    frame["mode"] = np.where(TRAINING[:, 2] > 0, "wash", "rinse")
    frame.to_csv("normal.csv", index=False)
    main(["fit", "normal.csv", "--views", "level", "--window", "20", "--missing", "-999", "--out", "m.tada"])
    main(["export", "m.tada", *flags, "--out", "device.pt2"])
    assert ".pt2 is the suffix of torch.export" in capsys.readouterr().err
    facts = facts_of("device.pt2")
    assert (facts["channels"], facts["period"], facts["missing"]) == (["flow", "pump", "mode"], 30, ["-999"])
    assert (facts["words"]["on"], facts["words"]["off"]) == (1, 0)
    assert facts["states"] == {"mode": {"rinse": 0, "wash": 1}}
    assert hasattr(torch.jit.load("device.pt2"), "step") == bool(flags) == facts["stream"]


@pytest.mark.skipif(shutil.which("g++") is None, reason="needs g++")
def test_the_cpp_program_prints_the_events(exports, tmp_path):
    (libraries,), (_, path) = cpp_extension.library_paths(), exports["auto"]
    build = [
        "g++",
        "-std=c++20",
        Path(__file__).parents[2] / "examples/monitor.cpp",
        "-o",
        tmp_path / "monitor",
    ]
    build += [f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"]
    build += [f"-I{folder}" for folder in cpp_extension.include_paths()]
    subprocess.run([*build, f"-L{libraries}", f"-Wl,-rpath,{libraries}", "-ltorch_cpu", "-lc10"], check=True)
    rows, monitor = faulty(length=900), torch.jit.load(path)
    text = pd.DataFrame(rows).to_csv(header=False, index=False, lineterminator="\r\n")
    done = subprocess.run(
        [tmp_path / "monitor", path], input=f"1,2\n{text}gap\n", text=True, capture_output=True
    )
    events = run(monitor, rows)[2]
    monitor.gap()
    expected = [[e.id, e.state, e.kind, str(e.row), *e.channels] for e in events + monitor.events()]
    lines = [line.split("\t") for line in done.stdout.splitlines()]
    assert [fields[:4] + fields[5:] for fields in lines] == expected != []
    assert (done.returncode, done.stderr) == (0, "skipped line 1: it has 2 fields, not 6\n")
