"""What the owner says of the channels: which are inputs, and which tells whether the machine runs."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from tada_torch.fitting.schema import spelling
from tada_torch.nn.views.running import COMPARISONS, Running

_COMPARISON = re.compile(rf"(.*?)\s*({'|'.join(COMPARISONS)}|=)\s*([^<>=]*)")
_MOST_LISTED = 60


def input_numbers(inputs: Any, channels: list[str]) -> list[int]:
    """From names, or one text of names with commas between them. An array's channels are "0", "1", ..."""
    if inputs is None:
        return []
    given = inputs if isinstance(inputs, Iterable) and not isinstance(inputs, str) else [inputs]
    names = [part for name in map(str, given) for part in ([name] if name in channels else name.split(","))]
    numbers = sorted({_number_of(name, channels, "inputs") for name in names})
    if len(numbers) == len(channels):
        raise ValueError("inputs names every channel, so none is left to watch. Leave the outputs out of it.")
    return numbers


def parse_running(running: Any, channels: list[str]) -> Running | None:
    """A channel that is not 0 while the machine runs, or a comparison such as "speed > 100"."""
    if running is None:
        return None
    if not isinstance(running, str | int | np.integer):
        raise ValueError(
            f"running must be a channel's name, or a comparison as text such as 'speed > 100', got a "
            f"{type(running).__name__}. Add such values to the data as a column."
        )
    text = str(running)
    parts = None if text in channels else _COMPARISON.fullmatch(text.strip())
    if parts is None:
        return Running(_number_of(text, channels, "running"), "!=", 0.0)
    name, comparison, number = parts.groups()
    try:
        value = float(number)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"running={text!r} must compare one channel with a number, as in 'speed > 100'. For anything "
            "more, add a column that is 1 while the machine runs."
        )
    return Running(_number_of(name, channels, "running"), "==" if comparison == "=" else comparison, value)


def _number_of(name: str, channels: list[str], setting: str) -> int:
    if name in channels:
        return channels.index(name)
    alike = [index for index, channel in enumerate(channels) if spelling(channel) == spelling(name)]
    if len(alike) == 1:
        return alike[0]
    more = f" and {len(channels) - _MOST_LISTED} more" if len(channels) > _MOST_LISTED else ""
    listed = ", ".join(map(repr, channels[:_MOST_LISTED]))
    raise ValueError(
        f"{setting} names {name!r}, which is not a channel of the data. Use one of {listed}{more}."
    )
