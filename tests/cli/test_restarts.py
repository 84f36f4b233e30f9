"""`tada watch FILE --state`: growing, rotated and truncated files, kills, and a full disk."""

import errno
import json
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.cli import _watch, main
from tests.detection.test_automatic import plant

TIMES = pd.date_range("2024-05-01", periods=3000, freq="10s", name="time")
FRAME = plant(1, 3000).set_axis(TIMES).round(3)
for start in range(300, 3000, 500):
    FRAME.iloc[start : start + 60, 2] += 9
HEADER, *LINES = FRAME.to_csv().splitlines(keepends=True)
WATCH = ["watch", "model.tada", "feed.csv", "--events", "--state", "state"]


@pytest.fixture(autouse=True)
def expected(tmp_path, monkeypatch, capsys):
    """The records of one undisturbed run."""
    monkeypatch.chdir(tmp_path)
    TadaDetector.auto(window=40).fit(plant(0, 3000).set_axis(TIMES)).save("model.tada")
    Path("whole.csv").write_text(HEADER + "".join(LINES))
    assert main(["watch", "model.tada", "whole.csv", "--events"]) == 0
    found = records(capsys.readouterr().out)
    assert sum(record["channels"] == ["heat"] and record["state"] == "open" for record in found) >= 6
    return found


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def once_each(found):
    return [
        (r["id"], r["state"], r["time"], r["sentence"])
        for r in {(r["id"], r["state"]): r for r in found}.values()
    ]


def add(text):
    with Path("feed.csv").open("a") as file:
        file.write(text)


def test_restarts_go_on_through_half_lines_rotation_and_truncation(expected, capsys):
    add(HEADER + "".join(LINES[:320]) + LINES[320][:27])
    assert main(WATCH) == main(WATCH) == 0
    add(LINES[320][27:] + "".join(LINES[321:1000]))
    Path("feed.csv").rename("feed.csv.1")
    add(HEADER + "".join(LINES[1000:1830]))
    assert main(WATCH) == 0
    Path("feed.csv").write_text("".join(LINES[1830:]))
    assert main(WATCH) == 0
    found = records(capsys.readouterr().out)
    assert len(found) == len(expected)
    assert once_each(found) == once_each(expected)


def test_real_kills_lose_no_event(expected):
    add(HEADER)
    with Path("records").open("w") as output:
        for part, pause in zip((LINES[:1100], LINES[1100:2100], LINES[2100:]), (0, 1.5, 0), strict=True):
            wanted = [r for r in expected if r["time"] <= part[-1][:19]]
            with subprocess.Popen(
                [sys.executable, "-m", "tada_torch", *WATCH, "--follow"], stdout=output
            ) as process:
                add("".join(part[:500]))
                deadline = time.monotonic() + 200
                time.sleep(0.2)
                add("".join(part[500:]))
                while once_each(records(Path("records").read_text())) != once_each(wanted):
                    if process.poll() is not None or time.monotonic() > deadline:
                        process.kill()
                        pytest.fail("the records did not come")
                    time.sleep(0.02)
                time.sleep(pause)
                process.kill()
    assert Path("state").exists()


def test_a_full_disk_stops_no_alarm_and_spoils_no_state(expected, capsys, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    add(HEADER + "".join(LINES[:1000]))
    assert main(WATCH) == 0
    before = Path("state").read_bytes()
    add("".join(LINES[1000:]))
    with monkeypatch.context() as patches:
        patches.setattr("os.fsync", full)
        patches.setattr(_watch, "_SAVE_SECONDS", 0)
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
    TadaDetector(30).fit(FRAME).save("model.tada")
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
    assert scores == pytest.approx(TadaDetector.load("model.tada").window_scores(wide))
