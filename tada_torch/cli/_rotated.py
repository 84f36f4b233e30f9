"""The files into which a log was rotated, in the order in which they were written."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_MARK = r"[._-]\d[\d._T:-]*"
_PACKED = r"(\.(gz|bz2|xz|zst|zip))?"


class Rotated(NamedTuple):
    """They sort from the oldest."""

    modified: int  # nanoseconds
    tie: tuple[int, str]  # Clocks are coarse. Then `log.2` comes before `log.1`, and dates in their order.
    path: Path
    is_packed: bool


def rotated_since(log: Path, latest: os.stat_result | None, modified: int) -> list[Rotated]:
    """Those that were written after the `latest` file that was read, or after this time if that is gone.

    `log.csv.1` is always the log's. `log-1.csv` may be another machine's, unless the latest is named so too.
    """
    beside = {}
    for path in log.parent.iterdir():
        with suppress(OSError):  # It may have been rotated away meanwhile.
            beside[path] = path.stat()
    own = next((p for p, stat in beside.items() if latest and os.path.samestat(stat, latest)), None)
    patterns = [re.escape(log.name) + f"({_MARK})" + _PACKED]
    if own is not None and own.name != log.name:
        parts = re.split(r"\d+", own.name.removeprefix(log.stem))
        patterns.append(re.escape(log.stem) + "(" + r"\d+".join(map(re.escape, parts)) + ")" + _PACKED)
    found = {}
    for path, stat in beside.items():
        if named := next(filter(None, (re.fullmatch(pattern, path.name) for pattern in patterns)), None):
            count = re.fullmatch(r"\D+(\d{1,3})\D*", named[1])
            tie = -int(count[1]) if count else 0, path.name
            found[path] = Rotated(stat.st_mtime_ns, tie, path, bool(named[2]))
    if own in found:
        return sorted(file for file in found.values() if file > found[own])
    return sorted(file for file in found.values() if file.modified > modified)
