"""A model's tracker: how it is set up, and fed from the arrays of a `Watch`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tada_torch._compat.tracked.evidence import Scores, Steps
from tada_torch._compat.tracked.meter import LEAST_STILL
from tada_torch._compat.tracked.steps import Alarm, Check, Gauge, Step, alarm_of, check_of, quiet, strength_of
from tada_torch._compat.tracked.tracker import Tracker
from tada_torch._compat.tracked.tracking_rules import CONFIRM, HOLD, MOST_SUSPECTS
from tada_torch.fitting.model import FittedModel
from tada_torch.nn.checks.statistics import LEVEL


def tracker_of(model: FittedModel) -> Tracker:
    stride = model.scorer.stride
    return Tracker(model.scorer.n_channels, stride, max(model.merge_gap, 2 * stride), CONFIRM)


def gauge_of(model: FittedModel) -> Gauge:
    assert model.scorer.checks is not None
    always_moved = float(model.scorer.checks.still_limit) <= math.log(LEAST_STILL)
    return Gauge(model.median_window_score, float(model.scorer.threshold), always_moved)


def tracker_steps(steps: Steps, model: FittedModel, adapts: bool, tracker: Tracker) -> Iterator[Step]:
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
            row,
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
