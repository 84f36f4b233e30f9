"""The page in a real browser."""

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.report import write_report
from tests.report.reading import TIMELINE, lines, point_at, shapes, time_range


def test_a_plant_file(plant, visit, tmp_path):
    detector, test = plant
    write_report(detector, test, tmp_path / "report.html", title="</title><i>pump</i>")
    page, names = visit(tmp_path / "report.html"), list(test.columns[:4])

    assert page.title() == page.inner_text("h1") == "</title><i>pump</i>"
    assert page.evaluate("window.hit") is None
    titles = page.locator(f"{TIMELINE} .annotation-text").all_text_contents()
    assert [title[: len(name)] for title, name in zip(titles, names, strict=False)] == names

    whole = time_range(page)
    assert pd.Timestamp(whole[0]) == test.index[0]
    assert {"gap", "clear", "label"} <= set(
        page.eval_on_selector(TIMELINE, "c => c.layout.shapes.map(s => s.name)")
    )
    (broken,) = pd.to_datetime(lines(page)["bearing (°C)"].loc[np.isnan].index)
    assert abs(broken - test.index[1999]) < pd.Timedelta("2min")

    page.click(".event:has-text('bearing (°C) rose from 70 to 100')")
    start, end = map(pd.Timestamp, time_range(page))
    assert test.index[250] < start < test.index[500] < test.index[600] < end < test.index[850]
    assert list(lines(page)) == ["bearing (°C)", "score"]
    drawn = lines(page)["bearing (°C)"]
    np.testing.assert_allclose(drawn, test["bearing (°C)"][pd.to_datetime(drawn.index)], atol=1e-4)
    band = page.eval_on_selector(".band div", "chart => chart.layout.shapes.find(s => s.name == 'usual')")
    assert (band["y0"], band["y1"]) == pytest.approx((67, 73), abs=0.6)

    page.mouse.move(*point_at(page, TIMELINE, 0.5, 0.5))
    hover = page.wait_for_selector(".hoverlayer .legend").text_content()
    assert f"bearing (°C): {test['bearing (°C)'][pd.Timestamp(hover[:19])]:g}" in hover
    assert "score: " in hover

    page.mouse.down()
    page.mouse.move(*point_at(page, TIMELINE, 0.75, 0.5), steps=3)
    page.mouse.up()
    page.wait_for_function(f"() => document.querySelector('.timeline').data[0].x.length < {len(drawn) / 3}")
    dragged = [(pd.Timestamp(time) - start) / (end - start) for time in time_range(page)]
    assert dragged == pytest.approx([0.5, 0.75], abs=0.02)

    page.mouse.dblclick(*point_at(page, TIMELINE, 0.5, 0.5), delay=20)
    page.wait_for_function(f"() => document.querySelector('.timeline').layout.xaxis.range[0] == '{whole[0]}'")

    page.click(".event:has-text('stopped following')")
    before, during = page.eval_on_selector(
        ".pair div", "chart => chart.data.map(trace => [[...trace.x], [...trace.y]])"
    )
    assert np.corrcoef(before)[0, 1] > 0.9 > 0.4 > np.corrcoef(during)[0, 1]
    assert page.locator(".diagram").count() == 0

    page.click("text=Whole series")
    assert time_range(page) == whole
    assert len(lines(page)) == 5


