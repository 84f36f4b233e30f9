"""Quality columns, which say whether a reading can be used and are never sensors themselves."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series._columns import Columns
from tada_torch.io.series._options import hint
from tada_torch.io.series._table import counted, is_text, listed, shown, spread_sample
from tada_torch.io.series.cells import good_quality_code, is_bad_quality, is_quality_mark, parse_number
from tada_torch.io.series.names import is_value_name, name_key, name_words, split_quality_name

_MAX_CODES = 16


def holds_quality_marks(columns: Columns, position: int) -> bool:
    """Whether the cells alone show a quality: few kinds, and mostly `Good`, `Bad` or 192."""
    column = columns.table.columns[position]
    sample = Counter(map(str, spread_sample(column)))
    marks = sum(count for cell, count in sample.items() if is_quality_mark(cell))
    return len(sample) <= _MAX_CODES and 2 * marks > sample.total()


def holds_codes(columns: Columns, position: int) -> bool:
    column = columns.table.columns[position]
    if not (is_text(column) or pa.types.is_floating(column.type)):
        return False
    cells = set(map(str, spread_sample(column)))
    return len(cells) <= _MAX_CODES and not any(
        (number := parse_number(cell)) and number % 1 > 0 for cell in cells
    )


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
        if owned and (
            holds_quality_marks(columns, position)
            or (is_sure and is_paired and holds_codes(columns, position))
        ):
            owners[position] = owned
    bad: dict[int, np.ndarray] = {}
    for position, rows in bad_rows(columns, list(owners)).items():
        for owner in owners[position] if rows.any() else ():
            bad[owner] = rows | bad.get(owner, False)
    return bad


def _without_value_word(name: str) -> str:
    stem, _, last = name_words(name).rpartition(" ")
    return name_key(stem if is_value_name(last) else name)


def bad_rows(columns: Columns, positions: list[int]) -> dict[int, np.ndarray]:
    """Leave out these quality columns, and mark the bad rows of each. They share one scheme of codes."""
    counts: Counter[object] = Counter()
    for position in positions:
        columns.leave_out(position, "quality")
        counts.update(
            {
                pair["values"]: pair["counts"]
                for pair in pc.value_counts(columns.table.columns[position]).to_pylist()
            }
        )
    del counts[None]
    codes: Counter[float] = Counter()
    for cell, count in counts.items():
        if (code := parse_number(str(cell))) is not None and np.isfinite(code):
            codes[code] += count
    names = [columns.names[position] for position in positions]
    if given := columns.options.good_quality:
        good = {_canonical(cell) for cell in given}
        bad = [cell for cell in counts if _canonical(str(cell)) not in good]
    else:
        good_code = good_quality_code(codes, "".join(names[:1]))
        if good_code is None:
            good_code = codes.most_common(1)[0][0]
            columns.notes.warnings.append(
                f"the commonest code in {listed(names)}, {good_code:g}, is taken as good and the others "
                f"as bad; list the good ones in {hint('good_quality')}"
            )
        bad = [cell for cell in counts if is_bad_quality(str(cell), good_code)]
    if bad:
        marks = counted(sum(counts[cell] for cell in bad), "mark")
        columns.notes.remarks.append(
            f"{marks} of bad quality, such as {shown(_canonical(str(bad[0])))}, read as missing"
        )
    rows = {}
    for position in positions:
        column = columns.table.columns[position]
        own = [cell for cell in bad if isinstance(cell, str) == is_text(column)]
        rows[position] = pc.is_in(column, pa.array(own, column.type)).to_numpy()
    return rows


def _canonical(cell: str) -> str:
    return re.sub(r"\.0$", "", cell.strip().lower())
