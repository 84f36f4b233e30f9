"""Answers from the command line: dates, updates, muted channels, and a model that changes under a watcher."""

import json
import re
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.cli import main
from tada_torch.detection import StreamScorer
from tests.detection.test_policy import readings

NORMAL, WARM = readings(0, 3000), readings(1, 2880)
WARM.loc["2025-01-07":, "heat"] += 12
WARM.iloc[2500:2560, 0] += 15
HEADER, *LINES = WARM.to_csv().splitlines(True)
UPDATE = ["update", "model.tada", "warm.csv", "--from", "2025-01-07", "--to", "2025-01-07 12:00"]
WATCH = ["watch", "model.tada", "feed.csv", "--events", "--min-strength", "2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("answers")
    TadaDetector.auto().fit(NORMAL).save(folder / "model.tada")
    WARM.to_csv(folder / "warm.csv"), WARM.to_csv(folder / "feed.csv")
    return folder


@pytest.fixture(autouse=True)
def in_own_folder(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def clear_events(model, *flags):
    assert main(["score", model, "warm.csv", "--min-strength", "2", "--events", "events.json", *flags]) == 0
    return [event["channels"] for event in json.loads(Path("events.json").read_text())]


def watched(capsys):
    return [json.loads(line) for line in capsys.readouterr().out.splitlines() if line.startswith("{")]


def test_an_update_on_some_dates_ends_the_false_alarm_and_keeps_the_fault(capsys):
    assert clear_events("model.tada") == [["heat"], ["flow"]]
    assert main([*UPDATE, "--out", "new.tada"]) == 0
    assert re.search(r"721 normal rows, \d% alarm now, against 100% before", capsys.readouterr().out)
    assert clear_events("new.tada", "--from", "2025-01-07") == [["flow"]]
    assert main([*UPDATE, "--out", "model.tada"]) == main([*UPDATE, "--out", "feed.csv"]) == 1


def test_an_update_of_one_machine_keeps_the_others():
    TadaDetector(20, views="level").fit({"north": NORMAL, "south": NORMAL}).save("model.tada")
    assert main([*UPDATE, "--machine", "south", "--out", "new.tada"]) == 0
    alarms = TadaDetector.load("new.tada").predict(dict.fromkeys(("north", "south"), WARM[1500:2400]))
    assert alarms["north"].mean() > 0.9 and alarms["south"].mean() < 0.1


def test_a_machine_takes_only_its_own_rows_of_a_shared_table(capsys):
    both = {"north": WARM[1500:2400], "south": WARM[:900]}
    pd.concat(both, names=["site"]).to_csv("warm.csv")
    pd.concat({"north": NORMAL, "south": NORMAL}, names=["site"]).to_csv("normal.csv")
    assert main(["fit", "normal.csv", "--by", "site", "--views", "level", "--out", "model.tada"]) == 0
    assert main([*UPDATE[:3], "--machine", "south", "--out", "new.tada"]) == 0
    assert TadaDetector.load("new.tada").machines_["south"].predict(both["north"]).mean() > 0.9
    assert main(["watch", "model.tada", "warm.csv", "--machine", "south"]) == 0
    assert {line["time"][:10] for line in watched(capsys)} == {"2025-01-06"}


@pytest.mark.parametrize("start", range(700, 708, 2))
def test_a_fault_on_top_of_an_answered_shift_is_told_as_the_new_one(start):
    series, detector = WARM[1500:2300].copy(), TadaDetector.load("model.tada").update(WARM[1440:2160])
    series.iloc[start:, 2] += 25
    stream = detector.stream(min_strength=2)
    stream.update(series)
    assert re.match(r"heat rose from 6\d to 8\d", stream.events()[0].sentence)


def test_a_mistyped_name_and_an_input_are_not_muted_in_silence(capsys):
    assert main(["score", "model.tada", "warm.csv", "--ignore", "haet"]) == 0
    assert "'haet', which is no channel and no column" in capsys.readouterr().err
    with pytest.raises(ValueError, match="is an input"):
        TadaDetector.auto(inputs="flow").fit(NORMAL[:500]).mute(["flow"])


def test_dates_choose_the_rows_of_every_command(capsys):
    day = ["--from", "2025-01-06 06:00", "--to", "2025-01-06"]
    assert main(["fit", "warm.csv", "--views", "level", "--out", "day.tada", *day]) == 0
    assert TadaDetector.load("day.tada").predict(WARM[1600:]).mean() > 0.9
    assert main(["warm.csv", "--out", "scores.csv", *day]) == 0
    assert pd.read_csv("scores.csv")["time"].iloc[[0, -1]].tolist() == [
        "2025-01-06 06:00:00",
        "2025-01-06 23:59:00",
    ]
    assert main([*WATCH[:3], *day]) == 0
    assert {line["time"][:13] for line in watched(capsys)} == {
        f"2025-01-06 {hour:02}" for hour in range(6, 24)
    }
    assert main(["score", "model.tada", "warm.csv", "--from", "2026-01-01"]) == 1
    assert "The data runs from 2025-01-06" in capsys.readouterr().err


@pytest.mark.parametrize("is_absent", [False, True])
def test_an_ignored_channel_is_mute_and_the_others_are_watched(is_absent, capsys):
    if is_absent:
        for name in ("warm.csv", "feed.csv"):
            WARM.drop(columns="heat").to_csv(name)
    assert clear_events("model.tada", "--ignore", "Heat") == [["flow"]]
    assert "Not checked: heat, by --ignore" in capsys.readouterr().out
    assert main([*WATCH, "--ignore", "he*"]) == 0
    assert [event["channels"] for event in watched(capsys)] == [["flow"]] * 2


@pytest.mark.parametrize(
    ("name", "words"), [("heat,haet", "'haet', which is no channel of the model"), ("*", "none is left")]
)
def test_ignoring_nothing_or_everything_is_refused(name, words, capsys):
    assert main([*WATCH, "--ignore", name]) == 1
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("way", ["hangup", "restart", "ignore"])
def test_an_answer_closes_the_open_event_under_its_id_and_loses_no_row(way, capsys, monkeypatch):
    assert main([*UPDATE, "--out", "new.tada"]) == 0
    watch, update = [*WATCH, "--state", "state"], StreamScorer.update

    def answering(stream, reading):
        if stream.latest()[0] == 1700:
            Path("model.tada").write_text("half a model")
            signal.raise_signal(signal.SIGHUP)
        if stream.latest()[0] == 1800:
            Path("new.tada").replace("model.tada")
            signal.raise_signal(signal.SIGHUP)
        return update(stream, reading)

    if way == "hangup":
        monkeypatch.setattr(StreamScorer, "update", answering)
    else:
        Path("feed.csv").write_text(HEADER + "".join(LINES[:1800]))
        assert main(watch) == 0
        shutil.copy("warm.csv", "feed.csv")
        watch += ["--ignore", "heat"] * (way == "ignore")
        if way == "restart":
            Path("new.tada").replace("model.tada")
    assert main(watch) == main(watch) == 0
    out, err = capsys.readouterr()
    opening, closing, fault = [json.loads(line) for line in out.splitlines()[2:5]]
    assert (opening["id"], opening["channels"], closing["state"]) == (closing["id"], ["heat"], "close")
    assert 1800 < closing["row"] < 2200
    assert (fault["channels"], fault["time"]) == (["flow"], str(WARM.index[fault["row"]]))
    assert ("still watching with the old model" in err) == (way == "hangup")


def test_a_running_stream_refuses_a_model_of_another_shape():
    stream = TadaDetector.load("model.tada").stream()
    with pytest.raises(ValueError, match="other channels, views"):
        stream.take_model_of(TadaDetector(20, views="level").fit(NORMAL).stream())
