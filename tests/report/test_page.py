import re
from base64 import b64decode
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.cli import main
from tada_torch.fitting.inputs import Table
from tada_torch.report import plot_scores, write_report
from tada_torch.report._clock import Clock
from tada_torch.report._shape import find_story
from tada_torch.report._signals import pack
from tada_torch.report.page import Subject, render_page
from tests.report.reading import data_of, unpack


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_command_writes_what_was_read_chosen_and_warned_of(plant):
    plant[1].to_csv("test.csv")
    plant[1][2000:].to_csv("train.csv")
    line = "detect test.csv --train train.csv --window 40 --views level --report report.html"
    assert main(line.split()) == 0
    page = Path("report.html").read_text("utf-8")
    words = re.sub(r"<script.*?</script>", "", page, flags=re.DOTALL)
    for text in ("3,000 rows", "level view over 40", "<dd>train.csv</dd>", "1 long gap in time", "ROC AUC"):
        assert text in words
    assert "&lt;/script&gt;&lt;script&gt;window.hit" in words
    assert page.count("</script>") == 3


def test_only_clear_events_look_like_faults(plant):
    found = plant[0].findings(plant[1])
    clear = (found.events["strength"] >= 2).to_numpy()
    assert 0 < clear.sum() < len(clear)
    page = render_page("bad \udcff name", [Subject("pump", found, ["Try <this>."], {})], [])
    assert re.findall(r'class="event (\w+)"', page) == ["clear"] * clear.sum() + ["weak"] * (~clear).sum()
    assert len(data_of(page)[0]["spans"]["clear"]) == clear.sum()
    assert "Try &lt;this&gt;." in page
    assert b"bad ? name" in page.encode()


def test_a_large_series_with_many_events_stays_under_15_mb_and_keeps_its_extremes():
    random = np.random.default_rng(0)
    values = random.standard_normal((100_000, 100), dtype=np.float32)
    detector = TadaDetector(100, 100, views="level").fit(values[:20_000])
    for index in range(20):
        values[4000 * index + 20_000 :][:2500, 4 * index : 4 * index + 4] += 5
    values[77_777, 99] = -50
    write_report(detector, values, "report.html")
    assert Path("report.html").stat().st_size < 15e6
    (data,) = data_of(Path("report.html").read_text("utf-8"))
    starts = np.frombuffer(b64decode(data["whole"]["x"])).astype(int)
    low, high = map(unpack, data["whole"]["lines"]["99"])
    bins = np.split(values[:, 99], starts[1:])
    np.testing.assert_allclose([low, high], [list(map(min, bins)), list(map(max, bins))], atol=1e-5)
    assert data["events"][0]["closeUp"]["rowsPerBin"] == 1


@pytest.mark.parametrize(
    "values", [[1e12, 1e12 + 0.5, np.nan], [1e-60, 3e-60, 0], [1, 1.001, 1e20], [np.nan]]
)
def test_packing_keeps_small_changes(values):
    unpacked = unpack(pack(np.array(values)))
    np.testing.assert_allclose(np.diff(unpacked), np.diff(values), rtol=1e-6)
    np.testing.assert_allclose(unpacked, values, rtol=1e-6, atol=1e-66)


@pytest.mark.parametrize(
    ("times", "x", "title"),
    [
        (
            pd.date_range("1970-01-02", periods=3, freq="s").as_unit("s"),
            [864e5, 864e5 + 1e3, 864e5 + 2e3],
            "",
        ),
        (
            pd.date_range("2025-10-26 00:00", periods=3, freq="h", tz="UTC").tz_convert("Europe/Paris"),
            (pd.Timestamp("2025-10-26 02:00").timestamp() + np.array([0, 3600, 7200])) * 1000,
            "time at UTC+0200",
        ),
        (pd.date_range("2025", periods=3, freq="50us"), [0, 5e-5, 1e-4], "seconds from 2025-01-01 00:00:00"),
        (pd.to_timedelta([0, 1, 2], "min"), [0, 60, 120], "seconds"),
        (pd.Index([0.5, 1, 4], name="t"), [0.5, 1, 4], "t"),
        (pd.Index([3, 1, 2]), [0, 1, 2], "row"),
        (pd.Index(["a", "b", "c"]), [0, 1, 2], "row"),
    ],
)
def test_the_time_axis(times, x, title):
    clock = Clock.of(Table(np.zeros((3, 1)), times=times))
    np.testing.assert_allclose(clock.x, x, rtol=1e-14)
    assert clock.title == title