def test_a_thinned_series_keeps_spikes_and_shows_events_in_full(visit, tmp_path, monkeypatch):
    monkeypatch.setattr("tada_torch.report.page._DATA_BYTES", 400_000)
    random = np.random.default_rng(0)
    values = random.normal(size=(50_000, 20))
    values[30_000:30_100, 7] += 12
    values[12_345, 15] = 7  # Too little to move a window's mean.
    detector = TadaDetector(100, 50, views="level").fit(random.normal(size=(20_000, 20)))
    write_report(detector, values, tmp_path / "report.html")
    page = visit(tmp_path / "report.html")

    assert "Thinned" in page.inner_text(".resolution")
    heat = np.array(page.eval_on_selector(".heat", "chart => chart.data[0].z"))
    assert heat[7].argmax() / heat.shape[1] == pytest.approx(0.6, abs=0.01)
    assert heat[15].argmax() / heat.shape[1] == pytest.approx(0.247, abs=0.01)
    page.locator(".heat").scroll_into_view_if_needed()
    page.mouse.click(*point_at(page, ".heat", 0.5, 15.5 / 20), delay=100)
    page.wait_for_selector(f"{TIMELINE} .annotation-text:has-text('channel 15')")
    spiked = lines(page)["channel 15"]
    assert spiked.max() == pytest.approx(7)
    assert spiked.idxmax() == pytest.approx(12_345, abs=200)

    page.click(".event >> nth=0")
    assert "Full resolution" in page.inner_text(".resolution")
    assert time_range(page, ".heat") == time_range(page)
    drawn = lines(page)["channel 7"]
    assert set(range(29_950, 30_150)) <= set(drawn.index)
    np.testing.assert_allclose(drawn[1:-1], values[drawn.index[1:-1], 7], atol=1e-5)


def test_a_fleet_on_a_phone_with_a_topology_event(visit, tmp_path):
    def ring(seed, length, is_cut=False):
        sources = np.random.default_rng(seed).normal(size=(length, 9))
        values = sources[:, :8] + np.roll(sources[:, :8], 1, axis=1)
        if is_cut:
            values[600:1000, 0] = sources[600:1000, 8]
        return values

    detector = TadaDetector(200, 20).fit(ring(0, 12_000))
    write_report(detector, {"calm": ring(1, 400), "<b>cut</b>": ring(2, 1600, True)}, tmp_path / "fleet.html")
    page = visit(tmp_path / "fleet.html", width=390, is_mobile=True, has_touch=True)

    assert page.locator(".machines td:first-child a").all_inner_texts() == ["<b>cut</b>", "calm"]
    page.tap(".machines a >> nth=0")
    page.tap("section:visible .event >> nth=0")
    assert "A loop of 8 channels broke between channel 0 and" in page.inner_text(".graph figcaption")
    assert page.locator(".diagram .point").count() > 8
    start, end = time_range(page)
    page.tap("section:visible [data-move=in]")
    assert np.diff(time_range(page)) == pytest.approx((end - start) / 2)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.go_back()
    page.wait_for_selector(".machines")


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """The page of 38 channels with two events."""
    random, path = np.random.default_rng(0), tmp_path_factory.mktemp("wide") / "report.html"
    values = random.normal(size=(2000, 38))
    values[500:600, :6] += 12
    values[1400:1500, 20:26] += 8
    write_report(TadaDetector(50, 25, views="level").fit(random.normal(size=(8000, 38))), values, path)
    return path


def test_the_chosen_event_is_in_view_and_framed_also_after_a_reload(wide, visit):
    page = visit(wide)
    page.click(".event >> nth=1")
    for _ in range(2):
        box = page.locator(".why").bounding_box()
        assert 0 <= box["y"] < box["y"] + box["height"] <= 900
        assert page.inner_text(".why h3").startswith("Event 2")
        for chart in (TIMELINE, ".heat"):
            (frame,) = shapes(page, "chosen", chart)
            assert (frame["x0"], frame["x1"]) == pytest.approx((1400, 1500), abs=50)
        page.reload()


def test_the_keyboard_reaches_any_channel(wide, visit):
    page = visit(wide)
    page.click(".event >> nth=1")
    before = set(lines(page))
    page.focus("select")
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert set(lines(page)) - before == {"channel 1"}
    for key in ("ArrowDown", "Tab", "Space"):
        page.keyboard.press(key)
    assert set(lines(page)) - before == {"channel 0", "channel 1"}
