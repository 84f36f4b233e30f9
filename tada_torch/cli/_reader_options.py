"""The command-line flags of `read_series`."""

import argparse
from typing import Any

# The flags keep their own names in the namespace, apart from those of the commands.
_PREFIX = "reader_"


def add_reader_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that override the reader's guesses."""
    group = parser.add_argument_group(
        "reading files",
        "Each is guessed unless given. COLUMN is a name, a pattern such as 'pump*', a position from 0, "
        "or several of them with commas between.",
    )

    def add(option: str, help_text: str, **settings: Any) -> None:
        dest = _PREFIX + option.removeprefix("no-").replace("-", "_")
        group.add_argument(f"--{option}", dest=dest, help=help_text, default=None, **settings)

    switch = argparse.BooleanOptionalAction
    add("time-column", "the time column, or a date and a time of day", metavar="COLUMN")
    add("no-time-column", "no column is the time", action="store_false")
    add("label-column", "the column that marks anomalous rows", metavar="COLUMN")
    add("no-label-column", "no column holds labels", action="store_false")
    add("tag-column", "the column of a long table that names the sensor", metavar="COLUMN")
    add("no-tag-column", "never pivot", action="store_false")
    add("by", "the column that names the machine; each is judged apart", metavar="COLUMN")
    add("normal-label", "the label of normal rows", metavar="VALUE")
    add("channels", "take only these columns as channels", metavar="COLUMN", action="append")
    add("keep", "take this column as a channel, whatever it looks like", metavar="NAME", action="append")
    add("ignore", "leave these columns out", metavar="COLUMN", action="append")
    add("resample", "put readings on an even grid, such as 10s", metavar="DURATION")
    add("no-resample", "hold and move no reading", action="store_false")
    add("max-hold", "how long a reading stands in for missing ones", metavar="DURATION")
    add("max-gap", "the longest pause that does not split a series", metavar="DURATION")
    add("good-quality", "a quality code of readings to use; repeatable", metavar="VALUE", action="append")
    add("header", "whether a row of names precedes the data", action=switch)
    add("skip-rows", "pass over this many lines at the top", metavar="N", type=int)
    add("delimiter", "what separates fields: a character, tab or space", metavar="CHAR")
    add("decimal", "the decimal mark: . or ,", metavar="CHAR", choices=(".", ","))
    add("encoding", "the text encoding, such as cp1251", metavar="NAME")
    add("missing", "a word or number that marks missing values; repeatable", metavar="VALUE", action="append")
    add("date-order", "how to read dates such as 01/02/2024", choices=("dmy", "mdy", "ymd"))
    add("time-format", "a strptime format, such as '%%d.%%m.%%Y %%Hh%%M'", metavar="FORMAT")
    add("sort", "always sort rows by time, or keep the file's order", action=switch)
    add("transpose", "whether each row of the file is a channel", action=switch)
    add("sheet", "the sheet of a workbook", metavar="NAME")
    add("member", "the file inside a zip archive, or the variable of a MAT file", metavar="NAME")
    add("max-channels", "refuse more channels than this (default: 5000)", metavar="N", type=int)
    add("max-unpacked-mb", "refuse files that unpack to more (default: 2000)", metavar="MB", type=float)


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_series` that the user gave."""
    return {
        name.removeprefix(_PREFIX): value
        for name, value in vars(args).items()
        if name.startswith(_PREFIX) and value is not None
    }
