"""What the tracker is told at each step."""

import math
from typing import NamedTuple

from tada_torch._compat.tracked import tracking_rules as rules
from tada_torch.nn.checks import statistics


class Alarm(NamedTuple):
    """What the views say. A strength is 0 for a usual score and 1 at the threshold."""

    strength: float
    suspects: dict[int, float]  # each one's share of the top blame, the highest first


class Check(NamedTuple):
    channel: int
    strength: float
    is_dead: bool  # whether it is of a silent sensor, or of a frozen one that used to be lively
    statistic: int  # if it fires, or else -1
    age: int  # the rows that it looks back over
    echo: int  # for how many rows it may go on firing after its cause has gone
    is_current: bool  # whether it fires on the very latest rows, and not just on earlier ones


class Step(NamedTuple):
    row: int
    score: float  # the window's, for the records
    alarm: Alarm  # by which the detector alarms
    news: Alarm  # against the recent past. For a detector that adapts, it is the same
    checks: list[Check]  # those of at least the strength `HOLD`
    standstill: float  # the strength of nothing moving
    is_dead: bool  # whether nothing even reports
    is_stalling: bool  # whether a standstill may have begun
    changed: list[int]  # the channels that are unlike the training data, if it adapts
    is_sudden: bool  # whether the shorter views alone have news


class Gauge(NamedTuple):
    """What a model's normal data says of its window scores and its standstills."""

    median: float
    threshold: float
    always_moved: bool


def quiet() -> Alarm:
    suspects: dict[int, float] = {}
    return Alarm(0.0, suspects)


def alarm_of(strength: float, channels: list[int], blames: list[float]) -> Alarm:
    """From the most blamed channels, the highest first."""
    suspects: dict[int, float] = {}
    for index, blame in enumerate(blames):
        share = blame / blames[0] if blames[0] > 0 else 1.0
        if share >= rules.LEAST_SHARE:
            suspects[channels[index]] = share
    return Alarm(strength, suspects)


def check_of(channel: int, group: int, strength: float, statistic: int, values: list[float]) -> Check:
    """`values` are the statistic that fires, the two ends of its range, and the channel's shortest mean."""
    if statistic < 0:
        return Check(channel, strength, group == statistics.RUNS, statistic, 0, 0, False)
    measured, low, high, shortest_mean = values
    age = echo = statistics.ROWS[statistic]
    if group == statistics.RUNS:
        age, echo = int(math.exp(measured) + 0.5), int(math.exp(high) + 0.5)
    is_lively = echo <= rules.MOST_LIVELY_REST
    is_dead = statistic == statistics.SILENT or (statistic == statistics.FROZEN and is_lively)
    # A level is past once the shortest mean is nearer to the usual values than to it.
    is_nearer = abs(shortest_mean - measured) < abs(shortest_mean - (low + high) / 2)
    is_level = statistic >= statistics.LEVEL and statistic < statistics.PEAK
    return Check(channel, strength, is_dead, statistic, age, echo, is_nearer or not is_level)


def strength_of(score: float, gauge: Gauge) -> float:
    return (score - gauge.median) / max(gauge.threshold - gauge.median, 1e-9)
