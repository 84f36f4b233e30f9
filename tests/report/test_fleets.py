"""An overview says what its machines' pages say, on the screen, in the terminal and on paper."""

import io
import re
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest

from tada_torch.cli import main
from tada_torch.report.standing import Standing, fleet_verdict
from tests.report.reading import lines

VERDICT = (
    "A channel drifts on 1 of 4 machines: drifting. Not everything was checked on 1 of 4 machines: blind. "
    "There is no result for 1 of 4 machines: short. Nothing stands out on the other."
)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """The page, and what the command printed."""
    folder, random = tmp_path_factory.mktemp("fleet"), np.random.default_rng(0)
    times = pd.date_range("2025-06-01", periods=2000, freq="min", name="time")
    frames = {
        name: pd.DataFrame(random.normal(70, 1, (2000, 3)), times, ["flow", "current", "bearing"])
        for name in ("well", "blind", "drifting", "short")
    }
    frames["drifting"]["bearing"] += np.linspace(0, 30, 2000)
    frames["blind"]["flow"] = np.nan
    frames["short"] = frames["short"][:5]
    pd.concat(frames, names=["machine"]).to_csv(folder / "fleet.csv")
    with redirect_stdout(io.StringIO()) as printed:
        main([str(folder / "fleet.csv"), "--by", "machine", "--report", str(folder / "fleet.html")])
    return folder / "fleet.html", printed.getvalue()


@pytest.mark.filterwarnings("default")
def test_the_overview_and_the_summary_hide_nothing(fleet, visit):
    page = visit(fleet[0])
    assert page.inner_text("#fleet .lead") == VERDICT and VERDICT in fleet[1]
    rows = {row.split()[0]: row for row in page.locator(".machines tbody tr").all_inner_texts()}
    assert list(rows) == ["drifting", "blind", "short", "well"]
    assert "Not checked: flow" in rows["blind"] and "Skipped." in rows["short"]

    page.click(".machines a >> nth=0")
    verdict = page.wait_for_selector("section.subject:visible .verdict.notable .lead").inner_text()
    assert "bearing" in verdict and verdict in rows["drifting"]
    assert next(iter(lines(page))) == "bearing"


def test_any_remark_in_a_verdict_keeps_a_fleet_from_the_all_clear():
    well = Standing("Nothing unusual was found.", 0, [], [], False)
    odd = well._replace(verdict="No event stands out, but at row 7 flow spiked.")
    assert fleet_verdict({"a": well, "b": well}, []) == "Nothing stands out on any of the 2 machines."
    assert "1 of 2 machines: b." in fleet_verdict({"a": well, "b": odd}, [])


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("landscape", [False, True])
def test_paper_gets_every_machine_in_full(fleet, visit, landscape):
    page = visit(fleet[0], width=1500)
    page.evaluate("""addEventListener("beforeprint", () => window.printed = {
        widths: [...document.querySelectorAll(".timeline")].map((chart) => chart.layout.width),
        folded: document.querySelectorAll("details:not([open])").length,
        colours: getComputedStyle(document.querySelector(".strip i")).printColorAdjust,
        breaks: getComputedStyle(document.querySelector(".timeline")).breakInside,
    })""")
    pdf = page.pdf(format="A4", landscape=landscape)
    printed = page.evaluate("printed")
    widths = printed.pop("widths")
    assert len(widths) == 3 and all(600 < width < 700 for width in widths)  # A4 is 703 within its margins.
    assert printed == {"folded": 0, "colours": "exact", "breaks": "avoid"}
    assert len(re.findall(rb"/Type /Page\b", pdf)) >= 4
    assert page.locator("section:visible").count() == 1 and not page.locator(".about details[open]").count()
