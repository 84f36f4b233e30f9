"""From a table to recordings: every column gets a role."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._readings import Recording, Track
from tada_torch.io.series._roles.columns import Columns
from tada_torch.io.series._roles.keys import Groups, holds_names
from tada_torch.io.series._roles.labels import take_labels
from tada_torch.io.series._roles.long import Pivot, pivot
from tada_torch.io.series._roles.matrix import check_orientation, clean_tracks, clean_values, find_clocks
from tada_torch.io.series._roles.own_clocks import spread_over_clocks, take_own_clocks
from tada_torch.io.series._roles.quality import take_wide_quality
from tada_torch.io.series._roles.time_column import take_time
from tada_torch.io.series._table import Notes, RawTable, check_channel_count, counted, listed, shown
from tada_torch.io.series._text.numbers import Numbers
from tada_torch.io.series.cells import STATE_WORDS, is_timestamp
from tada_torch.io.series.names import clean_name, is_id_name, is_machine_name, unique_names, unit_in_name


def split_machines(table: RawTable, options: Options) -> Iterator[tuple[str, RawTable, np.ndarray]]:
    """The name, table and rows of each machine in the columns that `by` names. Nothing if there are none."""
    keys = Columns(table, options, Notes()).find(options.by, "by", options.absent_ok) if options.by else []
    if not keys or not table.n_rows:
        return
    groups = Groups.of(*(table.columns[key] for key in keys))
    if 2 * len(groups.names) > table.n_rows > 2:
        raise ValueError(f"{hint('by')} must name machines, but nearly every row has another value there")
    whole = replace(table, columns=[pa.chunked_array([column.combine_chunks()]) for column in table.columns])
    machines = unique_names([name or "unnamed" for name in groups.names])
    for name, rows in zip(machines, groups.rows(), strict=True):
        yield name, whole.take(rows), rows


def record_one(table: RawTable, name: str, options: Options, notes: Notes) -> Recording:
    """The recording of a table that must hold a single machine."""
    machines = [machine for machine, _, _ in split_machines(table, options)]
    if len(machines) > 1:
        raise ValueError(f"it holds the machines {listed(machines)}; read_many gives a series for each")
    return record(table, name, options, notes)


def record(table: RawTable, name: str, options: Options, notes: Notes) -> Recording:
    if not table.n_rows:
        raise ValueError("it has no rows of data")
    columns = Columns(table, options, notes)
    is_named = table.header is not None and not table.is_matrix
    recording = Recording(name, [], is_named, notes, left_out=columns.left_out)
    clocks = take_own_clocks(columns)
    time = next(iter(clocks.values())) if clocks else take_time(columns)
    if time is None:
        recording.row_labels = table.row_labels
    else:
        recording.times, recording.time_role = time.times, f"time {time.description}"
    may_be_long = not clocks and (not table.is_matrix or table.n_index > 1)
    if may_be_long and (by_tag := pivot(columns, recording.times)):
        _record_long(recording, columns, by_tag)
        return recording

    columns.refuse_unmatched()
    take_labels(columns, recording)
    bad = take_wide_quality(columns)
    _leave_out_ids(columns)
    found = _take_channels(columns)
    _describe_channels(recording, columns, found)
    positions = list(found)
    values = recording.values = _stack([numbers.values for numbers in found.values()])
    channels = recording.channels
    has_time_across = 2 * sum(is_timestamp(name) or name.isdecimal() for name in channels) > len(channels)
    may_be_transposed = options.transpose is None and time is None and not table.is_frame
    if may_be_transposed and (table.header is None or has_time_across):
        check_orientation(values, has_row_names="not numbers" in columns.left_out)
    if bad:
        none_bad = np.zeros(len(values), bool)
        recording.is_bad = np.stack([bad.get(position, none_bad) for position in positions], 1)
        values[recording.is_bad] = np.nan
    clean_values(values, channels, notes)
    if time is not None and not all(other.times.equals(time.times) for other in clocks.values()):
        spread_over_clocks(recording, [clocks[position] for position in positions], time)
    else:
        leave_out_clocks(recording, [position not in columns.reserved for position in positions])
    return recording


def record_matrix(values: np.ndarray, name: str, options: Options, notes: Notes) -> Recording:
    """A recording whose values may stay on disk. Only pages that hold an infinity are copied."""
    check_channel_count(values.shape[1], options)
    if options.transpose is None:
        check_orientation(values)
    channels = unique_names([""] * values.shape[1])
    clean_values(values, channels, notes)
    notes.remarks.append("memory-mapped")
    return Recording(name, channels, False, notes, values)


def leave_out_clocks(recording: Recording, is_open: list[bool]) -> None:
    """Leave out channels that only tell the time again, among those whose role is open."""
    if recording.times is None or recording.values is None or not recording.named:
        return
    is_clock = find_clocks(recording.values, recording.times, recording.channels) & is_open
    if is_clock.any() and not is_clock.all():
        clocks = [name for name, found in zip(recording.channels, is_clock, strict=True) if found]
        recording.left_out.setdefault("also time", []).extend(clocks)
        recording.channels = [name for name in recording.channels if name not in clocks]
        recording.units = {name: unit for name, unit in recording.units.items() if name not in clocks}
        recording.values = np.ascontiguousarray(recording.values[:, ~is_clock])
        recording.is_bad = None if recording.is_bad is None else recording.is_bad[:, ~is_clock]


def _record_long(recording: Recording, columns: Columns, by_tag: Pivot) -> None:
    """The tags take their roles as the columns of a wide table do."""
    options, unmatched = columns.options, columns.unmatched
    take_labels(columns, recording)
    for position in [*columns.free]:
        columns.leave_out(position, "not readings")
    # The options that named no column may name tags.
    tag_options = replace(options, time_column=(), tag_column=(), by=(), ignore=tuple(unmatched["ignore"]))
    label_column = tuple(unmatched["label_column"]) or options.label_column
    tag_options = replace(tag_options, label_column=label_column if recording.labels is None else ())
    tags = Columns(by_tag.table, tag_options, columns.notes)
    for reason, found in columns.left_out.items():
        tags.left_out[reason] = found + tags.left_out.get(reason, [])
    recording.left_out, recording.named = tags.left_out, True
    tags.refuse_unmatched()
    if (label_tag := take_labels(tags, recording)) is not None:
        labels = np.full(columns.table.n_rows, -1)
        labels[by_tag.rows[label_tag]] = recording.labels
        recording.labels = labels
    channels = _take_channels(tags)
    _describe_channels(recording, tags, channels)
    for position, numbers in channels.items():
        rows = by_tag.rows[position]
        recording.tracks.append(Track(rows, np.where(by_tag.is_bad[rows], np.nan, numbers.values.to_numpy())))
    clean_tracks([track.values for track in recording.tracks], recording.channels, columns.notes)
    columns.notes.units |= recording.units


def _leave_out_ids(columns: Columns) -> None:
    for position in columns.unreserved():
        name = columns.header[position]
        if position < columns.table.n_index:
            columns.leave_out(position, "row index")
        elif is_id_name(name) and holds_names(columns, position):
            columns.leave_out(position, "id")
        elif is_machine_name(name) and holds_names(columns, position):
            first, *others = Groups.of(columns[position]).names
            if not others and first.lower() not in ("0", "1", *STATE_WORDS):
                columns.leave_out(position, "id")


def _describe_channels(recording: Recording, columns: Columns, found: dict[int, Numbers]) -> None:
    """Names and units, and the choices that further data must be read with."""
    notes, stated = columns.notes, columns.table.units
    channels = recording.channels = [columns.names[position] for position in found]
    if len(set(given := [columns.header[p] or columns.names[p] for p in found])) < len(given):
        renamed = [name for name, original in zip(channels, given, strict=True) if name != original]
        notes.warnings.append(f"repeated column names are told apart by their order: {listed(renamed)}")
    for (position, numbers), name in zip(found.items(), channels, strict=True):
        stated_unit = clean_name(stated[position]).strip("[]()") if stated else None
        if unit := numbers.unit or stated_unit or unit_in_name(name):
            recording.units[name] = unit
        if numbers.unit:
            notes.units[name] = numbers.unit
        if numbers.states and name not in columns.options.states:
            notes.states[name] = numbers.states
            notes.warnings.append(
                f"{shown(name)} is read as a switch, with 0 for {shown(numbers.states[0])} and 1 for "
                f"{shown(numbers.states[1])}; if it is no sensor, pass {hint('ignore', name)}"
            )


def _take_channels(columns: Columns) -> dict[int, Numbers]:
    """The channels by position. Columns of text are left out."""
    if columns.chosen is not None:
        for position in sorted(set(columns.free) - set(columns.chosen)):
            columns.leave_out(position, "not chosen")
    free = set(columns.free)
    wanted = [position for position in columns.chosen or columns.free if position in free]
    channels = {position: numbers for position in wanted if (numbers := columns.numbers.read(position))}
    if texts := [position for position in wanted if position not in channels]:
        for position in texts:
            columns.leave_out(position, "not numbers")
        example = columns[texts[0]].drop_null()[:1].to_pylist()
        names = listed([columns.names[position] for position in texts])
        problem = f"mostly not numbers, such as {shown(example[0] if example else '')}, in {names}"
        if columns.reserved.intersection(texts) or not channels:
            raise ValueError(
                f"{problem}; list words that mark gaps in {hint('missing')}; "
                f"if the separator is misread, name it with {hint('delimiter')}"
            )
        columns.notes.warnings.append(
            f"{problem}: left out; if the words mark gaps in a channel, list them in {hint('missing')}"
        )
    if not channels:
        raise ValueError(f"no column is left for a channel; name the channels with {hint('channels')}")
    if worded := [(columns.names[p], numbers) for p, numbers in channels.items() if numbers.n_words]:
        name, first = worded[0]
        columns.notes.warnings.append(
            f"{counted(sum(numbers.n_words for _, numbers in worded), 'cell')} of text among numbers "
            f"read as missing, such as {shown(first.first_word)} in {shown(name)}, "
            f"data row {first.first_word_row + 1}; list expected words in {hint('missing')}"
        )
    check_channel_count(len(channels), columns.options)
    return channels


def _stack(channels: list[pa.ChunkedArray]) -> np.ndarray:
    table = pa.table(channels, names=[str(number) for number in range(len(channels))])
    values = np.empty(table.shape)
    # Small batches keep the change from columns to rows within the processor's cache.
    batches = [batch for batch in table.to_batches(max(256, (1 << 17) // len(channels))) if len(batch)]
    starts = np.cumsum([0, *map(len, batches)])

    def fill(share: np.ndarray) -> None:
        for number in share:
            tensor = batches[number].to_tensor(null_to_nan=True, row_major=False)
            values[starts[number] : starts[number + 1]] = tensor.to_numpy()

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        list(pool.map(fill, np.array_split(np.arange(len(batches)), pa.cpu_count())))
    return values
