"""A fleet at a glance: the machines, worst first, each with a strip of its events."""

from collections.abc import Mapping
from html import escape

import pandas as pd

from tada_torch.detection.telling.advice import CLEAR_STRENGTH
from tada_torch.report._clock import Clock
from tada_torch.report._text import Subject, strength_text, table_html
from tada_torch.report.standing import Standing, fleet_mood, fleet_verdict

_MOST_MARKS, _MOST_STOPS = 60, 400
_KEY = "Red is an event, grey a weak one, orange a drift, violet a machine that is off, and white no data."


def fleet_html(subjects: list[Subject], standings: list[Standing], skipped: Mapping[str, str]) -> str:
    """`skipped` has the reason for each machine that has no result."""
    clocks = [Clock.of(subject.findings.table) for subject in subjects]
    ranges = [clock.range for clock in clocks]
    first, last = min(start for start, _ in ranges), max(end for _, end in ranges)
    # Recordings from different times would shrink to dots on one axis.
    is_shared = all(clock.is_date and clock.title == clocks[0].title for clock in clocks) and all(
        end - start > (last - first) / 10 for start, end in ranges
    )
    order = sorted(range(len(subjects)), key=lambda index: standings[index].gravity, reverse=True)
    rows = [
        _row(subjects[i], standings[i], i, clocks[i], (first, last) if is_shared else ranges[i])
        for i in order
    ]
    # A machine that nobody looked at must not be lost below all the healthy ones.
    pressing = sum(one.mood != "quiet" for one in standings)
    rows[pressing:pressing] = (
        [escape(name), "", f"Skipped. {escape(reason)}"] for name, reason in skipped.items()
    )
    ends = " to ".join(
        f"{pd.Timestamp(round(end), unit='ms'):%Y-%m-%d %H:%M}" for end in (first, last) if is_shared
    )
    headings = ["Machine", ends or "Each from its start to its end", "Verdict"]
    verdict = fleet_verdict({one.name: own for one, own in zip(subjects, standings, strict=True)}, skipped)
    return (
        f'<section id="fleet"><div class="verdict {fleet_mood(standings, skipped)}">'
        f'<p class="lead">{escape(verdict)}</p><p class="hint">Choose a machine to see its signals.</p></div>'
        f'<div class="card">{table_html(headings, rows, "machines")}'
        f'<p class="note">{_KEY}</p></div></section>'
    )


def _row(
    subject: Subject, standing: Standing, index: int, clock: Clock, axis: tuple[float, float]
) -> list[str]:
    events = subject.findings.events
    clear = events["strength"] >= CLEAR_STRENGTH
    spans = {
        "drift" if standing.drifting else "recorded": [list(clock.range)],
        "off": clock.stops(subject.findings.table.is_off, _MOST_STOPS),
        "gap": clock.gaps(_MOST_MARKS),
    }
    for kind, own in (("weak", events[~clear]), ("clear", events[clear])):
        spans[kind] = clock.spans(own["start_row"].to_numpy(), own["end_row"].to_numpy(), _MOST_MARKS)
    scale = 100 / (axis[1] - axis[0])
    marks = "".join(
        f'<i class="{kind}" style="left:{(start - axis[0]) * scale:.2f}%;'
        f'width:{(end - start) * scale:.2f}%"></i>'
        for kind, own in spans.items()
        for start, end in own
    )
    told = escape(standing.verdict)
    if standing.mood == "quiet":
        told = f'<span class="note">{told}</span>'
    if clear.any():
        told += f' <span class="note">strength&nbsp;{strength_text(standing.strength)}</span>'
    if standing.unchecked:
        told += f"<div>Not checked: {escape('; '.join(standing.unchecked))}.</div>"
    return [
        f'<a href="#series-{index}">{escape(subject.name)}</a>'
        f'<div class="note">{clear.sum():,} clear, {(~clear).sum():,} weak</div>',
        f'<a class="strip" href="#series-{index}" tabindex="-1" aria-hidden="true">{marks}</a>',
        told,
    ]
