"""Finding the lines that a logger tore, glued together or filled with zeros, as it does when it restarts."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series._table import is_text
from tada_torch.io.series._text.body import Row, used_width
from tada_torch.io.series._text.delimiter import split_line
from tada_torch.io.series._text.header import HeaderLayout
from tada_torch.io.series.cells import is_comment, is_timestamp, is_value
from tada_torch.io.series.names import is_time_name

# Restarts are rare. More misfits than one line in 100 are a property of the file, and no accident.
_LINES_PER_ACCIDENT = 100
# A short file has as many restarts as a long one, so it may lose 5 lines if that is one in 20 or less.
_ACCIDENTS_IN_ANY_FILE, _FEWEST_LINES_PER_ACCIDENT = 5, 20
_RUN_BY_DESIGN = 3  # Rows in a run that lack the same fields show a silent sensor, and were not torn.
_HABIT_ROWS = 20  # Fewer numbers may be written alike by chance.
_USUAL_FORM_ROWS = 3  # A form of time that is rarer in the first rows may itself be damage.
_UNIX_TIME = re.compile(r"1\d{9}(?:\d{3})*(?:\.\d+)?")
_NUMBER = re.compile(r"[-+]?(\d+)([.,]\d*)?")
_TO_ZEROS = str.maketrans("123456789", "0" * 9)


def _few(n_lines: int) -> int:
    in_short_file = min(_ACCIDENTS_IN_ANY_FILE, n_lines // _FEWEST_LINES_PER_ACCIDENT)
    return max(in_short_file, n_lines // _LINES_PER_ACCIDENT)


class _Stamps:
    """How the times in the first column are written. Damage there leaves the number of fields right."""

    def __init__(self, cells: list[str]) -> None:
        forms = Counter(map(_form, cells))
        usual = [form for form, count in forms.items() if count >= _USUAL_FORM_ROWS]
        self.pattern = f"(?:{'|'.join(usual or forms)})"
        self.whole = re.compile(f"{self.pattern}$")
        self._shapes = {cell.translate(_TO_ZEROS) for cell in cells if self.whole.match(cell)}
        self._outlines = set(map(_outline, self._shapes))

    def is_garbled(self, cell: str) -> bool:
        """Whether a cell is only the end of a time, or the start of one time and then all of another."""
        if not cell or self.whole.match(cell):
            return False
        if any(shape.endswith(cell.translate(_TO_ZEROS)) for shape in self._shapes):
            return True
        cuts = range(1, min(len(cell), max(map(len, self._shapes), default=0) + 1))
        starts = (_outline(cell[:cut]) for cut in cuts if self.whole.match(cell, cut))
        return any(outline.startswith(start) for start in starts for outline in self._outlines)


def _outline(text: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", text))


def _form(stamp: str) -> str:
    """A pattern for the times that are written like this one."""

    def general(part: re.Match[str]) -> str:
        if part["word"]:
            return r"[^\W\d]+"
        if part["open"]:
            return r"\d+"
        if part["digits"]:
            return r"\d\d?" if len(part[0]) <= 2 else rf"\d{{{len(part[0])}}}"
        return re.escape(part[0]) if part[0] in ".+*?^$|\\()[]{}" else part[0]  # Arrow refuses other escapes.

    # Elapsed days and hours, and fractions of a second, have any number of digits.
    any_length = r"^\d+(?=:| day)|(?:(?<=:\d\d[.,])|(?<=\d{10}\.))\d+"
    return re.sub(rf"(?P<word>[^\W\d]+)|(?P<open>{any_length})|(?P<digits>\d+)|.", general, stamp)


class Sieve:
    """Judges lines by the table's layout and by `sample`, its first rows of full width."""

    def __init__(self, delimiter: str, layout: HeaderLayout, sample: Sequence[Row]) -> None:
        self._delimiter, self._layout = delimiter, layout
        header = layout.header or []
        self._header = header if len(header) > 1 and header[0] and not is_value(header[1]) else None
        is_unix = bool(header) and is_time_name(header[0])
        times = [
            row[0] for row in sample if is_timestamp(row[0]) or (is_unix and _UNIX_TIME.fullmatch(row[0]))
        ]
        self._stamps = _Stamps(times) if 2 * len(times) > len(sample) else None
        self._first_row = sample[0] if sample else []

    def suspects(self, columns: list[pa.ChunkedArray]) -> bool:
        """Whether rows that all have the right width may still hold a garbled one. It costs little."""
        first = columns[0]
        if self._header and is_text(first) and is_text(columns[1]):
            repeats = first.filter(pc.equal(columns[1], self._header[1]))
            if any(self._ends_in_first_name(cell.strip('"')) for cell in repeats.unique().to_pylist()):
                return True
        if self._stamps is None:
            return False
        if pa.types.is_floating(first.type):
            odd = [f"{end:.0f}" for end in pc.min_max(first).as_py().values() if end is not None]
            return len(set(map(len, odd))) > 1
        if not is_text(first):
            return False
        lengths = pc.binary_length(first).to_numpy()
        is_rare = (np.bincount(lengths) <= _few(len(first)))[lengths]
        rare = first.filter(is_rare).to_pylist() if is_rare.any() else []
        return any(cell.count('"') % 2 or self._stamps.is_garbled(cell.strip(' "')) for cell in rare)

    def garbled(self, lines: Sequence[bytes]) -> list[int]:
        """The positions of the garbled lines, or none if they are more than a few."""
        few = _few(len(lines))
        spoilt: list[int] = []
        short: dict[int, int] = {}  # the number of fields of each
        is_in_quotes = False
        for at in self._unusual(lines):
            text = lines[at].decode()
            if is_in_quotes:
                is_in_quotes = text.count('"') % 2 == 0
            elif "\0" in text:
                spoilt.append(at)
            elif '"' in text and self._opens_quote(text):
                # A cell may hold line breaks, but not a whole row.
                is_in_quotes = at + 1 < len(lines) and not self._is_whole(lines[at + 1])
                spoilt += [] if is_in_quotes else [at]
            elif len(short) <= few or text.count(self._delimiter) >= self._layout.width - 1:
                row = split_line(text, self._delimiter)
                if self._is_spoilt(row):
                    spoilt.append(at)
                elif len(short) <= few and self._is_short(row):
                    short[at] = len(row)
            if len(spoilt) > few:
                return []
        has_run = any(all(short.get(at + n) == short[at] for n in range(_RUN_BY_DESIGN)) for at in short)
        if has_run or len(spoilt) + len(short) > few:
            return spoilt
        return sorted({*spoilt, *short, *(at - 1 for at in short if self._ends_a_number(lines, at))})

    def is_cut_off(self, lines: Sequence[bytes]) -> bool:
        """Whether the last of a file's last lines stops early."""
        last = lines[-1].decode()
        if '"' in last or (len(lines) > 1 and b'"' in lines[-2]):
            if len(lines) < 2 or not self._is_whole(lines[-2]):
                return False  # It may close a cell of several lines.
            if self._opens_quote(last):
                return True
        row = split_line(last, self._delimiter) or [""]
        if len(row) < self._layout.used_width:
            return is_value(row[0])
        if len(row) > self._layout.width or last.endswith(("\n", "\r", '"')):
            return False
        earlier = (split_line(line.decode(), self._delimiter) for line in lines[:-1])
        return _has_lost_digits(row[-1], [cells[-1] for cells in earlier if len(cells) == len(row)])

    def _unusual(self, lines: Sequence[bytes]) -> list[int]:
        """The lines that need a closer look, so that Python is spared most of them."""
        texts, mark = pa.array(lines, pa.large_binary()).cast(pa.large_string()), self._delimiter
        odd = pc.count_substring(texts, mark).to_numpy() != self._layout.width - 1
        odd |= pc.count_substring(texts, '"').to_numpy() % 2 == 1
        odd |= pc.count_substring(texts, "\0").to_numpy() > 0
        if self._header:
            odd |= pc.count_substring(texts, self._header[0]).to_numpy() > 0
        if self._stamps:
            start = rf'^"?{self._stamps.pattern}"? *(?:\x{ord(mark):02x}|\s*$)'
            odd |= ~pc.match_substring_regex(texts, start).to_numpy(zero_copy_only=False)
        return np.flatnonzero(odd).tolist()

    def _ends_in_first_name(self, cell: str) -> bool:
        if self._header is None or not cell.endswith(self._header[0]):
            return False
        return bool(cell.removesuffix(self._header[0]).strip(' "\ufeff')) and not is_comment(cell)

    def _opens_quote(self, text: str) -> bool:
        """An odd quote inside a bare cell, as in `2" pipe`, opens nothing."""
        if text.count('"') % 2 == 0 or is_comment(text):
            return False
        return re.search(rf'(?:^|{re.escape(self._delimiter)}) *"', text) is not None and not self._is_csv(
            text
        )

    def _is_csv(self, text: str) -> bool:
        try:
            next(csv.reader([text], delimiter=self._delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return False
        return True

    def _is_whole(self, line: bytes) -> bool:
        return (
            line.count(b'"') % 2 == 0
            and len(split_line(line.decode(), self._delimiter)) == self._layout.width
        )

    def _is_spoilt(self, row: Row) -> bool:
        width = self._layout.width
        if not any(row) or is_comment(row[0]) or row[0] in self._layout.titles:
            return False
        first = row[0].replace('"', "")
        if self._header and row[1:] == self._header[1:] and self._ends_in_first_name(first):
            return True
        if len(row) <= width:
            return len(row) == width and self._stamps is not None and self._stamps.is_garbled(first)
        if is_comment(row[width]):
            return False
        if self._header and used_width(row) > width and row[1 - width :] == self._header[1:]:
            return True
        if used_width(row) > self._layout.used_width:
            return any(map(is_value, row)) and (any(row[width:]) or not all(self._layout.header or [""]))
        # Blanks at the end of the second line may hide that two were glued, but its time shows it.
        stamps = self._stamps
        pairs = zip(row[1:], self._first_row[1:], strict=False)
        return stamps is not None and any(
            stamps.whole.search(a) and not stamps.whole.search(b) for a, b in pairs
        )

    def _is_short(self, row: Row) -> bool:
        if not 0 < len(row) < self._layout.used_width or is_comment(row[0]) or row[0] in self._layout.titles:
            return False
        return row[0][:1].isdigit() or any(map(is_value, row))

    def _ends_a_number(self, lines: Sequence[bytes], at: int) -> bool:
        """Whether a line is the rest of the last number above it, and not the start of a time."""
        text = lines[at].strip()
        if self._stamps is None or not at or not re.fullmatch(rb"[\d.]+|,\d+", text):
            return False
        return not any(line.startswith(text[:2]) for line in (lines[at - 1], *lines[at + 1 : at + 2]))


def _has_lost_digits(cell: str, above: list[str]) -> bool:
    """Whether a number is written shorter than all those above it are. Many whole files lack a line end."""
    own = _NUMBER.fullmatch(cell)
    others = [number for number in map(_NUMBER.fullmatch, above) if number]
    if own is None or len(others) < _HABIT_ROWS:
        return False
    tail, tails = len(own[2] or ""), {len(number[2] or "") for number in others}
    if tails != {0}:
        # Where decimals vary, only the loss of all of them shows.
        return tail < min(tails) and (len(tails) == 1 or tail <= 1)
    # A whole number that loses a digit falls to a tenth, which a halving tells from a drift.
    least = min(int(number[1]) for number in others)
    return not tail and len(own[1]) < len(str(least)) and 0 < 2 * int(own[1]) < least
