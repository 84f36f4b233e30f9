"""A model's tracker: how it is set up, fed from the arrays of a `Watch`, and saved."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tada_torch.detection.evidence import Scores, Steps
from tada_torch.detection.steps import Alarm, Check, Gauge, Step, alarm_of, check_of, quiet, strength_of
from tada_torch.detection.tracker import Claim, Event, Tracker
from tada_torch.detection.tracking_rules import CONFIRM, HOLD, MOST_STILLNESS, MOST_SUSPECTS
from tada_torch.fitting.model import FittedModel
from tada_torch.nn.checks.statistics import LEAST_STILL, LEVEL

_CLAIMS = ("checked", "resting", "blamed")


def tracker_of(model: FittedModel) -> Tracker:
    # A model without checks feeds it bare scores, each of which must open an event if it alarms.
    confirm = 0.0 if model.scorer.checks is None else CONFIRM
    stride = model.scorer.stride
    return Tracker(model.scorer.n_channels, stride, max(model.merge_gap, 2 * stride), confirm)


def gauge_of(model: FittedModel) -> Gauge:
    threshold, checks = float(model.scorer.threshold), model.scorer.checks
    if checks is None:
        always_moved = model.profile is None or bool(model.profile.stillness <= MOST_STILLNESS)
    else:
        always_moved = float(checks.still_limit) <= math.log(LEAST_STILL)
    return Gauge(model.median_window_score, min(model.usual_window_score, threshold), threshold, always_moved)


def tracker_steps(
    steps: Steps, model: FittedModel, adapts: bool, tracker: Tracker, first_row: int = 0
) -> Iterator[Step]:
    """Those that could change the tracker, which is to take each before the next is made."""
    gauge = gauge_of(model)
    deciding = steps.recent if adapts else steps.fixed
    fixed: Any = strength_of(steps.fixed.score, gauge)  # type: ignore[arg-type]
    recent: Any = strength_of(steps.recent.score, gauge)  # type: ignore[arg-type]
    strengths = recent if adapts else fixed
    is_loud = (np.maximum(strengths, deciding.checks.max((1, 2))) > HOLD) | (steps.standstill > 1)
    window_scores = steps.window_scores(gauge.threshold, adapts)
    checks = _checks(steps, deciding.checks, model.scorer.checks.limits.cpu().numpy())  # type: ignore[union-attr]
    for index, row in enumerate(steps.rows.tolist()):
        if not is_loud[index] and tracker.is_idle():
            continue
        news = _alarm(steps.recent, recent, index)
        changed: list[int] = []
        if adapts and tracker.open:
            suspects = _alarm(steps.fixed, fixed, index).suspects if fixed[index] > 1 else ()
            changed = [*suspects, *np.flatnonzero(steps.fixed.checks[index].max(0) > 1).tolist()]
        yield Step(
            first_row + row,
            float(window_scores[index]),
            news if adapts else _alarm(steps.fixed, fixed, index),
            news,
            checks.get(index, []),
            float(steps.standstill[index]),
            bool(steps.is_dead[index]),
            # A stall is told as one, so an alarm in its first rows waits to see whether it lasts.
            gauge.always_moved and bool(steps.still[index] >= 2),
            changed,
            bool(steps.sudden[index] > gauge.threshold),
        )


def tracker_to_plain(tracker: Tracker) -> dict[str, Any]:
    """JSON has no numbers as keys, so each mapping becomes a list of its items."""
    plain = {name: getattr(tracker, name) for name in ("count", "excess", "latest", "in_doubt")}
    for name in _CLAIMS:
        plain[name] = [[channel, *claim] for channel, claim in getattr(tracker, name).items()]
    events = []
    for event in tracker.open.values():
        fired = [[channel, list(rows.items())] for channel, rows in event.fired.items()]
        events.append(vars(event) | {"blame": list(event.blame.items()), "fired": fired})
    return plain | {"shifted": list(tracker.shifted.items()), "open": events}


def restore_tracker(tracker: Tracker, plain: dict[str, Any]) -> None:
    vars(tracker).update(plain, open={}, shifted=dict(plain["shifted"]))
    for name in _CLAIMS:
        setattr(tracker, name, {channel: Claim(*claim) for channel, *claim in plain[name]})
    for saved in plain["open"]:
        event = Event(saved["number"], saved["kind"], saved["opened"], saved["is_overlapping"])
        fired = {channel: dict(rows) for channel, rows in saved["fired"]}
        vars(event).update(saved, blame=dict(saved["blame"]), fired=fired)
        tracker.open[event.number] = event


def _alarm(scores: Scores, strengths: np.ndarray, index: int) -> Alarm:
    if strengths[index] <= HOLD:
        return quiet()
    blame = scores.blame[index]
    order = (-blame).argsort(kind="stable")[:MOST_SUSPECTS]
    return alarm_of(float(strengths[index]), order.tolist(), blame[order].tolist())


def _checks(steps: Steps, strengths: np.ndarray, limits: np.ndarray) -> dict[int, list[Check]]:
    """By the step's index. Arrays are read once for all, since a lasting change has checks at every step."""
    index, group, channel = places = np.nonzero(strengths > HOLD)
    if not len(index):
        return {}
    statistic = steps.firing[places]
    measured, shortest_mean = (steps.measured[index, row, channel] for row in (statistic, LEVEL))
    values = np.column_stack([measured, *limits[:2, statistic, channel], shortest_mean])
    checks: dict[int, list[Check]] = {}
    columns = index, channel, group, strengths[places], statistic, values
    for step, *fields in zip(*(column.tolist() for column in columns), strict=True):
        checks.setdefault(step, []).append(check_of(*fields))
    return checks
