"""Pickles of what the reader returns, and the reader's part of a saved stream."""

from collections.abc import Mapping
from typing import Any

import numpy as np


class SeriesUpgrade:
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2.0 lacks the later fields."""
        vars(self).update({"units": {}, "holds": {}, "options": {}, **state})
        if "source_rows" not in state and state.get("file_rows") is not None:
            vars(self)["source_rows"] = np.argsort(state["file_rows"])


class ClockUpgrade:
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"left_out": 0, **upgraded_clock(state, state["longest_gap"])})


class RecordReaderUpgrade:
    def __setstate__(self, state: dict[str, Any]) -> None:
        from tada_torch.io.series import RecordReader

        fresh = RecordReader(state["channels"], state["named"], state["options"])
        vars(self).update(vars(fresh) | state)


class LineParserUpgrade:
    def __setstate__(self, state: dict[str, Any]) -> None:
        from tada_torch.io.series import LineParser

        vars(self).update(vars(LineParser(state["_records"])) | state)


def upgraded_clock(state: Mapping[str, Any], longest_gap: float) -> dict[str, Any]:
    """Release 0.3.0 counted late readings, and kept none."""
    upgraded = dict(state)
    if upgraded.pop("_late", None) is None:
        return upgraded
    upgraded["_waiting"] = []
    # Of a date and a time of day it read the date alone. Going on from that midnight would look like a gap.
    is_midnight = state["_now"] is not None and state["_now"] % 86_400 == 0
    if is_midnight and state["_pending"] is None and all(step > longest_gap for step in state["_steps"]):
        upgraded |= {"_now": None, "_emitted": None, "_steps": []}
    return upgraded
