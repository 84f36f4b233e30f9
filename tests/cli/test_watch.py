import io
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.cli import main
from tests.oracles import coupled_series

TIMES = pd.date_range("2024-05-01", periods=100, freq="s", name="timestamp")
FRAME = pd.DataFrame((coupled_series(100, 4, seed=1) + np.arange(4)).round(4), TIMES, list("abcd"))
FRAME.iloc[30, 1] = np.nan


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    train = pd.DataFrame(coupled_series(3000, 4) + np.arange(4), columns=list("abcd"))
    detector, path = (
        TadaDetector(20, 5, views=("topology", "level")).fit(train),
        tmp_path_factory.mktemp("watch") / "m",
    )
    detector.save(path)
    return str(path), detector.window_scores(FRAME)


@pytest.fixture
def watch(model, monkeypatch, capsys):
    def run(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        status = main(["watch", model[0], "--missing", "-999"])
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
    ],
    ids=["header", "no header", "bare", "european"],
)
def test_each_form_gives_the_batch_scores(watch, model, text):
    status, results, _ = watch(text.encode())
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


@pytest.mark.parametrize(("ending", "status"), [("closed pipe", 0), ("interrupt", 130)])
def test_lines_are_flushed_and_the_end_is_clean(model, ending, status):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    lines = FRAME.to_csv().encode().splitlines(keepends=True)
    # A test runner in the background would otherwise pass on that Ctrl-C is ignored.
    listen = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(
        [sys.executable, "-m", "tada_torch", "watch", model[0]], bufsize=0, **pipes, **listen
    ) as process:
        process.stdin.write(b"".join(lines[:21]))
        assert json.loads(process.stdout.readline())["score"] == pytest.approx(model[1][0])
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(b"".join(lines[21:]))
        assert process.wait(60) == status
        assert b"Error" not in process.stderr.read()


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
