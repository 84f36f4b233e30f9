"""Quality columns, which say whether a reading can be used and are never sensors themselves."""

import math
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series import cells
from tada_torch.io.series._options import hint
from tada_torch.io.series._roles.columns import Columns
from tada_torch.io.series._roles.keys import has_fractions
from tada_torch.io.series._table import counted, is_text, listed, shown, spread_sample
from tada_torch.io.series.names import is_value_name, name_key, name_words, split_quality_name

_MAX_CODES = 16


def holds_quality_marks(columns: Columns, position: int) -> bool:
    """Whether the cells alone show a quality: few kinds, and mostly `Good`, `Bad` or 192."""
    column = columns[position]
    sample = Counter(map(str, spread_sample(column)))
    marks = sum(count for cell, count in sample.items() if cells.is_quality_mark(cell))
    return len(sample) <= _MAX_CODES and 2 * marks > sample.total()


def holds_codes(columns: Columns, position: int) -> bool:
    column = columns[position]
    if not (is_text(column) or pa.types.is_floating(column.type)):
        return False
    sample = spread_sample(column)
    return len(set(map(str, sample))) <= _MAX_CODES and not has_fractions(sample)


def take_wide_quality(columns: Columns) -> dict[int, np.ndarray]:
    """Leave out the quality columns of a wide table. For each column that has one, its bad rows."""
    named = {p: parts for p in columns.unreserved() if (parts := split_quality_name(columns.header[p]))}
    if not named:
        return {}
    sensors = [position for position in columns.free if position not in named]
    by_key = {_without_value_word(columns.header[position]): position for position in sensors}
    by_key |= {name_key(columns.header[position]): position for position in sensors}
    n_bare = sum(not stem for stem, _ in named.values())
    owners: dict[int, list[int]] = {}
    for position, (stem, is_sure) in named.items():
        before = [sensor for sensor in sensors if sensor < position][-1:]
        is_numbered = stem.isdecimal() and stem not in by_key  # pandas' Quality.1
        if stem and stem in by_key:
            owned, is_paired = [by_key[stem]], True
        elif n_bare > 1 or is_numbered or any(other.isdecimal() for other, _ in named.values()):
            owned, is_paired = before, is_numbered or not stem
        else:
            owned, is_paired = [] if stem else sensors, False
        is_coded = is_sure and is_paired and holds_codes(columns, position)
        if owned and (is_coded or holds_quality_marks(columns, position)):
            owners[position] = owned
    bad: dict[int, np.ndarray] = {}
    for position, rows in bad_rows(columns, owners).items():
        for owner in owners[position] if rows.any() else ():
            bad[owner] = rows | bad.get(owner, False)
    return bad


def _without_value_word(name: str) -> str:
    stem, _, last = name_words(name).rpartition(" ")
    return name_key(stem if is_value_name(last) else name)


def bad_rows(columns: Columns, owners: dict[int, list[int]]) -> dict[int, np.ndarray]:
    """Leave out these quality columns, each given with the columns that it judges. Mark their bad rows."""
    marks = {position: _marks(columns[position]) for position in owners}
    # Flags stand beside few readings, and each column of them is judged alone. The others share one scheme.
    flags = [p for p in owners if 2 * marks[p].total() < _count_readings(columns[owners[p][0]])]
    schemes = [[p for p in owners if p not in flags], *([p] for p in flags)]
    rows = {}
    bad: Counter[object] = Counter()
    for positions in filter(None, schemes):
        counts = sum((marks[position] for position in positions), Counter[object]())
        names = [columns.names[position] for position in positions]
        found = _bad_marks(columns, counts, names, are_flags=positions[0] in flags)
        bad.update({cell: counts[cell] for cell in found})
        for position in positions:
            columns.leave_out(position, "quality")
            column = columns[position]
            own = [cell for cell in found if cell in marks[position]]
            rows[position] = pc.is_in(column, pa.array(own, column.type)).to_numpy()
    if bad:
        example = shown(cells.quality_key(str(next(iter(bad)))))
        columns.notes.remarks.append(
            f"{counted(bad.total(), 'mark')} of bad quality, such as {example}, read as missing"
        )
    return rows


def _marks(column: pa.ChunkedArray) -> Counter[object]:
    """How often each cell occurs that is not blank."""
    counts = {pair["values"]: pair["counts"] for pair in pc.value_counts(column).to_pylist()}
    return Counter({cell: count for cell, count in counts.items() if not cells.is_blank_quality(str(cell))})


def _count_readings(column: pa.ChunkedArray) -> float:
    """Roughly, since only a sample is searched for words such as `NULL`."""
    is_read = [not cells.is_missing(str(cell)) for cell in spread_sample(column)]
    return (len(column) - column.null_count) * sum(is_read) / max(1, len(is_read))


def _bad_marks(columns: Columns, counts: Counter[object], names: list[str], are_flags: bool) -> list[object]:
    if given := columns.options.good_quality:
        return [cell for cell in counts if cells.is_unlisted_quality(str(cell), given)]
    codes: Counter[float] = Counter()
    for cell, count in counts.items():
        if (code := cells.parse_number(str(cell))) is not None and math.isfinite(code):
            codes[code] += count
    good_code = cells.good_quality_code(codes, names[0], are_flags)
    if good_code is None:
        if are_flags:
            good_code, guess = math.nan, f"{shown(names[0])} is mostly blank, so its codes are taken"
        else:
            good_code = codes.most_common(1)[0][0]
            guess = f"the commonest code in {listed(names)}, {good_code:g}, is taken as good and the others"
        columns.notes.warnings.append(f"{guess} as bad; list the good ones in {hint('good_quality')}")
    return [cell for cell in counts if cells.is_bad_quality(str(cell), good_code)]
