"""Signs that a line of a table was torn, or glued to what a dying writer left of another."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from tada_torch.io.series import cells as _cells
from tada_torch.io.series._live.records import MalformedLineError, Roles

REST_OF_A_LINE = "it may be the rest of a line whose start is lost"

# A number that still has this many decimals has lost nothing that matters.
_ENOUGH_DECIMALS = 6
_NUMBER = re.compile(r"[-+]?(\d*)([.,]\d*)?([eE].*)?")
# The start of a time, which stays the same for a day or more.
_DATE_CHARACTERS = 8
# From seconds to two times in nanoseconds that are glued together.
_UNIX_TIME = re.compile(r"[0-9]{10,40}")


@dataclass
class WholeLines:
    """What the whole lines of a feed have looked like, by which a damaged one is known."""

    first_length: int = 0  # of the first cell, if that is the time
    last_size: list[int] = field(default_factory=list)  # the greatest `_size` of a last cell
    time: str = ""  # the latest, unless its line was skipped
    unix_time: str = ""  # the whole part of the latest time, if that is a number

    def check(self, cells: Sequence[str], roles: Roles, may_lack_start: bool, may_lack_end: bool) -> None:
        """For a line that has the right number of cells. A cut can then lie only in its first or its last."""
        if may_lack_start and not (roles.time == 0 and len(cells[0]) == self.first_length):
            raise MalformedLineError(REST_OF_A_LINE)
        size = _size(cells[-1])
        if (
            may_lack_end
            and _is_read(len(cells) - 1, roles)
            and not (self.last_size and size >= self.last_size)
        ):
            raise MalformedLineError("it has no line end, and its last value may be cut off")
        if roles.time is not None:
            self._check_time(cells[roles.time])
            self._check_digits(cells[roles.time])
        self.first_length = len(cells[0]) if roles.time == 0 else 0
        self.last_size = max(self.last_size, size)

    def _check_time(self, time: str) -> None:
        """A stump before a date leaves that at the cell's end."""
        before, self.time = self.time, time
        date = before[:_DATE_CHARACTERS]
        if (
            len(time) > len(before) > len(date)
            and not date.isdigit()
            and time[-len(before) :].startswith(date)
        ):
            self.time = ""
            raise MalformedLineError(f"its time {time[:60]!r} has the start of another line before it")

    def _check_digits(self, time: str) -> None:
        """A stump before a Unix time would read as a time far ahead. A finer unit adds digits at the end."""
        whole, size = time.partition(".")[0], len(self.unix_time)
        if not _UNIX_TIME.fullmatch(whole):
            return
        if 0 < size < len(whole):
            by_start, by_end = (
                abs(int(part) - int(self.unix_time)) for part in (whole[:size], whole[-size:])
            )
            if by_end <= by_start:
                raise MalformedLineError(f"its time {whole} has the start of another line before it")
        self.unix_time = whole


def glued_header(cells: list[str], known: Sequence[str], channels: Sequence[str]) -> list[str] | None:
    """If a writer that started again has put its header after a stump, that header. It names all channels.

    `known` is the header before. The stump is of a row if it holds a value, and else of that same header.
    """
    names = {*known, *channels}
    values = [at for at, cell in enumerate(cells) if cell not in names and _cells.is_value(cell)]
    starts_as_row = cells[0] not in names and cells[0][:1].isdigit()
    if known and cells[1 - len(known) :] == known[1:] and (values or starts_as_row):
        header = _with_first_name(cells[-len(known) :], names)
    elif starts_as_row:  # A lone number may be a column's name.
        header = _with_first_name(cells[values[-1] + 1 :] if len(values) > 1 else cells, names)
    else:
        text = "\n".join(cells)
        starts = (at for at in range(len(text) // 2, 1, -1) if text.startswith(text[:at], at))
        header = text[next(starts, 0) :].split("\n")
    return header if header != cells and set(channels) <= set(header) else None


def _with_first_name(header: list[str], names: set[str]) -> list[str]:
    """Without what the stump has put before that name."""
    whole = [name for name in names if header and header[0].endswith(name)]
    return [max(whole, key=len), *header[1:]] if whole else header


def _size(cell: str) -> list[int]:
    """A number that is cut off has a lesser size than it had whole."""
    if not (parts := _NUMBER.fullmatch(cell)):
        return [0, 0, len(cell)]
    whole, decimals, exponent = (len(part or "") for part in parts.groups())
    return [exponent, min(decimals, 1 + _ENOUGH_DECIMALS), 0 if decimals else whole]


def _is_read(place: int, roles: Roles) -> bool:
    return place in (
        roles.time,
        roles.value,
        *roles.more_time,
        *roles.tags,
        *roles.channels,
        *roles.qualities.values(),
    )
