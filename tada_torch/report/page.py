"""Scored series as one interactive HTML page that needs no network."""

import json
import os
import warnings
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from typing import Any

from tada_torch.detection import TadaDetector
from tada_torch.detection.telling import advice
from tada_torch.fitting.inputs import is_many, naming
from tada_torch.io.atomic import atomic_path, check_writable
from tada_torch.report._data import chart_data
from tada_torch.report._overview import fleet_html
from tada_torch.report._text import Subject, subject_html, warnings_html
from tada_torch.report.standing import Standing

__all__ = ["Subject", "render_page", "write_report"]

# Shared by all series of a page. Plotly adds 5 MB.
_DATA_BYTES = 8_500_000
_SCRIPTS = ("series.js", "charts.js", "heat.js", "timeline.js", "pictures.js", "page.js", "print.js")
# The browser itself then refuses any request, whatever a name or a library might try.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"


def write_report(
    detector: TadaDetector,
    X: Any,
    path: str | os.PathLike[str],
    title: str = "",
    *,
    min_strength: float | None = None,
    min_duration: int | str | None = None,
) -> None:
    """Score `X` with a fitted detector, and write the page of `tada --report` to `path`.

    `X` is one series, a list of them, or machines. That and the minimums are as for `TadaDetector.events`.
    """
    check_writable(path)
    with warnings.catch_warnings(record=True) as caught:
        if machines := detector.machines_in(X):
            series = {str(name): data for name, data in machines.series.items()}
        else:
            series = {f"Series {index}": data for index, data in enumerate(X)} if is_many(X) else {"": X}
        subjects = [
            _scored(
                detector.for_machine(n) if machines else detector, n, series[n], min_strength, min_duration
            )
            for n in series
        ]
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    title = title or (subjects[0].name if len(subjects) == 1 else f"{len(subjects)} series")
    page = render_page(title, subjects, list(dict.fromkeys(str(warning.message) for warning in caught)))
    with atomic_path(path) as temporary:
        temporary.write_text(page, "utf-8")


def render_page(
    title: str, subjects: list[Subject], warnings: list[str], skipped: Mapping[str, str] | None = None
) -> str:
    """Several machines are a fleet: an overview comes first, leads to each, and says why any was skipped."""
    from plotly.offline import get_plotlyjs

    is_fleet = len(subjects) > 1 or bool(skipped)
    standings = [Standing.of(subject.findings) for subject in subjects]
    sections = [fleet_html(subjects, standings, skipped or {})] if is_fleet else []
    shares = _shares([subject.findings.table.values.size for subject in subjects])
    for index, (subject, standing, share) in enumerate(zip(subjects, standings, shares, strict=True)):
        data = chart_data(subject.findings, standing.drifting, int(share * _DATA_BYTES))
        # With no "<" left, no name can end the script element.
        text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
        sections.append(subject_html(subject, standing, index, is_fleet, text))
    page = "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
            f"<style>{_asset('report.css')}</style></head><body><h1>{escape(title)}</h1>",
            "<noscript><p>The charts need JavaScript. Open this file in a browser.</p></noscript>",
            warnings_html(warnings),
            *sections,
            f"<script>{get_plotlyjs()}</script>",
            f'<script>"use strict";\n{"".join(map(_asset, _SCRIPTS))}</script>',
            "</body></html>\n",
        ]
    )
    return page.encode("utf-8", "replace").decode()  # A file's name may not be valid text.


def _shares(sizes: list[int]) -> list[float]:
    """Half of the room goes to all alike, and half by size."""
    return [(1 / len(sizes) + size / sum(sizes)) / 2 for size in sizes]


def _asset(name: str) -> str:
    return (files("tada_torch.report") / "assets" / name).read_text("utf-8")


def _scored(detector: TadaDetector, name: str, data: Any, *policy: Any) -> Subject:
    with naming(name or None):
        detector.check_threshold()
        found = detector.findings(data).under(*policy)
        steps = advice.next_steps(found, False, detector.contamination, bool(detector.adapt))
    source, profile = found.table.source, found.model.profile
    about = {
        "Read": f"{len(found.scores):,} rows" if source is None else source.summary,
        "Chosen": detector.summary(),
        "Training data": "not recorded" if profile is None else f"{int(profile.n_rows):,} rows",
    }
    own_name = source.name if source is not None and source.name not in ("", "frame") else "Anomaly report"
    return Subject(name or own_name, found, steps, about)
