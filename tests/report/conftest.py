import shutil

import numpy as np
import pandas as pd
import pytest

from tada_torch import TadaDetector


@pytest.fixture(scope="session")
def plant():
    """A fitted detector and a file: a step in one channel, then a broken pair, a gap, and missing rows."""
    names = [
        "</script><script>window.hit=1</script>",
        "<b>flow</b> & %{x}",
        "<!-- 温度 $a_b$",
        "bearing (°C)",
    ]

    def frame(seed, length):
        noise = np.random.default_rng(seed).normal(size=(length, 5))
        values = np.column_stack([noise[:, :2] * 0.2 + noise[:, 4:], noise[:, 2], 70 + noise[:, 3]])
        times = pd.date_range("2025-03-03", periods=length, freq="10s", name="time")
        return pd.DataFrame(values.round(3), times, names)

    test = frame(1, 3000)
    test.iloc[500:600, 3] += 30
    test.iloc[1200:1400, 0] = test.iloc[1200:1400, 0].to_numpy()[::-1]
    test.iloc[2700:2705, 2] = np.nan
    test.index += pd.to_timedelta(8 * (np.arange(3000) >= 2000), "h")
    test["anomaly"] = np.isin(np.arange(3000), np.r_[500:600, 1200:1400]).astype(int)
    return TadaDetector(40, views=("level", "pairs")).fit(frame(0, 6000)), test


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("install chromium to test the report in a browser")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Opens a file. The test fails if the page logs anything, or asks for anything but itself."""
    problems, pages = [], []

    def open_page(path, width=1300, **options):
        # A zone far from UTC, which must not move the file's times.
        page = browser.new_page(
            viewport={"width": width, "height": 900}, offline=True, timezone_id="Asia/Tokyo", **options
        )
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("request", lambda to: to.url.startswith((path.as_uri(), "data:")) or problems.append(to.url))
        page.goto(path.as_uri())
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert problems == []
