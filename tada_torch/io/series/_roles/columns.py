"""The columns of a table while they are given their roles."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import pyarrow as pa

from tada_torch.io.series._options import Column, Options, hint
from tada_torch.io.series._table import Notes, RawTable, is_empty, listed, shown
from tada_torch.io.series._text.numbers import NumberReader
from tada_torch.io.series.names import clean_name, is_blank_name, unique_names


class Columns:
    """Columns are known by position. Those in `free` at the end become channels."""

    def __init__(self, table: RawTable, options: Options, notes: Notes) -> None:
        self.table, self.options, self.notes = table, options, notes
        self.header = [clean_name(name) for name in table.header or [""] * len(table.columns)]
        self.names = unique_names(self.header)
        self.numbers = NumberReader(table, self.names, options)
        self.left_out: dict[str, list[str]] = {}
        # In a long table these options may name tags, so a name that is no column is not yet an error.
        self.unmatched: dict[str, list[Column]] = {}
        self.chosen = None if options.channels is None else self._find_some(options.channels, "channels")
        self.time = self.find(options.time_column or (), "time_column")
        self.label = self._find_some(options.label_column or (), "label_column")
        self.tags = self.find(options.tag_column or (), "tag_column", options.absent_ok)
        kept = {clean_name(name).casefold() for name in options.keep if isinstance(name, str)}
        self.spared = {
            position
            for position, name in enumerate(self.names)
            if name.casefold() in kept or position in options.keep or name in (options.channels or ())
        }
        # A pattern chooses among the channels. Only a column named outright is spared the guessing.
        outright = [column for column in options.channels or () if "*" not in str(column)]
        chosen_outright = self.find(outright, "channels", absent_ok=True)
        self.reserved = self.spared.union(chosen_outright, self.time, self.label, self.tags)
        self.free = self._without_padding()
        self.first = self.free[0] if self.free else 0
        for position in self._find_some(options.ignore, "ignore"):
            if position not in self.time + self.label:
                self.leave_out(position, "ignored")
        for position in self.find(options.by, "by", options.absent_ok):
            self.leave_out(position, "machine")

    def __getitem__(self, position: int) -> pa.ChunkedArray:
        return self.table.columns[position]

    def _find_some(self, wanted: Sequence[Column], option: str) -> list[int]:
        self.unmatched[option] = [column for column in wanted if not self._matches(column)]
        return self.find(wanted, option, absent_ok=True)

    def refuse_unmatched(self) -> None:
        for option, wanted in self.unmatched.items():
            self.find(wanted, option, self.options.absent_ok and option != "channels")

    def unreserved(self) -> list[int]:
        """The columns whose role is the reader's to guess."""
        return [position for position in self.free if position not in self.reserved]

    def take(self, position: int) -> None:
        if position in self.free:
            self.free.remove(position)

    def leave_out(self, position: int, reason: str) -> None:
        self.take(position)
        is_blank = self.table.header is None or not self.header[position]
        name = f"column {position}" if is_blank else self.names[position]
        self.left_out.setdefault(reason, []).append(name)

    def find(self, wanted: Sequence[Column], option: str, absent_ok: bool = False) -> list[int]:
        """Positions of the columns that an option names."""
        positions: list[int] = []
        for column in wanted:
            found = self._matches(column)
            if not found and not absent_ok:
                raise ValueError(
                    f"{option} (--{option.replace('_', '-')}) names {shown(column)}, "
                    f"but the columns are {listed(self.names, 12)}"
                )
            positions += found
        return list(dict.fromkeys(positions))

    def _matches(self, column: Column) -> list[int]:
        if not isinstance(column, str):
            return [int(column) % len(self.names)] if -len(self.names) <= column < len(self.names) else []
        wanted = clean_name(column)
        if wanted in self.names:
            return [self.names.index(wanted)]
        if wanted.removeprefix("-").isdecimal():
            return self._matches(int(wanted))
        folded = [name.casefold() for name in self.names]
        if wanted.casefold() in folded:
            return [folded.index(wanted.casefold())]
        found = [position for position, name in enumerate(folded) if fnmatchcase(name, wanted.casefold())]
        # A command line gives several names as one argument.
        parts = [self._matches(part) for part in wanted.split(",")] if "," in wanted and not found else []
        return found or ([position for part in parts for position in part] if all(parts) else [])

    def _without_padding(self) -> list[int]:
        """Leave out empty columns without a name. In a headerless table the inner ones hold a place."""
        blank = [p for p, name in enumerate(self.header) if is_empty(self[p]) and is_blank_name(name)]
        used = sorted(set(range(len(self.header))).difference(blank) | self.reserved)
        if self.table.header is not None or not used:
            return used
        inner = range(used[0], used[-1] + 1)
        ignored = self.find(self.options.ignore, "ignore", absent_ok=True)
        if outer := [name for p, name in enumerate(self.names) if p not in inner and p not in ignored]:
            self.notes.warnings.append(
                f"{listed(outer)} at the edge is blank and left out; if it is a sensor that gave nothing, "
                f"pass {hint('keep', outer[0])} so that the others hold their places"
            )
        return list(inner)
