"""Expected values, inputs and a machine that is off, as the report draws them."""

from base64 import b64decode

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector
from tada_torch.detection.telling.changes import Change
from tada_torch.fitting.expectation import expectation
from tada_torch.report import plot_scores, write_report
from tada_torch.report._data import chart_data
from tests.oracles import turbine, windy_rows
from tests.report.reading import TIMELINE, data_of, lines, shapes, unpack, words_of

OFF = slice(200, 500)


@pytest.fixture(scope="module")
def detector():
    frame = turbine(0).assign(enabled=1.0)
    return TadaDetector.auto(inputs=["wind"], running="enabled > 0.5").fit(frame)


@pytest.fixture(scope="module")
def stopped():
    """A turbine that is switched off once, and later stands still in a good wind."""
    frame = turbine(1, 3000).assign(enabled=1.0)
    rows = windy_rows(frame)
    frame.iloc[rows, 1] = np.random.default_rng(0).normal(0, 5, 60)
    frame.iloc[OFF, 1:] = -5000, 900, 0
    return frame, rows


def test_a_stop_is_drawn_against_its_band_and_against_the_wind(detector, stopped, visit, tmp_path):
    frame, rows = stopped
    write_report(detector, frame, tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    page.click(".event >> nth=0")
    assert list(lines(page))[:2] == ["power", "wind"]

    middle = frame.index[rows][30]
    expected = detector.expected(frame)["power"][middle]
    for chart in (TIMELINE, ".expected div"):
        (band,) = page.eval_on_selector(chart, "c => c.data.filter(trace => trace.meta == 'expected')")
        ends = pd.Series(band["y"], pd.to_datetime(band["x"]))[middle]
        assert ends.mean() == pytest.approx(expected, rel=1e-4) and ends.min() > 50

    normal, _, during = page.eval_on_selector(".chief div", "c => c.data.map(t => [[...t.x], [...t.y]])")
    assert np.corrcoef(normal)[0, 1] > 0.8 and min(normal[1]) == pytest.approx(0, abs=0.01)
    assert np.median(during[0]) > 7 and abs(np.median(during[1])) < 10


def test_readings_at_rest_do_not_flatten_a_picture(detector, stopped, visit, tmp_path):
    frame, rows = stopped[0].copy(), stopped[1]
    frame.iloc[rows.stop + 20 : rows.stop + 50, 1:] = -5000, 900, 0
    write_report(detector, frame, tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert shapes(page, "off", ".expected div")
    assert page.eval_on_selector(".expected div", "chart => chart.layout.yaxis.range[0]") > -3000


def test_the_chief_of_a_change_is_shown_but_not_blamed(detector, stopped, monkeypatch):
    found = detector.findings(stopped[0])
    why = found.explain_event(found.events["rank"].idxmin())
    told = type(why)(**vars(why) | {"changes": (Change("expected", "power", 1800, 0, "outside"),)})
    monkeypatch.setattr(found, "explain_event", lambda _: told)
    event = chart_data(found, [], 10**6)["events"][0]
    assert (event["blamed"], event["lanes"], event["pictures"][1]["channels"]) == ([1], [1, 2], [2, 1])


def test_thinned_bands_fit_their_room_and_hold_every_row(detector, stopped, monkeypatch):
    monkeypatch.setattr("tada_torch.report._expected.CHUNK_VALUES", 4 * 333)  # Chunks end within bins.
    found = detector.findings(stopped[0].reset_index(drop=True))
    data = chart_data(found, [], 60_000)
    assert len(str(data)) < 80_000 and data["bands"]["rowsPerBin"] > 3
    starts = np.frombuffer(b64decode(data["bands"]["x"])).astype(int)
    values, margins, _ = expectation(found.model.scorer, found.table.values)
    low, high = map(unpack, data["bands"]["lines"]["expected 1"])
    np.testing.assert_allclose(low, np.fmin.reduceat((values - margins)[:, 1], starts), atol=0.01)
    np.testing.assert_allclose(high, np.fmax.reduceat((values + margins)[:, 1], starts), atol=0.01)
    assert data["events"][0]["closeBands"]["rowsPerBin"] < data["bands"]["rowsPerBin"] / 2


def test_off_rows_are_neither_a_gap_nor_healthy(detector, stopped, visit, tmp_path):
    frame = stopped[0]
    write_report(detector, frame, tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert shapes(page, "gap") == [] and "machine off" in page.inner_text(".key")
    assert shapes(page, "off")[0]["path"].startswith(f"M{frame.index[OFF.start]:%Y-%m-%d_%H:%M}")
    drawn = {name: line.set_axis(pd.to_datetime(line.index)) for name, line in lines(page).items()}
    within = slice(frame.index[OFF.start + 9], frame.index[OFF.stop - 9])
    assert drawn["strength"][within].isna().all() and drawn["wind"][within].notna().all()
    about = page.inner_text(".about dl")
    assert "Inputs\nwind." in about and "Running\nwhile enabled > 0.5" in about


@pytest.mark.parametrize("off", [OFF, slice(None)])
def test_the_figure_shades_off_rows(detector, off):
    frame = turbine(1, 1000).assign(enabled=1.0)
    frame.iloc[off, 3] = 0
    _, bottom = plot_scores(frame, detector.decision_function(frame), 1, running=detector.running).axes
    assert [shade.get_label() for shade in bottom.collections] == ["machine off"]
    assert np.isnan(bottom.lines[0].get_ydata()[::2][off]).all()


def test_a_machine_that_is_off_throughout_is_not_called_well(detector, visit, tmp_path):
    frame = turbine(1, 600).assign(enabled=1.0)
    write_report(detector, {"idle": frame.assign(enabled=0.0), "busy": frame}, tmp_path / "fleet.html")
    page = visit(tmp_path / "fleet.html")
    assert "No running time was recorded on 1 of 2 machines: idle." in page.inner_text("#fleet .lead")
    page.click("text=idle >> nth=1")
    page.wait_for_selector("#series-0 .verdict.unjudged")
    assert len(shapes(page, "off")) == 1


def test_an_event_peaks_at_its_strength(detector, stopped, tmp_path):
    frame = stopped[0].copy()
    frame.iloc[2400:2440, 2] = frame.iloc[2400, 2]
    write_report(detector, frame, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    (data,), found = data_of(text), detector.findings(frame)
    heights = unpack(*data["whole"]["lines"]["score"]) / data["threshold"]
    assert "Near the threshold" in words_of(text)
    for event in found.events.itertuples():
        assert heights[event.start_row : event.end_row + 1].max() == pytest.approx(event.strength, rel=1e-5)
    assert np.nanmax(heights[~found.alarms]) <= 1
