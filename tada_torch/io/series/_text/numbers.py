"""From columns of text to columns of numbers."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series import cells
from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._table import RawTable, is_text, shown, spread_sample

_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}%s\d{3}$"
_QUANTITY = r"^(?P<before>[$€£]?) ?(?P<number>[-+]?\d[\d.,]*) ?(?P<after>(?:[KM] )?[\pL\p{No}%°$€£/]*)$"
VERDICTS = {"anomaly", "anomalous", "abnormal", "attack", "outlier", "fault", "faulty"}
_MAX_STATE_LENGTH = 24


@dataclass(frozen=True)
class Numbers:
    """A column as float64, and the cells that were words rather than numbers or missing values."""

    values: pa.ChunkedArray
    n_words: int = 0
    first_word: str = ""
    first_word_row: int = 0
    unit: str | None = None
    states: list[str] | None = None  # the words for 0 and 1, where the reader had to choose

    @cached_property
    def distinct(self) -> np.ndarray:
        """The values that occur, in order, without NaN."""
        values = pc.unique(self.values).to_numpy(zero_copy_only=False)
        return np.unique(values[~np.isnan(values)])


class NumberReader:
    """Converts the columns of one table, which share a decimal mark and words for missing values."""

    def __init__(self, table: RawTable, names: Sequence[str], options: Options) -> None:
        self._table, self._names, self._decimal = table, names, options.decimal
        self._states, self._units = options.states, options.units
        self._missing_words = {word.strip().lower() for word in options.missing}
        numbers = [cells.parse_number(word) for word in options.missing]
        self._sentinels = pa.array([number for number in numbers if number is not None], pa.float64())
        self._converted: dict[int, Numbers | None] = {}

    def read(self, position: int) -> Numbers | None:
        """The column at a position, or None if it is not mostly numbers."""
        if position not in self._converted:
            self._converted[position] = self._convert(position)
        return self._converted[position]

    def as_array(self, position: int) -> np.ndarray | None:
        numbers = self.read(position)
        return None if numbers is None else numbers.values.to_numpy()

    def _convert(self, position: int) -> Numbers | None:
        column = self._table.columns[position]
        if is_text(column):
            numbers = self._parse(column, self._names[position])
        else:
            numbers = Numbers(column) if pa.types.is_floating(column.type) else None
        if numbers is None or not len(self._sentinels):
            return numbers
        values = pc.if_else(pc.is_in(numbers.values, self._sentinels), np.nan, numbers.values)
        return replace(numbers, values=values)

    def _is_missing(self, cell: str) -> bool:
        return cells.is_missing(cell) or cell.lower() in self._missing_words

    def _sample(self, column: pa.ChunkedArray) -> list[str]:
        return [cell for cell in spread_sample(column) if not self._is_missing(cell)]

    def _parse(self, column: pa.ChunkedArray, name: str) -> Numbers | None:
        sample = self._sample(column)
        has_digits = any(character.isdigit() for cell in sample for character in cell)
        if name in self._states or (not has_digits and len(set(sample)) <= 8):
            if states := self._parse_states(column, name):
                return states
        elif unit := self._units.get(name) or _usual_unit(sample):
            return self._parse_quantities(column, name, unit)
        return self._parse_plain(column, name, sample)

    def _parse_states(self, column: pa.ChunkedArray, name: str) -> Numbers | None:
        """A column of two words, such as Running and Stopped, as 1 and 0."""
        coded = pc.utf8_lower(column).combine_chunks().dictionary_encode()
        words = coded.dictionary.to_pylist()
        counts = dict(zip(words, np.bincount(coded.indices.drop_null()).tolist(), strict=True))
        present = {word for word in words if word in cells.STATE_WORDS or not self._is_missing(word)}
        present -= self._missing_words
        known = present & cells.STATE_WORDS.keys()
        if len(present) > 2 and len(known) > 2:
            known -= {word for word in known if cells.is_missing(word)}
        if name in self._states:
            meanings: dict[str, float] | None = dict(zip(self._states[name], (0.0, 1.0), strict=True))
        elif len(present) > 2 and len(known) == 2 and sum(map(counts.__getitem__, known)) > 0.9 * len(coded):
            meanings = cells.state_values(known)
        else:
            longest = max(map(len, words), default=0)
            is_remark = 2 * column.null_count > len(column) or longest > _MAX_STATE_LENGTH
            is_doubtful = present != known and (is_remark or present & {*VERDICTS, "broken"})
            if is_doubtful or all(map(cells.is_missing, present)):
                return None
            meanings = cells.state_values(present)
        if meanings is None:
            return None
        values = pa.array([meanings.get(word, np.nan) for word in words], pa.float64()).take(coded.indices)
        is_own_choice = any(cells.STATE_WORDS.get(word) != value for word, value in meanings.items())
        numbers = Numbers(pa.chunked_array([values]), states=list(meanings) if is_own_choice else None)
        if others := [word for word in words if word not in meanings and not self._is_missing(word)]:
            row = pc.index(coded.indices, words.index(others[0])).as_py()
            n_words = sum(counts[word] for word in others)
            return replace(numbers, n_words=n_words, first_word=column[row].as_py(), first_word_row=row)
        return numbers

    def _parse_quantities(self, column: pa.ChunkedArray, name: str, unit: str) -> Numbers | None:
        """Cells such as `980 ms` and `1.2 s`, all in one unit. Cells in an unrelated unit stay words."""
        parts = pc.extract_regex(column, _QUANTITY).combine_chunks()
        before, digits, after = (pc.struct_field(parts, field) for field in range(3))
        units = pc.binary_join_element_wise(before, after, "").dictionary_encode()
        found = units.dictionary.to_pylist()
        # A bare number beside `1.2 K` is a count. Elsewhere it is in the column's unit.
        bare_factor = (cells.unit_factor("", unit) if len(found) > 1 else None) or 1.0
        factors = [cells.unit_factor(other, unit) if other else bare_factor for other in found]
        factor = pa.array(factors, pa.float64()).take(units.indices)
        bare = pa.chunked_array([pc.if_else(factor.is_valid(), digits, column.combine_chunks())])
        numbers = self._parse_plain(bare, name, self._sample(bare))
        if numbers is None:
            return None
        return replace(numbers, values=pc.multiply(numbers.values, factor.fill_null(1.0)), unit=unit)

    def _parse_plain(self, column: pa.ChunkedArray, name: str, sample: list[str]) -> Numbers | None:
        if len(set(sample)) > 50 and not any(map(cells.readings, sample)):
            return None
        decimal = self._decimal or self._decimal_mark(column, sample, name)
        if decimal == ".":
            with contextlib.suppress(pa.ArrowInvalid):
                return Numbers(column.cast(pa.float64()))

        # Arrow takes the plain cells, and Python each distinct one of the rest.
        plain = rf"^-?\d+(?:[{decimal}]\d+)?(?:[eE][-+]?\d+)?$"
        is_plain = pc.match_substring_regex(column, plain).fill_null(False)
        plain_cells = pc.if_else(is_plain, column, pa.scalar(None, pa.string()))
        if decimal == ",":
            plain_cells = pc.replace_substring(plain_cells, ",", ".")
        values = np.array(plain_cells.cast(pa.float64()).to_numpy())
        other_rows = np.flatnonzero(pc.and_not(column.is_valid(), is_plain).to_numpy())
        others = column.take(other_rows).combine_chunks().dictionary_encode()
        parsed = [
            np.nan if self._is_missing(cell) else cells.parse_number(cell, decimal)
            for cell in others.dictionary.to_pylist()
        ]
        codes = others.indices.to_numpy()
        values[other_rows] = np.array(parsed, dtype=np.float64)[codes]
        word_rows = other_rows[np.array([number is None for number in parsed], dtype=bool)[codes]]
        if not len(word_rows):
            return Numbers(pa.chunked_array([values]))
        if len(word_rows) > np.count_nonzero(~np.isnan(values)):
            return None
        first = int(word_rows[0])
        return Numbers(pa.chunked_array([values]), len(word_rows), column[first].as_py(), first)

    @cached_property
    def _file_marks(self) -> set[str]:
        if self._table.decimal:
            return {self._table.decimal}
        texts = filter(is_text, self._table.columns)
        return cells.decimal_marks(cell for column in texts for cell in spread_sample(column))

    def _decimal_mark(self, column: pa.ChunkedArray, sample: list[str], name: str) -> str:
        """The column's own proof comes first, then that of the other columns."""
        marks = cells.decimal_marks(sample)
        if len(marks) == 1:
            return marks.pop()
        with_comma = column.filter(pc.match_substring_regex(column, _AMBIGUOUS % ","))
        with_point = column.filter(pc.match_substring_regex(column, _AMBIGUOUS % r"\."))
        if not len(with_comma) and not len(with_point):
            return "."
        if not marks and len(self._file_marks) == 1:
            return next(iter(self._file_marks))
        # Three decimals in every cell are ordinary. 987 beside 1.234 looks like thousands.
        if not len(with_comma) and (marks or not any(cell.isdecimal() and len(cell) == 3 for cell in sample)):
            return "."
        cell = (with_comma if len(with_comma) else with_point)[0].as_py()
        raise ValueError(
            f"{shown(cell)} in column {shown(name)} could be {cells.parse_number(cell, ','):g} or "
            f"{cells.parse_number(cell, '.'):g}; pass {hint('decimal', ',')} or {hint('decimal', '.')}"
        )


def _usual_unit(sample: list[str]) -> str | None:
    """The commonest unit, if nearly all cells carry it or a multiple of it, as in `980 ms` and `1.2 s`."""
    units = Counter(
        parts[1] if (parts := cells.split_unit(cell)) else "" if cells.readings(cell) else None
        for cell in sample
    )
    usual = max(filter(None, units), key=units.__getitem__, default=None)
    if usual is None:
        return None
    fitting = sum(units[unit] for unit in units if unit is not None and cells.unit_factor(unit, usual))
    # One `5k` among bare numbers is more likely a slip than a format.
    return usual if fitting >= 0.9 * len(sample) and units[""] <= 0.98 * len(sample) else None
