"""Telling rows of data from rows of names, by comparing them with the rows further down."""

import re
from collections import Counter
from collections.abc import Callable

from tada_torch.io.series._options import hint
from tada_torch.io.series.cells import (
    BOOLEAN_WORDS,
    is_any_value,
    is_comment,
    is_missing,
    is_timestamp,
    is_value,
)
from tada_torch.io.series.names import is_time_name, is_unit_name, name_key

Row = list[str]

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³].*|deg ?[cf]?|units?|rpm|pp[mb]|psi[ag]?|[lg]pm|pcs|counts?|secs?|min|hr?|rad"
    r"|[kmµμunhcdg]?(?:m|g|s|a|v|w|wh|va|var|pa|hz|bar|n|nm|j|l|k|c|f|t|ohm|m3|b)|float\d*|int\d*|bool|text|-",
    re.IGNORECASE,
)
_ABOUT = re.compile(
    r"desc(?:r|ription|riptor)?|comments?|beschreibung|(?:data)?type|address|format|span|zero|scale|offset|gain"
    r"|(?:eu|egu|eng|range|scale)?(?:min(?:imum)?|max(?:imum)?|low?|hi(?:gh)?|lower|upper)(?:eu|limit|range|scale|value)?"
)
_RULE = re.compile(r"[-=:+]{3,}")


class Body:
    """What the data rows look like: how wide they are and which columns hold values."""

    def __init__(self, rows: list[Row]) -> None:
        rows = [row for row in rows if not is_comment(row[0]) and any(map(is_any_value, row))]
        if not rows:
            raise ValueError(
                f"it has no rows of data; if it has, name their separator with {hint('delimiter')}"
            )
        widths = Counter(len(row) for row in rows[-12:])
        self.width = max(widths, key=lambda width: widths[width] * min(width, 3))
        rows = [row for row in rows if len(row) == self.width]
        self.rows = rows[len(rows) // 2 :][-30:]
        self.used_width = max(map(used_width, self.rows))
        self._starts_blank = 2 * sum(not row[0] for row in self.rows) > len(self.rows)
        # `NO` and `1A` are names above plain numbers, and values only above others like them.
        self._tests: dict[int, Callable[[str], bool]] = {}
        for position, column in enumerate(zip(*self.rows, strict=True)):
            cells = [cell for cell in column if not is_missing(cell)]
            for test in (_is_plain_value, is_value, is_any_value) if cells else ():
                if 2 * sum(map(test, cells)) >= len(cells):
                    self._tests[position] = test
                    break

    @property
    def has_row_names(self) -> bool:
        """Whether the first column may go without a name, as R writes it."""
        firsts = [row[0] for row in self.rows]
        is_counter = all(cell.isdecimal() for cell in firsts) and len(set(firsts)) == len(firsts)
        return is_counter or 0 not in self._tests or is_timestamp(firsts[0])

    def _sort_cells(self, row: Row) -> tuple[list[str], list[str]]:
        """The values and the words that a row has in the columns of values."""
        values: list[str] = []
        words: list[str] = []
        for position, test in self._tests.items():
            if position < len(row) and not is_missing(row[position]):
                (values if test(row[position]) else words).append(row[position])
        return values, words

    def is_data(self, row: Row) -> bool:
        values, words = self._sort_cells(row)
        is_whole = len(row) >= self.used_width and not is_comment(row[0])
        # As in `Samples,500,500` above rows that leave their first cell blank.
        is_setting = bool(row[0]) and not is_value(row[0]) and self._starts_blank
        return is_whole and not words and not is_setting and 2 * len(values) > len(self._tests)

    def describes_columns(self, row: Row) -> bool:
        """Whether a row gives limits such as `Max,100,10`, or only the name of the first column."""
        if 0 not in self._tests or is_missing(row[0]) or self._tests[0](row[0]) or len(self._tests) < 2:
            return False
        values, words = self._sort_cells(row)
        if not values:
            return len(row) > 1 and not any(row[1:])
        is_in_time_column = is_timestamp(self.rows[0][0]) and not is_time_name(row[0])
        return len(words) == 1 and (is_about(row) or is_in_time_column)

    def could_be_data(self, row: Row) -> bool:
        """True also for a row of missing values, of words beside values, or of one status word."""
        if is_comment(row[0]) or all(_RULE.fullmatch(cell) for cell in row if cell):
            return False
        values, words = self._sort_cells(row)
        if values:
            is_mostly_values = len(values) >= len(words) and not any(map(is_time_name, words))
            return is_mostly_values or any(map(is_timestamp, values))
        is_status = len(words) == len(self._tests) > len(set(words)) == 1
        return (is_status or not words) and not is_units(row)

    def is_names(self, row: Row, is_spaced: bool) -> bool:
        values, words = self._sort_cells(row)
        n_filled = sum(bool(row[position]) for position in self._tests if position < len(row))
        if not words or 2 * n_filled <= len(self._tests):
            return False
        if len(row) == self.used_width - 1:
            return self.has_row_names and not values
        if len(row) < self.used_width or (is_spaced and len(row) > self.width) or is_timestamp(row[0]):
            return False
        # Numbers may be names, such as sensor numbers or wavelengths after `time`.
        if is_time_name(row[0]) or len(words) > len(values):
            return True
        return all(value.isdecimal() for value in values) and len(set(values)) == len(values)


def _is_plain_value(cell: str) -> bool:
    return is_value(cell) and cell.lower() not in BOOLEAN_WORDS


def padded(row: Row, width: int) -> Row:
    return row[:width] + [""] * (width - len(row))


def used_width(row: Row) -> int:
    return max((position + 1 for position, cell in enumerate(row) if cell), default=0)


def is_about(row: Row) -> bool:
    """Whether the first cell says that the row describes the columns, and does not name them."""
    return _ABOUT.fullmatch(name_key(row[0])) is not None or is_unit_name(row[0])


def is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    units = [cell for cell in cells if _UNIT.fullmatch(cell) and cell.lower() not in ("n/a", "#n/a")]
    return 2 * len(units) > len(cells)
