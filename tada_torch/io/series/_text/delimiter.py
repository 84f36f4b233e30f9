"""Finding the delimiter of a text table. Standard library only."""

import csv
import re
from collections.abc import Sequence

from tada_torch.io.series.cells import is_comment, is_missing, is_timestamp, is_value

WHITESPACE = " "
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)
_LINES, _CHARACTERS = 30, 1000
# `pump,site=north flow=1.5,on=true 1772409600`: a name with tags, then fields, then perhaps a time.
_WORD = r"(?:\\.|[^\s,=\\])+"
_FIELD = rf'{_WORD}=(?:"(?:\\.|[^"\\])*"|[-+.\w]+)'
_LINE_PROTOCOL = re.compile(rf"{_WORD}(?:,{_WORD}={_WORD})* {_FIELD}(?:,{_FIELD})*(?: -?\d+)?")


def split_line(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line. A space as the delimiter stands for any run of spaces and tabs."""
    line = " ".join(line.split()) if delimiter == WHITESPACE else line.rstrip("\r\n")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def detect_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that leaves the least text unexplained, from a header alone or from many lines.

    Counting characters is not enough: `1,5;2,5` has more commas than semicolons.
    """
    sample = [line[:_CHARACTERS] for line in lines if line.strip() and not is_comment(line)]
    with_digits = [line for line in sample if any(character.isdigit() for character in line)]
    sample = (with_digits or sample)[-_LINES:]
    unexplained = {}
    for delimiter in _CANDIDATES:
        rows = [split_line(line, delimiter) for line in sample]
        if 2 * sum(len(row) > 1 for row in rows) < len(rows) or not rows:
            continue
        cells = [cell for row in rows for cell in row]
        words = [cell for cell in cells if not _is_explained(cell)]
        unexplained[delimiter] = sum(character not in " \t;|," for word in words for character in word)
        is_padding = any(word.endswith((",", ";")) for word in words)
        if delimiter == "\t" and 2 * len(words) <= len(cells) and not is_padding:
            return delimiter
    if len(sample) == 1 and len(unexplained) > 1 and unexplained.get(WHITESPACE):
        unexplained.pop(WHITESPACE, None)  # names such as `pump 1` would favour it
    return min(unexplained, key=unexplained.__getitem__, default=",")


def refuse_line_protocol(lines: Sequence[str]) -> None:
    """It has commas and spaces, and so would pass for a table."""
    sample = [line.strip() for line in lines if line.strip() and not is_comment(line)][-_LINES:]
    # A line that starts with a value is a row, whatever follows.
    found = [line for line in sample if _LINE_PROTOCOL.fullmatch(line) and not line[0].isdigit()]
    if 2 * len(found) > len(sample):
        raise ValueError(
            "it is InfluxDB line protocol, not a table; export it as CSV, as `influx query --raw` does"
        )


def _is_explained(cell: str) -> bool:
    if is_timestamp(cell):
        # Only its start is checked, and the rest of an unsplit line may follow.
        return re.search(r"[\t;|]|\d,.*[,.]|\d,[^\W\d]|\d +-?\d+[.,]\d", cell) is None
    return is_missing(cell) or is_value(cell)
