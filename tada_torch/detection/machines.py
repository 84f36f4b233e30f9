"""Data that holds several machines, and results that go back in the form in which it came."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tada_torch.fitting.inputs import Table, is_many
from tada_torch.io.series import Series, is_frame, read_many


@dataclass(frozen=True)
class Machines:
    series: dict[Any, Any]  # each one's data, in any form, by the user's key
    n_rows: int | None = None  # of the one table that held them all, if there was one

    @classmethod
    def of(cls, data: Any, options: Mapping[str, Any]) -> "Machines | None":
        """The machines of a dict, a `groupby` or a frame with a `(machine, time)` index. Otherwise None."""
        if isinstance(data, Mapping) and not hasattr(data, "toarray"):
            if not data or not all(map(_is_series, data.values())):
                raise ValueError(
                    "A dict must hold one series for each machine. For columns, give a DataFrame."
                )
            return cls(dict(data))
        if type(data).__name__ in ("DataFrameGroupBy", "GroupBy"):
            found = read_many(data, **options)
            keys = {str(key): key for key in getattr(data, "indices", ())}
            return cls({keys.get(name, name): series for name, series in found.items()})
        if isinstance(data, pd.DataFrame) and data.index.nlevels > 1:
            found = read_many(data, **options)
            if all(series.source_positions is not None for series in found.values()):
                return cls(dict(found), len(data))
        return None

    def gather(self, results: dict[Any, Any], by_row: bool) -> Any:
        """A dict, except that one table gets one table of events, or one array of results `by_row`."""
        if self.n_rows is None:
            return results
        if not by_row and all(isinstance(result, pd.DataFrame) for result in results.values()):
            return pd.concat(results, names=["machine"]).reset_index(level=0).reset_index(drop=True)
        if not by_row:
            return results
        first = np.asarray(next(iter(results.values())))
        joined = np.full(
            (self.n_rows, *first.shape[1:]), np.nan if first.dtype.kind == "f" else 0, first.dtype
        )
        for name, result in results.items():
            joined[self.series[name].source_positions] = result
        return joined


def _is_series(data: Any) -> bool:
    whole = isinstance(data, Series | Table | str | os.PathLike) or is_frame(data) or is_many(data)
    return whole or len(getattr(data, "shape", None) or np.shape(data)) == 2
