"""What the owner says of the channels: which are inputs, and which tells whether the machine runs."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from tada_torch.fitting.schema import InputSchema, spelling
from tada_torch.io.series.cells import STATE_WORDS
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


def parse_running(running: Any, schema: InputSchema) -> Running | None:
    """A channel that is not 0 while the machine runs, or a comparison such as "speed > 100"."""
    if running is None:
        return None
    if not isinstance(running, str | int | np.integer):
        raise ValueError(
            f"running must be a channel's name, or a comparison as text such as 'speed > 100', got a "
            f"{type(running).__name__}. Add such values to the data as a column."
        )
    text, channels = str(running), schema.channels
    parts = None if text in channels else _COMPARISON.fullmatch(text.strip())
    name, comparison, operand = parts.groups() if parts else (text, "!=", "0")
    channel = _number_of(name, channels, "running")
    own_words = list(schema.options.get("states", {}).get(channels[channel], ()))
    if own_words and parts is None:  # Their numbers say nothing of which one means off.
        choices = " or ".join(f"'{name} == {word}'" for word in own_words)
        raise ValueError(f"running={text!r} is a column of words. Say which means running: {choices}.")
    words = {word.casefold(): float(number) for number, word in enumerate(own_words)} or STATE_WORDS
    try:
        value = float(words.get(operand.strip("'\" ").casefold(), operand))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"running={text!r} must compare one channel with a number or one of its words, as in "
            "'speed > 100'. For anything more, add a column that is 1 while the machine runs."
        )
    return Running(channel, "==" if comparison == "=" else comparison, value)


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
