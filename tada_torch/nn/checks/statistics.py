"""What the checks measure of each channel at each step, in the order in which arrays hold it."""

from dataclasses import dataclass
from typing import NamedTuple


class Statistic(NamedTuple):
    family: str
    rows: int  # how many it looks back over; 0 for a run, which has no bound


# Where several fire, the earliest here says best what happened.
STATISTICS = (
    # Logarithms of the present run's length: of missing values, equal readings, and readings on one side.
    Statistic("silent", 0),
    Statistic("frozen", 0),
    Statistic("high", 0),
    Statistic("low", 0),
    # The mean, less the channel's centre. Each is eight or four times as long as the one before.
    Statistic("level", 8),
    Statistic("level", 64),
    Statistic("level", 256),
    # The highest and the lowest reading of the step, less the centre.
    Statistic("peak", 1),
    Statistic("peak", 1),
    # Logarithms of the mean change from row to row, and of the standard deviation.
    Statistic("roughness", 64),
    Statistic("roughness", 256),
    Statistic("swing", 64),
    Statistic("swing", 256),
)
SILENT, FROZEN, HIGH, LOW, LEVEL, PEAK, TROUGH, ROUGHNESS, SWING = 0, 1, 2, 3, 4, 7, 8, 9, 11
# Checks come in three groups, which can each find a fault of their own in one channel.
RUNS, PLACES, SPREADS = range(3)
GROUPS = tuple(
    RUNS if index < LEVEL else PLACES if index < ROUGHNESS else SPREADS for index in range(len(STATISTICS))
)
ROWS = tuple(statistic.rows for statistic in STATISTICS)
SCALES = tuple(statistic.rows for statistic in STATISTICS if statistic.family == "level")


@dataclass(frozen=True)
class CheckRules:
    """The checks' constants. The automatic recipe holds them as its fields, so each model stores them."""

    # A run alarms at this many times the longest in training.
    run_factor: float = 4.0
    # Shorter runs count as this long. So a channel alarms after 24 rows at least, and a standstill after 15.
    least_run: float = 6.0
    least_still: float = 3.75
    # A spread is measured from at least this many readings.
    least_readings: int = 8
    # Whether a reading moves from its channel's last one, or only from the row before.
    # Channels may take turns.
    across_holes: bool = True
    # An angle of more than this many turns is an error code, and is not wrapped on to the circle.
    most_turns: float = 1.5


# The rows of `PlainChecks.frame`, which says for each channel how its readings are taken.
CENTRE = 0
FLOOR, CEILING = 1, 2  # A mean takes readings clipped to these, so that a glitch does not fill it,
SPREAD_FLOOR, SPREAD_CEILING = 3, 4  # and a spread takes only those between these.
DIVIDE = 5  # between the two states of a channel that switches
RATE = 6  # the share of rows with a reading
RESOLUTION = 7  # the least change that means anything
