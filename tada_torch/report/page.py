"""Text, figures and tables as one HTML page that needs no network and runs no script."""

import io
import re
import warnings
from html import escape
from typing import NamedTuple

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from tada_torch.detection import advice
from tada_torch.detection.findings import Findings
from tada_torch.report.plots import plot_scores

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: white;
       max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1, p, td { overflow-wrap: break-word }
h2 { border-top: 1px solid #d9dee3; padding-top: 0.8em; margin-top: 1.4em; font-size: 1.2em }
p { margin: 0.3em 0 }
svg { width: 100%; height: auto }
table { border-collapse: collapse; margin: 0.6em 0; font-variant-numeric: tabular-nums; border: 0 }
th, td { padding: 0.2em 0.9em 0.2em 0; text-align: left; border: 0; border-bottom: 1px solid #e8ebee }
"""


class Section(NamedTuple):
    heading: str
    paragraphs: list[str]
    figure: Figure | None = None
    table: pd.DataFrame | None = None


class Subject(NamedTuple):
    """One scored series."""

    name: str
    findings: Findings
    next_steps: list[str]
    about: dict[str, str]  # what was read, what was chosen and the training data, by heading


def render_page(title: str, subjects: list[Subject], warnings: list[str]) -> str:
    sections = []
    for name, found, steps, about in subjects:
        text = [advice.verdict(found), *advice.facts(found), *steps, *about.values(), *warnings]
        figure = plot_scores(found.table, found.scores, found.threshold, found.events)
        sections.append(Section(name, text, figure, found.events[["start", "end", "strength", "sentence"]]))
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
    ]
    for section in sections:
        parts += [
            f"<h2>{escape(section.heading)}</h2>",
            *(f"<p>{escape(text)}</p>" for text in section.paragraphs),
        ]
        if section.figure is not None:
            parts.append(_inline_svg(section.figure))
        if section.table is not None and len(section.table):
            parts.append(section.table.to_html(index=False, escape=True, border=0, na_rep="absent"))
    return "\n".join([*parts, "</body></html>\n"])


def _inline_svg(figure: Figure) -> str:
    # Text stays text, so the browser draws any script that matplotlib has no glyphs for.
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(Glyph|does not support).*")
        figure.savefig(
            text, format="svg", dpi=130, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = text.getvalue()
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)
