"""Finding the time column, and the row counters that are not channels either."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series import names
from tada_torch.io.series._options import hint
from tada_torch.io.series._roles.columns import Columns
from tada_torch.io.series._table import is_text, shown, spread_sample
from tada_torch.io.series._time import timestamps
from tada_torch.io.series._time.spacing import seconds_per_unit
from tada_torch.io.series._time.timestamps import CALENDAR, MIDNIGHT, is_time_of_day
from tada_torch.io.series.cells import is_missing, is_timestamp

_MIN_ROWS_FOR_A_PATTERN = 5


@dataclass(frozen=True, eq=False)
class Time:
    times: pd.Index
    description: str


def take_time(columns: Columns) -> Time | None:
    """Take the time from the free columns, and leave out other clocks and row counters."""
    dated = [position for position in columns.unreserved() if holds_timestamps(columns, position)]
    roles = {p: numeric_role(columns, p) for p in columns.unreserved() if p not in dated}
    clocks = [position for position, role in roles.items() if role == "time"]
    if columns.options.time_column is not None:
        positions = columns.time
    elif columns.table.time_at in columns.free:
        positions = [columns.table.time_at]
    else:
        named_first = sorted(clocks, key=lambda position: not names.is_time_name(columns.header[position]))
        positions = _best_dated(columns, dated) or _calendar(columns) or named_first[:1]
        positions = [*_numeric_date_for(columns, positions, clocks), *positions]
    for position in positions:
        columns.take(position)
    for position in columns.unreserved():
        if position in dated or (position in clocks and positions):
            columns.leave_out(position, "also time" if positions else "time")
        elif roles[position] == "index":
            columns.leave_out(position, "row index")
        elif position < columns.table.n_index or positions or columns.options.time_column is not None:
            continue
        elif roles[position] == "doubtful":
            name = columns.names[position]
            columns.notes.warnings.append(
                f"{shown(name)} is read as a channel, though it may be a time or a row counter; "
                f"settle it with {hint('time_column', name)} or {hint('time_column', False)}"
            )
    return read_time(columns, positions) if positions else None


def read_time(columns: Columns, positions: list[int]) -> Time | None:
    name = " + ".join(columns.names[position] for position in positions)
    if positions[0] < columns.table.n_index and names.is_blank_name(name):
        name = "index"
    cells = [columns[position] for position in positions]
    has_dates = columns.options.time_format or any(holds_timestamps(columns, p) for p in positions)
    numbers = [None if has_dates else columns.numbers.read(position) for position in positions]
    arrays = [column.values.to_numpy() for column in numbers if column is not None]
    form = ""
    if len(cells) == 1 and pa.types.is_timestamp(cells[0].type):
        times: pd.Index = pd.DatetimeIndex(cells[0].to_pandas())
    elif len(arrays) == len(cells) == 1:
        times, form = timestamps.times_from_numbers(arrays[0], name)
    elif len(arrays) == len(cells) >= 3:
        fields = pd.DataFrame(dict(zip(CALENDAR, arrays, strict=False)))
        times = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
    else:
        texts = [_as_text(column) for column in cells]
        if len(texts) > 1:
            texts[0] = pc.replace_substring_regex(texts[0], MIDNIGHT, "")
            texts[0] = pc.binary_join_element_wise(*texts, " ")
        try:
            times = timestamps.parse_timestamps(texts[0], name, columns.options)
        except timestamps.UnreadableTimeError as error:
            if columns.options.resample or columns.tags or any(map(names.is_tag_name, columns.header)):
                raise  # These cannot do without times.
            raise ValueError(f"{error}, or do without times by {hint('time_column', False)}") from None
    if times.isna().all():
        columns.notes.warnings.append(f"the time column {shown(name)} has no times")
        return None
    # Steps of several days are rare, so numbers that take them leave no doubt.
    is_duration = seconds_per_unit(name, default=0) > 0 or "elapsed" in name.lower()
    is_bare = len(arrays) == 1 and times.dtype.kind in "if" and not is_duration
    if (
        is_bare
        and timestamps.may_be_day_numbers(arrays[0])
        and np.nanmax(arrays[0]) - np.nanmin(arrays[0]) < len(times)
    ):
        columns.notes.warnings.append(
            f"the numbers in {shown(name)} are not read as dates, though they may be a spreadsheet's day "
            "numbers; name the column 'date' if they are, or 'time_s' if they are seconds"
        )
    if columns.table.header is None and not has_dates and columns.options.time_column is None:
        columns.notes.warnings.append(
            "the first column changes steadily and is taken as time; "
            f"if it is a channel, pass {hint('time_column', False)}"
        )
    return Time(times.rename(name), shown(name) + (f" ({form})" if form else ""))


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_floating(column.type) and pc.all(pc.equal(column, pc.round(column))).as_py():
        column = column.cast(pa.int64(), safe=False)
    return column.cast(pa.string())


def _filled_sample(column: pa.ChunkedArray) -> list[str]:
    return [cell for cell in map(str, spread_sample(column, 50)) if not is_missing(cell)]


def holds_timestamps(columns: Columns, position: int) -> bool:
    column = columns[position]
    if not is_text(column):
        return bool(pa.types.is_timestamp(column.type))
    sample = _filled_sample(column)
    if 2 * sum(map(is_timestamp, sample)) > len(sample):
        return True
    # Words under the name of a time are times in a form that needs `time_format`.
    has_format = columns.options.time_format is not None and position == columns.first
    is_expected = has_format or names.is_time_name(columns.header[position])
    return is_expected and columns.numbers.read(position) is None


def _best_dated(columns: Columns, dated: list[int]) -> list[int]:
    """The column of timestamps that tells most rows apart, with the time of day if that stands apart."""
    filled = [position for position in dated if 2 * columns[position].null_count < columns.table.n_rows]
    samples = {position: _filled_sample(columns[position]) for position in filled}
    clocks = [position for position, cells in samples.items() if is_time_of_day(cells)]
    dates = [position for position in samples if position not in clocks]
    if not dates:
        return [p for p in clocks if p == columns.first or names.is_time_name(columns.header[p])][:1]

    def rank(position: int) -> tuple[bool, bool, int]:
        cells = samples[position]
        is_readable = any(map(is_timestamp, cells))
        return is_readable, names.is_time_name(columns.header[position]), len(set(cells))

    best = max(dates, key=rank)
    if all(":" not in cell or "00:00:00" in cell for cell in samples[best]):
        return [best, *clocks[:1]] if clocks else [max(dates, key=lambda position: rank(position)[::2])]
    return [best]


def _numeric_date_for(columns: Columns, chosen: list[int], clocks: list[int]) -> list[int]:
    """A column of dates such as 20240311, where the chosen column has only the time of day."""
    if len(chosen) != 1 or not is_time_of_day(_filled_sample(columns[chosen[0]])):
        return []
    days = {position: columns.numbers.as_array(position) for position in clocks}
    return [p for p, day in days.items() if day is not None and 1.9e7 < np.nanmin(day) < 2.1e7][:1]


def _calendar(columns: Columns) -> list[int]:
    """Year, month, day and so on, each in a column of its own."""
    keys = {names.name_key(columns.header[position]): position for position in columns.unreserved()}
    positions = []
    for field in CALENDAR:
        if field not in keys or columns.numbers.read(keys[field]) is None:
            break
        positions.append(keys[field])
    return positions if len(positions) >= 3 else []


def numeric_role(columns: Columns, position: int, named_as: str | None = None) -> str | None:
    """`time`, `index`, `doubtful` or None. Both the name and the values must fit, since counters rise too."""
    name = named_as or columns.header[position]
    is_first = position == columns.first
    is_time_like = names.is_time_name(name) or names.is_possible_time_name(name) or names.mentions_time(name)
    is_index_like = names.is_index_name(name) and (bool(name) or is_first)
    values = columns.numbers.as_array(position) if is_first or is_time_like or is_index_like else None
    if values is None or not len(values := values[np.isfinite(values)]):
        return None
    course = _Course(values, name)
    if columns.table.header is None:
        return _headerless_role(columns, course)
    if names.is_time_name(name):
        is_time = course.runs_one_way or course.is_epoch or _Course(np.unique(values), name).is_even
        return "time" if is_time else "doubtful"
    repeats = 2 * course.n_distinct <= len(values)
    is_step = names.name_key(name) in ("t", "step") and repeats
    if (is_step or (is_time_like and course.is_epoch)) and _is_beside_tags(columns):
        return "time"
    if names.is_blank_name(name):
        if course.is_epoch and course.runs_one_way:
            return "time"
        return "index" if course.is_whole and course.mostly_moves else "time" if course.rises else None
    if names.is_id_name(name) and repeats:
        return None  # of a sensor or a machine, not of a row
    if is_index_like and course.is_whole and (course.rises or course.is_even or course.is_permutation):
        return "index"
    if is_time_like and course.is_epoch and course.runs_one_way and course.evenness(0.5) > 0.6:
        return "time"
    if names.is_possible_time_name(name):
        if course.is_epoch and course.runs_one_way:
            return "time"
        is_lower_t = is_first and course.rises and not name.startswith("T")  # T is a temperature
        if is_lower_t or (course.is_even and (is_first or names.name_key(name) == "t")):
            return "time"
    is_suspect = (course.is_even and (is_first or is_time_like)) or (course.rises and is_time_like)
    return "doubtful" if is_suspect and len(values) >= _MIN_ROWS_FOR_A_PATTERN else None


def _is_beside_tags(columns: Columns) -> bool:
    """In a long table, times repeat and so have no even steps to be known by."""
    return any(map(names.is_tag_name, columns.header)) and any(map(names.is_value_name, columns.header))


def _headerless_role(columns: Columns, course: "_Course") -> str | None:
    if len(course.values) < _MIN_ROWS_FOR_A_PATTERN or len(columns.free) < 2:
        return None
    if columns.table.is_matrix:
        return "doubtful" if course.is_even else None
    if course.is_counter and columns.options.time_column is None:
        return "index"
    if course.is_even or (course.is_epoch and course.rises and course.evenness(0.2) >= 0.8):
        return "time"
    return "doubtful" if course.rises else None


class _Course:
    """How a column's values move from row to row."""

    def __init__(self, values: np.ndarray, name: str) -> None:
        self.values = values
        self._steps = np.diff(values)
        ups, downs = np.count_nonzero(self._steps > 0), np.count_nonzero(self._steps < 0)
        self.rises = ups == len(self._steps) > 1
        self.runs_one_way = min(ups, downs) <= 0.1 * (ups + downs)
        self.mostly_moves = 2 * (ups + downs) >= len(self._steps)
        self.is_whole = bool((values == np.round(values)).all())
        self.is_epoch = timestamps.epoch_unit(values, name) is not None
        self.is_even = self.runs_one_way and self.evenness(0.01) >= 0.9
        self.is_counter = values[0] in (0, 1) and bool((self._steps == 1).all())
        self.n_distinct = len(values) if self.rises else len(np.unique(values))
        self.is_permutation = self.is_whole and 1 < np.ptp(values) == len(values) - 1 == self.n_distinct - 1

    def evenness(self, tolerance: float) -> float:
        """The share of steps that are close to the usual one."""
        usual = np.median(self._steps) if len(self._steps) else 0
        return float(np.mean(np.abs(self._steps - usual) <= tolerance * abs(usual))) if usual else 0.0
