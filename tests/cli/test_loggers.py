"""`tada watch` among loggers that die, restart and rotate, and outputs that stall or go."""

import gzip
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.cli import _service, main
from tada_torch.cli._follow import Follower
from tada_torch.detection import StreamScorer

TIMES = pd.date_range("2024-05-01", periods=400, freq="10s", name="time")
FRAME = pd.DataFrame(
    np.random.default_rng(0).normal(50, 1, (400, 3)).round(3), TIMES, ["flow", "level", "heat"]
)
HEADER, *LINES = FRAME.to_csv().splitlines(True)
FEEDS = {
    "dates": FRAME.to_csv(),
    "unix times": FRAME.set_axis(pd.Index(1_714_521_600 + 10 * np.arange(400), name="time")).to_csv(),
    "no header": "\n" + FRAME.to_csv(header=False),
    "json": "\n" + FRAME.set_axis(TIMES.astype(str)).reset_index().to_json(orient="records", lines=True),
}
WATCH = ["watch", "model.tada", "feed.csv", "--state", "state"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("loggers") / "model.tada"
    TadaDetector(20, views="level").fit(FRAME).save(path)
    return path


@pytest.fixture(autouse=True)
def in_own_folder(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(model, "model.tada")


def records(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


class Logger:
    """Writes and rotates as logrotate does, with a clock of its own: the system's is too coarse."""

    def __init__(self):
        self.log, self.clock, self.n_rotated = Path("feed.csv"), count(1_700_000_000), 0

    def write(self, text):
        with self.log.open("a") as file:
            file.write(text)
        os.utime(self.log, (now := next(self.clock), now))

    def rotate(self, by_copy):
        for number in range(self.n_rotated, 0, -1):
            Path(f"feed.csv.{number}").rename(f"feed.csv.{number + 1}")
        self.n_rotated += 1
        if by_copy:
            shutil.copy2(self.log, "feed.csv.1")
            self.log.write_text("")
        else:
            self.log.rename("feed.csv.1")


@pytest.mark.parametrize("form", FEEDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_feed_that_is_torn_glued_and_rotated_loses_only_its_damaged_lines(form, seed, monkeypatch):
    header, *lines = FEEDS[form].splitlines(True)
    header, random, logger = header.lstrip(), np.random.default_rng(seed), Logger()
    taken, update = [], StreamScorer.update
    monkeypatch.setattr(StreamScorer, "update", lambda *a: taken.append(tuple(a[1].values)) or update(*a))
    logger.write(header + "".join(lines[:20]))
    assert main(WATCH) == 0
    damaged = set()
    for row in range(20, 400, 4):
        line, cut = lines[row], random.integers(1, len(lines[row]) - 1)
        mishap = random.choice(
            ["none", "glued", "header", "nul", "rotated", "torn at rotation", "split", "torn header"]
        )
        if mishap in ("glued", "header", "nul"):
            logger.write(line[:cut] + {"glued": "", "header": header, "nul": "\0" * 50}[mishap])
            damaged |= {row} if mishap == "header" and header else {row, row + 1}
        elif mishap in ("torn at rotation", "split"):
            logger.write(line[:cut])
            if random.random() < 0.3:
                assert main(WATCH) == 0
            logger.rotate(by_copy=random.random() < 0.5)
            logger.write(line[cut:] if mishap == "split" else header)
            damaged.add(row)
        else:
            if mishap != "none":
                logger.rotate(by_copy=random.random() < 0.5)
                stump = header[: random.integers(len(header) or 1)] + random.choice(["", "\n"])
                logger.write(stump * (mishap == "torn header") + header)
            logger.write(line)
        logger.write("".join(lines[row + 1 : row + 4]))
        if random.random() < 0.15:
            assert main(WATCH) == 0
    assert main(WATCH) == 0

    numbers = {tuple(values): row for row, values in enumerate(FRAME.to_numpy())}
    rows = [numbers.get(values, values) for values in taken]
    assert [row for row in rows if row not in damaged] == sorted(set(range(400)) - damaged)
    assert rows == sorted(set(rows))


@pytest.mark.parametrize(("last", "is_read"), [("7", False), ("70.2", False), ("70.125", True)])
def test_a_last_line_without_its_end_is_read_only_if_its_number_is_whole(last, is_read, capsys):
    Path("feed.csv").write_text(HEADER + "".join(LINES[:21]) + f"{TIMES[21]},50,50,{last}")
    assert main(WATCH[:3]) == 0
    out, err = capsys.readouterr()
    assert (records(out)[-1]["row"], "may be cut off" in err) == (21 if is_read else 19, not is_read)


@pytest.mark.parametrize("extra", ["0,time", "time,101"])
def test_a_header_with_a_number_for_a_name_is_no_stump(extra, capsys):
    table = FRAME[:30].reset_index().assign(**{"0": 1, "101": 1})
    table[[*extra.split(","), *FRAME.columns]].to_csv("feed.csv", index=False)
    assert main(WATCH) == 0
    assert "skipped" not in capsys.readouterr().err


def test_a_stump_within_the_time_costs_its_line(capsys):
    Path("feed.csv").write_text(HEADER + "".join(LINES[:25]) + LINES[25][:16] + "".join(LINES[26:30]))
    assert main(WATCH) == 0
    assert "skipped line 27: its time" in capsys.readouterr().err


def test_a_log_that_outruns_its_reader_is_reported(capsys):
    logger = Logger()
    logger.write(LINES[0])
    with closing(Follower("feed.csv", None, None, follow=True, may_grow=True)) as follower:
        taken = list(follower.lines())
        for line in LINES[1:4]:
            logger.log.replace("feed.csv.1")
            logger.write(line)
        taken += follower.lines()
    assert b"".join(taken).decode() == LINES[0] + LINES[2] + LINES[3]
    assert "rows may be lost" in capsys.readouterr().err


def test_rotated_files_that_cannot_be_read_are_named_and_another_machines_are_left_alone(capsys):
    logger = Logger()
    logger.write(HEADER + "".join(LINES[:30]))
    assert main(WATCH) == 0
    logger.log.unlink()
    Path("feed.csv.1.gz").write_bytes(gzip.compress("".join(LINES[30:60]).encode()))
    Path("feed-2.csv").write_text("".join(LINES[200:]))
    logger.write(HEADER + "".join(LINES[60:90]))
    assert main(WATCH) == 0
    out, err = capsys.readouterr()
    assert "the old one is gone" in err and "feed.csv.1.gz is compressed" in err
    assert records(out)[-1]["row"] == 59


def test_a_feed_whose_lines_are_mostly_skipped_is_one_dead_feed_across_a_restart(capsys):
    Path("feed.csv").write_text(
        HEADER + "".join(LINES[:30]) + "".join(f"1,2\n3,4\n{line}" for line in LINES[30:80])
    )
    watch = [*WATCH, "--events", "--min-strength", "100", "--metrics", "feed.prom"]
    assert main(watch) == 0
    assert 'tada_dead_feed{monitor="feed"} 1' in Path("feed.prom").read_text()
    Logger().write("".join(LINES[80:]))
    assert main(watch) == 0
    opening, closing = records(capsys.readouterr().out)
    assert (opening["kind"], opening["state"], closing["state"]) == ("dead feed", "open", "close")
    assert opening["id"] == closing["id"] and "2 fields, not 4" in opening["sentence"]


def test_the_largest_number_alarms_in_valid_json(capsys):
    FRAME.mask(FRAME["heat"].argmax() == np.arange(1200).reshape(400, 3), sys.float_info.max).to_csv(
        "feed.csv"
    )
    for flags in ([], ["--events"]):
        assert main([*WATCH[:3], *flags]) == 0
        assert max(record["score"] for record in records(capsys.readouterr().out)) > 1e100


def test_a_state_has_one_owner_who_clears_what_kills_have_left(capsys):
    Path("feed.csv").write_text(HEADER + "".join(LINES[:30]))
    litter, others = Path(".state.0123456789ab.partial"), Path(".other.0123456789ab.partial")
    litter.touch(), others.touch()
    with _service.owning("state"):
        assert main(WATCH) == 1
    assert "state is in use" in capsys.readouterr().err and litter.exists()
    assert main(WATCH) == 0
    assert (litter.exists(), others.exists()) == (False, True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full, and sets a pipe's size")
def test_a_full_log_does_not_end_the_watch_and_a_stalled_reader_does_not_keep_it_from_ending():
    import fcntl

    Path("feed.csv").write_text(HEADER + "1,2\n" + "".join(LINES))
    unread, output = os.pipe()
    fcntl.fcntl(output, fcntl.F_SETPIPE_SZ, 4096)
    command = [sys.executable, "-m", "tada_torch", *WATCH, "--follow"]
    with (
        Path("/dev/full").open("w") as full,
        subprocess.Popen(command, stdout=output, stderr=full) as process,
    ):
        try:
            while not select.select([unread], [], [], 0.1)[0]:
                assert process.poll() is None
            time.sleep(1)  # The pipe fills.
            process.terminate()
            assert process.wait(60) == -signal.SIGTERM
        finally:
            process.kill()
    assert 20 < len(records(os.read(unread, 4096).decode())) < 190
    os.close(unread), os.close(output)
