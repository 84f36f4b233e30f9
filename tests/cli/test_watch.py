import errno
import io
import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.cli import _service, _watch, main
from tada_torch.cli._metrics import Progress, write_metrics
from tada_torch.cli._parser import parse
from tada_torch.cli._pipe import Pipe
from tada_torch.detection import StreamScorer
from tada_torch.io.series import as_series
from tests.oracles import coupled_series

TIMES = pd.date_range("2024-05-01", periods=100, freq="s", name="timestamp")
FRAME = pd.DataFrame((coupled_series(100, 4, seed=1) + np.arange(4)).round(4), TIMES, list("abcd"))
FRAME.iloc[30, 1] = np.nan
HEADER, *LINES = FRAME.to_csv().encode().splitlines(keepends=True)
needs_named_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    train = pd.DataFrame(coupled_series(3000, 4) + np.arange(4), columns=list("abcd"))
    train.index = pd.date_range("2024-04-01", periods=len(train), freq="s")
    # Ten periods would make the tests wait ten seconds for a dead feed.
    detector = TadaDetector(20, 5, views=("topology", "level")).fit(as_series(train, max_gap=1.01))
    path = tmp_path_factory.mktemp("watch") / "m"
    detector.save(path)
    return str(path), detector.window_scores(FRAME)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def watch(model, monkeypatch, capsys):
    def run(content, *arguments):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        status = main(["watch", model[0], "--missing", "-999", *arguments])
        out, err = capsys.readouterr()
        return status, [json.loads(line) for line in out.splitlines()], err

    return run


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(header=False, na_rep="-999.0"),
        FRAME.to_csv(header=False, index=False, sep=" ", na_rep="nan"),
        "\ufeff# plant 3\n\n"
        + FRAME.iloc[:, ::-1]
        .assign(label=0)
        .to_csv(sep=";", decimal=",", na_rep="Bad", lineterminator="\r\n"),
        FRAME.to_csv(lineterminator="\r"),
        FRAME.set_axis(TIMES.astype(str)).reset_index().to_json(orient="records", lines=True),
    ],
    ids=["header", "no header", "bare", "european", "carriage returns", "json"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("file", [[], ["feed"]], ids=["standard input", "file"])
def test_each_form_gives_the_batch_scores(watch, model, text, encoding, file):
    Path("feed").write_bytes(text.encode(encoding))
    status, results, _ = watch(b"" if file else text.encode(encoding), *file)
    assert status == 0
    np.testing.assert_allclose([result["score"] for result in results], model[1], rtol=1e-6)
    assert results[0]["row"] == 19
    assert results[0].get("time") == ("2024-05-01 00:00:19" if "2024" in text else None)


def test_malformed_rows_are_reported_and_skipped(watch, model):
    lines = FRAME.to_csv().encode().splitlines()
    lines[40:40] = [
        b"1,2",
        b"\xff\x00\xfe",
        b't,"1,234",2,3,4,5',
        b"9" * (3 << 20),
        b"a,b,c,x,y",
        lines[0],
    ]
    status, results, err = watch(b"\n".join(lines))
    assert status == 0
    np.testing.assert_allclose([result["score"] for result in results], model[1], rtol=1e-6)
    assert [line.split(":")[1] for line in err.splitlines()[1:]] == [
        f" skipped line {n}" for n in range(41, 46)
    ]


def test_a_missing_channel_is_named(watch):
    status, results, err = watch(FRAME.drop(columns="c").to_csv().encode())
    assert (status, results) == (1, [])
    assert "'c'" in err


def test_flags_may_stand_on_either_side_of_the_file(capsys):
    flags = ["--events", "--state", "s", "--adapt"]
    expected = parse(["watch", "m", "f", *flags])
    assert parse(["watch", "m", *flags, "f"]) == parse(["watch", *flags, "m", "f"]) == expected
    for wrong in (["--events", "f", "g"], ["--event", "f"]):
        with pytest.raises(SystemExit):
            parse(["watch", "m", *wrong])
        assert "unrecognized arguments" in capsys.readouterr().err


def test_lines_are_flushed_and_a_closed_pipe_is_a_clean_end(model):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-m", "tada_torch", "watch", model[0]], bufsize=0, **pipes
    ) as process:
        process.stdin.write(HEADER + b"".join(LINES[:20]))
        assert json.loads(process.stdout.readline())["score"] == pytest.approx(model[1][0])
        process.stdout.close()
        process.stdin.write(b"".join(LINES[20:]))
        assert process.wait(60) == 0
        assert b"Error" not in process.stderr.read()


def metrics(path="pump.prom"):
    """By name and by the value of any second label, as Prometheus's own parser reads them."""
    parser = pytest.importorskip("prometheus_client.parser")
    found = {}
    for family in parser.text_string_to_metric_families(Path(path).read_bytes().decode()):
        for sample in family.samples:
            assert sample.labels.pop("monitor") == Path(path).stem
            found[" ".join([sample.name.removeprefix("tada_"), *sample.labels.values()])] = sample.value
    return found


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def has_metric(line):
    return lambda: Path("pump.prom").exists() and f"\ntada_{line}\n" in Path("pump.prom").read_text()