def test_too_many_spans_are_joined_where_they_are_closest():
    rows = np.array([0, 2, 50, 53, 90])
    assert Clock.of(Table(np.zeros((99, 1)))).spans(rows, rows, most=3) == [[0, 3], [50, 54], [90, 91]]


def graph_of(links):
    graph = 1 - np.eye(8)
    for one, other in links:
        graph[one, other] = graph[other, one] = 0.2 + 0.01 * one
    return graph


CHAIN = [(node, node + 1) for node in range(7)]


@pytest.mark.parametrize(
    ("without", "link", "kinds", "nodes"),
    [
        (CHAIN, (1, 6), ("loop", "lost loop"), [1, 2, 3, 4, 5, 6]),
        (CHAIN[:4] + CHAIN[5:], (4, 5), ("merge", "split"), [5, 6, 7]),
        (CHAIN, (1, 3), ("links", "links"), []),
    ],
)
def test_the_story_of_one_changed_link(without, link, kinds, nodes):
    graphs = graph_of(without), graph_of([*without, link])
    stories = find_story(*graphs, [link]), find_story(*graphs[::-1], [link])
    assert [(story.kind, sorted(story.nodes)) for story in stories] == [(kind, nodes) for kind in kinds]


def test_machines_and_lists_get_an_overview(plant):
    detector, test = plant
    machines = pd.concat({"calm": test[:400], "hot": test[400:800]}, names=["machine"])
    for series, worst in ((machines, "hot"), ([test[:400], test[400:800]], "Series 1")):
        write_report(detector, series, "report.html")
        assert f"Events stand out on 1 of 2 machines: {worst}." in Path("report.html").read_text("utf-8")


def test_a_failure_names_the_series_and_writes_nothing(plant):
    detector, test = plant
    with pytest.raises(ValueError, match=r"short: .*fewer than one window"):
        write_report(detector, {"long": test, "short": test[:10]}, "report.html")
    assert list(Path().iterdir()) == []


def test_the_figure_shades_signals_and_ticks_round_times(plant):
    detector, test = plant
    top, bottom = plot_scores(test, detector.decision_function(test), 1, detector.events(test)).axes
    assert {"event", "gap in time"} <= {shade.get_label() for shade in top.collections}
    ticked = test.index[bottom.get_xticks().astype(int)]
    assert len(ticked) >= 4
    assert (ticked == ticked.round("30min")).all()
    assert bottom.get_xticklabels()[-1].get_text() == f"{ticked[-1]:%H:%M}"


def test_the_figure_puts_the_scores_of_a_shuffled_frame_in_time_order(plant):
    detector, ordered = plant[0], plant[1][:1000]
    figures = (
        plot_scores(frame, detector.decision_function(frame))
        for frame in (ordered, ordered.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(*(figure.axes[1].lines[0].get_ydata() for figure in figures))


@pytest.mark.parametrize("is_file", [False, True])
def test_times_keep_the_first_offset_when_summer_time_begins(plant, is_file):
    times = pd.date_range("2025-03-30 01:00", periods=1000, freq="10s", tz="Europe/Paris", name="time")
    frame = plant[1][:1000].set_axis(times)
    frame.to_csv("spring.csv")
    write_report(plant[0], "spring.csv" if is_file else frame, "report.html")
    page = Path("report.html").read_text("utf-8")
    assert data_of(page)[0]["axis"]["title"] == "time at UTC+0100"
    assert re.search(r'class="when">2025-03-30 02:2\d:\d\d\+01:00', page)
