"""The words of the page for one series, and the places where its charts go. Every name is escaped here."""

from collections.abc import Iterable
from datetime import timezone
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tada_torch.detection.findings import MOST_DESCRIBED, Findings
from tada_torch.detection.telling import advice
from tada_torch.detection.telling.changes import called
from tada_torch.fitting.profile import Profile
from tada_torch.io.series import format_duration
from tada_torch.nn.views.either import original
from tada_torch.report.standing import Standing

_MOST_TABULATED, _SAMPLED_VALUES = 200, 400_000
_BUTTONS = (
    ("earlier", "Earlier", "&larr;"),
    ("later", "Later", "&rarr;"),
    ("in", "Zoom in", "+"),
    ("out", "Zoom out", "&minus;"),
    ("whole", "Show the whole series", "Whole series"),
)


class Subject(NamedTuple):
    """One scored series."""

    name: str
    findings: Findings
    next_steps: list[str]
    about: dict[str, str]  # what was read, what was chosen and the training data, by heading


def listed_events(found: Findings) -> pd.DataFrame:
    return found.events.sort_values("rank").head(MOST_DESCRIBED)


def usual_profile(found: Findings) -> Profile:
    """That of the training data. If the model holds none, the series stands in."""
    values = found.table.values
    return found.model.profile or Profile.of_rows(values[:: 1 + values.size // _SAMPLED_VALUES])


def grade(strength: float) -> str:
    return "clear" if strength >= advice.CLEAR_STRENGTH else "weak"


def strength_text(strength: float) -> str:
    if grade(strength) == "weak":  # Rounding must not give it the strength of a clear one.
        strength = min(strength, advice.CLEAR_STRENGTH - 0.1)
    return f"{strength:.1f}" if strength < 1000 else "over 1,000"


def table_html(headings: Iterable[str], rows: Iterable[Iterable[str]], kind: str) -> str:
    """The cells are HTML already."""
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def warnings_html(warnings: list[str]) -> str:
    if not warnings:
        return ""
    count = f"{len(warnings)} warning{'s' * (len(warnings) > 1)}"
    items = "".join(f"<li>{escape(text)}</li>" for text in warnings)
    state = " open" * (len(warnings) <= 2)
    return f'<details class="warnings"{state}><summary>{count}</summary><ul>{items}</ul></details>'


def subject_html(subject: Subject, standing: Standing, index: int, is_fleet: bool, data: str) -> str:
    found = subject.findings
    heading = f'<h2><a href="#">All machines</a> / {escape(subject.name)}</h2>' * is_fleet
    steps = "".join(f'<p class="step"><b>Next step.</b> {escape(step)}</p>' for step in subject.next_steps)
    buttons = "".join(
        f'<button data-move="{move}" title="{title}" aria-label="{title}">{face}</button>'
        for move, title, face in _BUTTONS
    )
    entries = subject.about | _roles(found)
    about = "".join(f"<dt>{escape(key)}</dt><dd>{escape(text)}</dd>" for key, text in entries.items())
    return f"""<section class="subject" id="series-{index}"{" hidden" * is_fleet}>{heading}
<div class="verdict {standing.mood}"><p class="lead">{escape(standing.verdict)}</p>
<p>{escape(" ".join(advice.facts(found)))}</p>{steps}</div>
<div class="columns">{_events_html(found)}<div class="charts">
<div class="card why" hidden><h3></h3><p class="when"></p><div></div></div>
<div class="card signals"><div class="tools"><select aria-label="Add a channel"></select>
<button class="add" hidden>Add</button><span class="key"></span><span class="moves">{buttons}</span></div>
<div class="timeline"></div><p class="note resolution"></p><div class="heat"></div></div></div></div>
<div class="card about"><h3>About this run</h3><dl>{about}</dl>{_channels_html(found)}</div>
<script type="application/json">{data}</script></section>"""


def _roles(found: Findings) -> dict[str, str]:
    """What the owner said of the channels. The model has it, also after it was stored."""
    scorer, roles = found.model.scorer, {}
    inputs = {own for view in scorer.each_view() for own in getattr(original(view), "inputs", ())}
    if inputs:
        names = ", ".join(called(scorer.channels[own]) for own in sorted(inputs))
        roles["Inputs"] = (
            f"{names}. An input explains other channels, and is reported only if its sensor fails"
        )
    if (running := scorer.running) is not None:
        name = called(scorer.channels[running.channel])
        roles["Running"] = f"while {name} {running.comparison} {running.value:.12g}"
    return roles


def _events_html(found: Findings) -> str:
    events = listed_events(found)
    if not len(events):
        return ""
    items: dict[str, list[str]] = {"clear": [], "weak": []}
    for index, event in enumerate(events.to_dict("records")):
        kind = grade(event["strength"])
        items[kind].append(
            f'<button class="event {kind}" data-event="{index}"><span class="rank">{event["rank"]}</span>'
            f'<span class="sentence">{escape(event["sentence"])}</span><span class="when">'
            f"{escape(_when(found, event))}{_kind(event)} · strength&nbsp;{strength_text(event['strength'])}"
            "</span></button>"
        )
    parts = ["<h3>Events, strongest first</h3>", *items["clear"]] if items["clear"] else []
    if items["weak"]:
        parts += [
            "<h3>Weak events</h3>",
            '<p class="note">Near the threshold, as some will be by chance.</p>',
        ]
    parts += items["weak"]
    if more := len(found.events) - len(events):
        parts.append(f'<p class="note">{more:,} weaker ones are only shaded. --events FILE lists all.</p>')
    parts.append('<p class="note hint">Choose an event to zoom to it. Strength is 1 at the threshold.</p>')
    return f'<nav class="events" aria-label="Events">{"".join(parts)}</nav>'


def _kind(event: dict[Any, Any]) -> str:
    return " · lasting" if event["kind"] == "lasting change" else ""


def _when(found: Findings, event: dict[Any, Any]) -> str:
    rows, start, end = event["end_row"] - event["start_row"] + 1, event["start"], event["end"]
    if isinstance(start, pd.Timestamp):
        if start.tz is not None and found.table.times is not None:  # As on the charts' axis.
            start = start.tz_convert(timezone(found.table.times[0].utcoffset()))
        return f"{start} for {format_duration((end - start).total_seconds() + (found.table.period or 0), 2)}"
    return f"rows {start:,} to {end:,}" if found.table.times is None else f"{start} to {end}, {rows:,} rows"


def _channels_html(found: Findings) -> str:
    """Each channel here beside what it was in training, where a change of units shows at a glance."""
    table, trained = found.table, found.model.profile
    values = table.values[:, :_MOST_TABULATED]
    missing = sum(np.isnan(block).sum(0) for block in np.array_split(values, 1 + len(values) // 50_000))
    columns = {"Lowest": np.fmin.reduce(values), "Highest": np.fmax.reduce(values)}
    if trained is not None:
        columns |= {"Training mean": trained.mean, "Training deviation": trained.deviation}
    units = {} if table.source is None else table.source.units
    rows = (
        [
            escape(f"{name} {units.get(name, '') * (units.get(name, '') not in name)}".strip()),
            *("" if np.isnan(own[index]) else f"{float(own[index]):.6g}" for own in columns.values()),
            f"{count:,}",
        ]
        for index, (name, count) in enumerate(zip(table.channels, np.asarray(missing), strict=False))
    )
    width = len(table.channels)
    title = (
        f"The first {_MOST_TABULATED} of " * (width > _MOST_TABULATED)
        + f"{width:,} channel{'s' * (width > 1)}"
    )
    body = table_html(["Channel", *columns, "Missing rows"], rows, "numbers")
    return (
        f'<details><summary>{title}, here and in training</summary><div class="wide">{body}</div></details>'
    )
