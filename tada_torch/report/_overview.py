"""A fleet at a glance: the machines, worst first, each with a strip of its events."""

from html import escape

import pandas as pd

from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.advice import CLEAR_STRENGTH, has_many_alarms
from tada_torch.report._clock import Clock
from tada_torch.report._text import Subject, grade, strength_text, table_html

_MOST_MARKS, _MOST_NAMED = 60, 3


def fleet_html(subjects: list[Subject]) -> str:
    clocks = [Clock.of(subject.findings.table) for subject in subjects]
    ranges = [clock.range for clock in clocks]
    first, last = min(start for start, _ in ranges), max(end for _, end in ranges)
    # Recordings from different times would shrink to dots on one axis.
    is_shared = all(clock.is_date and clock.title == clocks[0].title for clock in clocks) and all(
        end - start > (last - first) / 10 for start, end in ranges
    )
    strengths = [_gravity(subject.findings) for subject in subjects]
    order = sorted(range(len(subjects)), key=lambda index: -strengths[index])
    rows = (
        _row(subjects[index], index, clocks[index], (first, last) if is_shared else ranges[index])
        for index in order
    )
    ends = " to ".join(
        f"{pd.Timestamp(round(end), unit='ms'):%Y-%m-%d %H:%M}" for end in (first, last) if is_shared
    )
    headings = ["Machine", ends or "Each from its start to its end", "Strongest event"]
    troubled = [subjects[index].name for index in order if strengths[index] >= CLEAR_STRENGTH]
    mood = grade(max(strengths)) if max(strengths) else "quiet"
    return (
        f'<section id="fleet"><div class="verdict {mood}"><p class="lead">'
        f"{escape(_verdict(troubled, len(subjects)))}</p><p>Choose a machine to see its signals.</p></div>"
        f'<div class="card">{table_html(headings, rows, "machines")}</div></section>'
    )


def _gravity(found: Findings) -> float:
    """The strongest event's strength. Many weak alarms count as a clear event."""
    return max([*found.events["strength"], CLEAR_STRENGTH if has_many_alarms(found) else 0])


def _verdict(troubled: list[str], count: int) -> str:
    if not troubled:
        return f"Nothing stands out on any of the {count} machines."
    more = len(troubled) - _MOST_NAMED
    names = ", ".join(troubled[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
    return f"Events stand out on {len(troubled)} of {count} machines: {names}."


def _row(subject: Subject, index: int, clock: Clock, axis: tuple[float, float]) -> list[str]:
    events = subject.findings.events
    clear = events["strength"] >= CLEAR_STRENGTH
    spans = {"recorded": [list(clock.range)], "gap": clock.gaps(_MOST_MARKS)}
    for kind, own in (("weak", events[~clear]), ("clear", events[clear])):
        spans[kind] = clock.spans(own["start_row"].to_numpy(), own["end_row"].to_numpy(), _MOST_MARKS)
    scale = 100 / (axis[1] - axis[0])
    marks = "".join(
        f'<i class="{kind}" style="left:{(start - axis[0]) * scale:.2f}%;'
        f'width:{(end - start) * scale:.2f}%"></i>'
        for kind, own in spans.items()
        for start, end in own
    )
    told = '<span class="note">Nothing stands out</span>'
    if _gravity(subject.findings) >= CLEAR_STRENGTH:
        top = events.sort_values("rank").iloc[0]
        strength = strength_text(top["strength"])
        told = f'{escape(top["sentence"])} <span class="note">strength&nbsp;{strength}</span>'
    return [
        f'<a href="#series-{index}">{escape(subject.name)}</a>'
        f'<div class="note">{clear.sum():,} clear, {(~clear).sum():,} weak</div>',
        f'<a class="strip" href="#series-{index}" tabindex="-1" aria-hidden="true">{marks}</a>',
        told,
    ]
