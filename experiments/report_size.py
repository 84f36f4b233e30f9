"""How large the report of a long, wide series is, and how long it takes to write and to open.

Run it as `.venv/bin/python -m experiments.report_size`. It needs `chromium`.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from tada_torch import TadaDetector
from tada_torch.report.page import Subject, render_page


def write(path: Path, rows: int, channels: int, faults: int) -> None:
    random = np.random.default_rng(0)
    values = random.standard_normal((rows, channels), dtype=np.float32)
    detector = TadaDetector(100, 100, views="level").fit(random.normal(size=(20_000, channels)))
    for start in np.linspace(0, rows, faults + 2)[1:-1].astype(int):
        values[start : start + 500, random.integers(channels)] += 8
    found = detector.findings(values)
    print(f"{rows:,} rows, {channels} channels, {len(found.events)} events")
    wall, cpu = time.perf_counter(), time.process_time()
    path.write_text(render_page("Large", [Subject("large", found, [], {})], []), "utf-8")
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"write: {wall:.1f} s, {cpu:.1f} s of CPU; {path.stat().st_size / 1e6:.1f} MB")


def visit(path: Path) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(offline=True)
        session, spent = page.context.new_cdp_session(page), 0.0
        session.send("Performance.enable")
        for name, step in (
            ("open", lambda: page.goto(path.as_uri())),
            ("click", lambda: page.click(".event")),
        ):
            start = time.perf_counter()
            step()
            wall = time.perf_counter() - start
            metrics = {own["name"]: own["value"] for own in session.send("Performance.getMetrics")["metrics"]}
            print(f"{name}: {wall:.1f} s, {metrics['ProcessTime'] - spent:.1f} s of the page's CPU")
            spent = metrics["ProcessTime"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("rows", 1_000_000), ("channels", 100), ("faults", 100)):
        parser.add_argument(f"--{name}", type=int, default=default)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        write(path, **vars(parser.parse_args()))
        visit(path)


if __name__ == "__main__":
    main()
