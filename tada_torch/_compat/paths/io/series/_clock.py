from collections.abc import Mapping
from typing import Any

from tada_torch.io.series._live.clock import Clock, LiveReading, Tick
from tada_torch.io.series._live.times import TimeReader


def seconds_of(time: Any, options: Mapping[str, Any], name: str = "") -> float | None:
    """Seconds from a fixed start for a timestamp, its text or a number. None if it is none of those."""
    try:
        return TimeReader(options).read(time, name).seconds
    except (ValueError, OverflowError):
        return None