def has_read(rows):
    return has_metric(f'rows_read_total{{monitor="pump"}} {rows}')


@pytest.fixture
def live(model, monkeypatch, capsys):
    """Watch while `operator` runs beside it, and then stop the watcher with a real signal."""
    monkeypatch.setattr(_service, "_WRITE_SECONDS", 0.01)
    monkeypatch.setattr(_watch, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(_service, "_STOP_SECONDS", 100)
    monkeypatch.setattr(_watch, "_LEAST_SILENCE_SECONDS", 0)

    def run(operator, *arguments, stop=signal.SIGINT):
        failures, has_ended = [], threading.Event()

        def operate():
            try:
                wait_for(has_read(0))
                operator()
            except BaseException as error:
                failures.append(error)
            if not has_ended.is_set():
                signal.raise_signal(stop)

        old = signal.signal(stop, signal.default_int_handler)
        threading.Thread(target=operate, daemon=True).start()
        try:
            assert main(["watch", model[0], "--metrics", "pump.prom", *arguments]) == 130
        finally:
            has_ended.set()
            signal.signal(stop, old)
        if failures:
            raise failures[0]
        out, err = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()], err

    return run


@contextmanager
def open_standard_input(monkeypatch):
    """Yields the function that writes to it."""
    reading, writing = os.pipe()
    with os.fdopen(reading) as stdin, os.fdopen(writing, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield writer.write


def test_silent_standard_input_is_a_dead_feed_and_its_files_are_written_meanwhile(live, monkeypatch):
    def operator():
        write(HEADER + b"".join(LINES[:10]))
        wait_for(has_metric('dead_feed{monitor="pump"} 1'))
        wait_for(lambda: Path("state").exists() and StreamScorer.load("state").open_events())
        silent.append(Path("pump.prom").read_bytes())
        wait_for(lambda: Path("pump.prom").read_bytes() != silent[0])
        write(LINES[10])
        wait_for(has_read(11))

    silent = []
    with open_standard_input(monkeypatch) as write:
        events, _ = live(operator, "--events", "--state", "state")
    assert [(event["kind"], event["state"]) for event in events] == [
        ("dead feed", "open"),
        ("dead feed", "close"),
    ]
    Path("silent").mkdir()
    Path("silent/pump.prom").write_bytes(silent[0])
    then, now = metrics("silent/pump.prom"), metrics()
    assert [then[f"open_events {channel}"] for channel in "abcd"] == [1] * 4
    assert then["heartbeat_timestamp_seconds"] - then["last_row_timestamp_seconds"] > 1
    assert (now["dead_feed"], now["open_events a"]) == (0, 0)
    assert math.isnan(now["score"])


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_the_state_first(live, watch, model, monkeypatch, stop):
    def operator():
        write(HEADER + b"".join(LINES[:20]))
        wait_for(lambda: results)

    results, update = [], StreamScorer.update
    monkeypatch.setattr(_service, "_WRITE_SECONDS", 100)
    with monkeypatch.context() as patches, open_standard_input(patches) as write:
        patches.setattr(StreamScorer, "update", lambda *a: results.extend(new := update(*a)) or new)
        before, _ = live(operator, "--state", "state", stop=stop)
    _, after, _ = watch(b"".join(LINES[20:]), "--state", "state")
    np.testing.assert_allclose([result["score"] for result in before + after], model[1], rtol=1e-6)


@needs_named_pipes
def test_a_followed_pipe_outlives_its_writers(live, model):
    def operator():
        Path("feed").write_bytes(HEADER + b"".join(LINES[:30]).rstrip())
        wait_for(has_read(30))
        Path("feed").write_text(FRAME.iloc[30:60, ::-1].to_csv())
        wait_for(has_read(60))
        os.mkfifo("new")
        Path("new").replace("feed")
        Path("feed").write_text(FRAME.iloc[60:, ::-1].to_csv(header=False))
        wait_for(has_read(100))

    os.mkfifo("feed")
    results, _ = live(operator, "feed", "--follow")
    np.testing.assert_allclose([result["score"] for result in results], model[1], rtol=1e-6)


@needs_named_pipes
def test_a_pipe_ends_with_its_writer_and_a_restart_remembers_its_header(watch, model):
    os.mkfifo("feed")
    scores = []
    for text in (FRAME.iloc[:50, ::-1].to_csv(), FRAME.iloc[50:, ::-1].to_csv(header=False)):
        threading.Thread(target=Path("feed").write_text, args=(text,), daemon=True).start()
        scores += [result["score"] for result in watch(b"", "feed", "--state", "state")[1]]
    np.testing.assert_allclose(scores, model[1], rtol=1e-6)


@needs_named_pipes
def test_a_pipe_that_has_ended_takes_no_more_rows():
    os.mkfifo("feed")
    threading.Thread(target=Path("feed").write_bytes, args=(b"1,2\n",), daemon=True).start()
    with closing(Pipe("feed", None, follow=False)) as pipe:
        while not pipe.is_finished:
            pipe.wait(1)
            list(pipe.lines())
        with pytest.raises(OSError, match=os.strerror(errno.ENXIO)):  # It has no reader.
            os.open("feed", os.O_WRONLY | os.O_NONBLOCK)


def test_a_crlf_in_two_reads_is_one_line_end(live, monkeypatch):
    def operator():
        write(HEADER + LINES[0].rstrip() + b"\r")
        wait_for(has_read(1))
        write(b"\n1,2\r\n" + LINES[1])
        wait_for(has_read(2))

    with open_standard_input(monkeypatch) as write:
        assert "skipped line 3:" in live(operator)[1]


def test_metrics_count_the_rows_and_can_be_read_by_another_user(watch, model):
    began, mask = time.time(), os.umask(0o077)
    try:
        feed = b"".join([HEADER, *LINES[:50], b"1,2\n", *LINES[3:5], *LINES[50:]])
        _, results, _ = watch(feed, "--metrics", "pump.prom")
    finally:
        os.umask(mask)
    assert [path.name for path in Path().iterdir()] == ["pump.prom"]
    assert Path("pump.prom").stat().st_mode & 0o044 == 0o044
    found = metrics()
    assert found["score"] == results[-1]["score"]
    assert found["threshold"] == pytest.approx(TadaDetector.load(model[0]).window_threshold_)
    counts = ["rows_read_total", "rows_skipped_total malformed", "rows_skipped_total late"]
    assert [found[name] for name in counts] == [102, 1, 2]
    assert began < found["last_row_timestamp_seconds"] <= found["heartbeat_timestamp_seconds"] <= time.time()


def test_metrics_name_the_faulty_channel_whatever_it_is_called(model):
    names = ['say "a"', "C:\\new\\", "two\nlines", "°C {x=1}"]
    scorer = TadaDetector.load(model[0]).stream().scorer
    scorer.channels = names
    stream = StreamScorer(scorer)
    stream.update(FRAME.fillna(1).to_numpy() + np.outer(np.arange(100) > 70, [0, 0, 50, 0]))
    write_metrics("pump.prom", stream, Progress())
    assert [metrics()[f"open_events {name}"] for name in names] == [0, 0, 1, 0]


def test_metrics_that_cannot_be_written_warn_once_and_stop_nothing(watch, model, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    watch(HEADER, "--metrics", "pump.prom")
    before = Path("pump.prom").read_bytes()
    monkeypatch.setattr("os.fsync", full)
    status, results, err = watch(FRAME.to_csv().encode(), "--metrics", "pump.prom")
    assert (status, len(results), err.count("Still watching")) == (0, len(model[1]), 1)
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


@pytest.mark.parametrize("name", ["model", "feed", "state", "notes"])
def test_metrics_overwrite_no_other_file(watch, model, name):
    Path("feed").write_bytes(b"")
    Path("notes").write_text("mine")
    status, _, err = watch(
        b"", "feed", "--state", "state", "--metrics", model[0] if name == "model" else name
    )
    assert status == 1
    assert "overwritten" in err


def test_state_words_units_and_a_declared_delimiter_are_read_as_in_a_file(tmp_path, capsys):
    table = FRAME.fillna(0).assign(
        a=np.where(FRAME["a"] > 0, "Running", "Stopped"),
        c=[f"{value:.3f} s" if value > 2 else f"{1000 * value:.1f} ms" for value in FRAME["c"]],
    )
    file, model = str(tmp_path / "feed.csv"), str(tmp_path / "model.tada")
    (tmp_path / "feed.csv").write_text("sep=,\n" + table.to_csv())
    TadaDetector(20, views="level").fit(file).save(model)
    assert main(["watch", model, file]) == 0
    scores = [json.loads(line)["score"] for line in capsys.readouterr().out.splitlines()]
    np.testing.assert_allclose(scores, TadaDetector.load(model).window_scores(file), rtol=1e-6)


@pytest.mark.parametrize("is_json", [False, True])
def test_the_rest_of_a_line_that_a_stop_cut_in_two_is_no_row(model, watch, monkeypatch, is_json):
    read, write = os.pipe()
    lines = [line.partition(b",")[2] for line in LINES]
    lines = FRAME.to_json(orient="records", lines=True).encode().splitlines(True) if is_json else lines
    os.write(write, b"".join(lines[:50]) + lines[50][:3])
    with os.fdopen(read) as source, os.fdopen(write, "wb"):
        monkeypatch.setattr(sys, "stdin", source)
        with closing(_watch._Watcher(parse(["watch", model[0], "--state", "state"]))) as watcher:
            watcher._source.wait(5)
            watcher.run([signal.SIGTERM])
    _, records, err = watch(lines[50][3:] + b"".join(lines[51:]), "--state", "state")
    assert "skipped line 1: it may be the rest of a line" in err
    assert records[-1]["row"] == 94
