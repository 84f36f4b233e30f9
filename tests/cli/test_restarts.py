"""`tada watch FILE --state`: growing, rotated and truncated files, kills, and a full disk."""

import errno
import io
import json
import shutil
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.cli import _service, main
from tada_torch.detection import StreamScorer
from tests.detection.test_automatic import plant

TIMES = pd.date_range("2024-05-01", periods=3000, freq="10s", name="time")
FRAME = plant(1, 1500).set_axis(TIMES[:1500]).round(3)
for start in range(300, 1500, 450):
    FRAME.iloc[start : start + 60, 2] += 9
HEADER, *LINES = FRAME.to_csv().splitlines(keepends=True)
WATCH = ["watch", "model.tada", "feed.csv", "--events", "--state", "state", "--metrics", "feed.prom"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("restarts") / "model.tada"
    TadaDetector.auto(window=40).fit(plant(0, 3000).set_axis(TIMES)).save(path)
    return path


@pytest.fixture(scope="module")
def expected(model):
    """The records of one undisturbed run."""
    whole = model.with_name("whole.csv")
    whole.write_text(HEADER + "".join(LINES))
    with redirect_stdout(io.StringIO()) as output:
        assert main(["watch", str(model), str(whole), "--events"]) == 0
    found = records(output.getvalue())
    assert sum(record["channels"] == ["heat"] and record["state"] == "open" for record in found) >= 3
    return found


@pytest.fixture(autouse=True)
def in_own_folder(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(model, "model.tada")


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def once_each(found):
    return [
        (r["id"], r["state"], r["time"], r["sentence"])
        for r in {(r["id"], r["state"]): r for r in found}.values()
    ]


def add(text, end="\n"):
    with Path("feed.csv").open("a", newline=end) as file:
        file.write(text)


@pytest.mark.parametrize("end", ["\n", "\r"])
def test_restarts_go_on_through_half_lines_rotation_and_truncation(expected, capsys, end):
    add(HEADER + "".join(LINES[:320]) + LINES[320][:27], end)
    assert main(WATCH) == main(WATCH) == 0
    add(LINES[320][27:] + "".join(LINES[321:600]), end)
    Path("feed.csv").rename("feed.csv.1")
    add(HEADER + "".join(LINES[600:1230]), end)
    assert main(WATCH) == 0
    Path("feed.csv").write_text("".join(LINES[1230:]), newline=end)
    assert main(WATCH) == 0
    found = records(capsys.readouterr().out)
    assert len(found) == len(expected)
    assert once_each(found) == once_each(expected)


def test_a_real_kill_loses_no_event(expected, capsys):
    """The state is saved inside an event, and the file is rotated before the kill."""

    def wait_for(condition):
        deadline = time.monotonic() + 200
        while not condition():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)

    def written():
        return records(Path("records").read_text())

    add(HEADER + "".join(LINES[:330]))
    command = [sys.executable, "-m", "tada_torch", *WATCH, "--follow"]
    with Path("records").open("w") as output, subprocess.Popen(command, stdout=output) as process:
        try:
            wait_for(lambda: Path("state").exists() and StreamScorer.load("state").source["line"] == 331)
            add("".join(LINES[330:500]))
            Path("feed.csv").rename("feed.csv.1")
            add(HEADER + "".join(LINES[500:1000]))
            wait_for(lambda: any(record["row"] > 750 for record in written()))
        finally:
            process.kill()
    add("".join(LINES[1000:]))
    assert main(WATCH) == 0
    assert once_each(written() + records(capsys.readouterr().out)) == once_each(expected)


def test_a_full_disk_stops_no_alarm_and_spoils_no_state(expected, capsys, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    add(HEADER + "".join(LINES[:1000]))
    assert main(WATCH) == 0
    before = Path("state").read_bytes()
    add("".join(LINES[1000:]))
    with monkeypatch.context() as patches:
        patches.setattr("os.fsync", full)
        patches.setattr(_service, "_WRITE_SECONDS", 0)
        assert main(WATCH) == 1
    out, err = capsys.readouterr()
    assert once_each(records(out)) == once_each(expected)
    assert "Still watching" in err
    assert Path("state").read_bytes() == before
    assert not list(Path().glob(".*partial"))
    assert main(WATCH) == 0
    assert set(once_each(records(capsys.readouterr().out))) < set(once_each(expected))


def test_a_state_of_another_model_and_unusable_input_are_refused(capsys):
    add(HEADER + "".join(LINES[:100]))
    assert main(WATCH) == 0
    TadaDetector(30, views="level").fit(FRAME).save("model.tada")
    assert main(WATCH) == 1
    assert "another model" in capsys.readouterr().err
    for rows in (5, 500):
        FRAME[:rows].assign(label=0).to_csv("bare.csv", header=False)
        assert main(["watch", "model.tada", "bare.csv"]) == 1


def test_long_lines_with_qualities_and_unknown_words(capsys):
    long = (
        FRAME[:200].melt(ignore_index=False, var_name="tag").sort_index(kind="stable").assign(quality="Good")
    )
    long = long.astype({"value": object})
    long.iloc[400, 1], long.iloc[501, 1:] = "Scan Off", (1e6, "Bad")
    long.to_csv("long.csv")
    assert main(["watch", "model.tada", "long.csv"]) == 0
    wide = FRAME[:200].copy()
    wide.iloc[100, 0] = wide.iloc[125, 1] = None
    scores = [record["score"] for record in records(capsys.readouterr().out)]
    whole_windows = TadaDetector.load("model.tada").window_scores(wide)
    assert scores[-len(whole_windows) :] == pytest.approx(whole_windows)


@pytest.mark.parametrize("change", ["2024-03-31 01:00Z", "2024-10-27 01:00Z"])
def test_a_clock_change_is_no_dead_feed_and_hides_no_fault(change, capsys):
    times = pd.Timestamp(change) + pd.to_timedelta(10 * (np.arange(400) - 280), "s")
    FRAME[:400].set_axis(times.tz_convert("Europe/Paris").tz_localize(None)).to_csv("feed.csv")
    assert main(WATCH) == 0
    found = records(capsys.readouterr().out)
    assert {record["kind"] for record in found} == {"fault"}
    assert any(r["channels"] == ["heat"] and 300 <= r["row"] < 310 and r["strength"] > 2 for r in found)
