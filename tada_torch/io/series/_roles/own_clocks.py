"""Tables in which a historian gives every sensor a time column of its own."""

import re

import numpy as np

from tada_torch.io.series import names
from tada_torch.io.series._options import hint
from tada_torch.io.series._readings import Recording, Track
from tada_torch.io.series._roles.columns import Columns
from tada_torch.io.series._roles.time_column import Time, holds_timestamps, numeric_role, read_time
from tada_torch.io.series._time.spacing import end_to_end, time_kind


def take_own_clocks(columns: Columns) -> dict[int, Time]:
    """The time of each column of values, which is the nearest to its left. Empty for any other layout."""
    clocks = _find_clocks(columns)
    times = {clock: read_time(columns, [clock]) for clock in clocks}
    if len({time_kind(time.times) for time in times.values() if time}) > 1:
        raise ValueError(f"its time columns are of different kinds; choose one with {hint('time_column')}")
    found = {}
    for position in [*columns.free] if clocks else ():
        clock = max(clock for clock in clocks if clock <= position)
        if position == clock:
            columns.take(position)
        elif time := times[clock]:
            found[position] = time
            _drop_value_word(columns, position, _stem(columns.header[clock]))
        else:
            columns.leave_out(position, "no times")
    return found


def _find_clocks(columns: Columns) -> list[int]:
    free, header = columns.free, columns.header
    if columns.options.time_column is not None or len(free) < 4 or not _is_clock(columns, free[0]):
        return []
    clocks = [position for position in free if _is_clock(columns, position)]
    sizes = set(np.diff([*map(free.index, clocks), len(free)]).tolist())
    if len(clocks) < 2 or min(sizes) < 2:
        return []
    # A second clock alone, such as the time of storage, makes no pattern: names or layout must repeat.
    is_named_alike = len({re.sub(r"\d+", "", names.name_key(header[clock])) for clock in clocks}) == 1
    is_named_for_sensors = all(_is_named_for_next(columns, clock) for clock in clocks)
    return clocks if is_named_alike or is_named_for_sensors or (len(sizes) == 1 and len(clocks) > 2) else []


def _is_clock(columns: Columns, position: int) -> bool:
    if holds_timestamps(columns, position):
        return True
    name = re.sub(r"[._ ]?\d+$", "", columns.header[position])
    is_named = names.is_time_name(name) or _is_named_for_next(columns, position)
    return is_named and numeric_role(columns, position, named_as="time") == "time"


def _stem(name: str) -> str:
    """The name without its last word: `FT101` for `FT101 Time`."""
    return re.sub(r"[\W_]*[^\W_]+\W*$", "", name)


def _is_named_for_next(columns: Columns, position: int) -> bool:
    """Whether a column is named like `FT101 Time`, before one named like `FT101 Value` or `FT101`."""
    name, following = columns.header[position], "".join(columns.header[position + 1 : position + 2])
    if not (names.mentions_time(name) or names.is_time_name(name.rpartition(" ")[2])):
        return False
    stem = _stem(name)
    is_after = bool(stem) and names.is_time_name(name[len(stem) :]) and stem in (following, _stem(following))
    is_before = bool(following) and name.endswith(following) and names.is_time_name(name[: -len(following)])
    return is_after or is_before


def _drop_value_word(columns: Columns, position: int, stem: str) -> None:
    name = columns.names[position]
    is_wordy = stem and stem == _stem(name) and names.is_value_name(name[len(stem) :])
    if is_wordy and stem not in columns.names and position not in columns.reserved:
        columns.names[position] = columns.header[position] = stem


def spread_over_clocks(recording: Recording, clocks: list[Time], first: Time) -> None:
    """Give each channel the times of its own time column, so that rows are never paired by position."""
    distinct = {time: time.times for time in [first, *clocks]}
    n_rows = len(first.times)
    starts = {time: number * n_rows for number, time in enumerate(distinct)}
    tracks = zip(recording.as_tracks(), clocks, strict=True)
    recording.tracks = [Track(rows + starts[time], values) for (rows, values), time in tracks]
    recording.times = end_to_end(list(distinct.values()))
    recording.values, recording.is_bad, recording.n_clocks = None, None, len(distinct)
    recording.time_role = f"{len(distinct)} time columns"
    if recording.labels is not None:
        recording.labels = np.append(recording.labels, np.full(n_rows * (len(distinct) - 1), -1))
