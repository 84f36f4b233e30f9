"""Data that holds several machines, and results that go back in the form in which it came."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from tada_torch.fitting.tables import Table, is_many
from tada_torch.io.series import Series, is_frame, read_many


@dataclass(frozen=True)
class Fleet:
    machines: dict[Any, Any]  # each one's series, in any form, by the user's key
    is_one_table: bool

    @classmethod
    def of(cls, data: Any, options: Mapping[str, Any]) -> "Fleet | None":
        """The machines of a dict, a `groupby` or a frame with a `(machine, time)` index. Otherwise None."""
        if isinstance(data, Mapping) and not hasattr(data, "toarray"):
            if not data or not all(_is_series(own) for own in data.values()):
                raise ValueError(
                    "A dict must hold one series for each machine. For columns, give a DataFrame."
                )
            return cls(dict(data), False)
        if type(data).__name__ in ("DataFrameGroupBy", "GroupBy"):
            found = read_many(data, **options)
            keys = {str(key): key for key in getattr(data, "indices", ())}
            return cls({keys.get(name, name): series for name, series in found.items()}, False)
        if isinstance(data, pd.DataFrame) and data.index.nlevels > 1:
            found = read_many(data, **options)
            if all(series.source_positions is not None for series in found.values()):
                return cls(dict(found), True)
        return None

    def fit_each(self, fit: Callable[[Any], Any], progress: bool) -> dict[Any, Any]:
        """A machine that cannot be fitted is named, and does not lose the others' models."""
        fitted, failures = {}, []
        for name, data in tqdm(
            self.machines.items(), "Machines", leave=False, delay=1.5, disable=not progress
        ):
            try:
                fitted[name] = fit(data)
            except ValueError as error:
                failures.append(f"Machine {name!r}: {error}")
        if not fitted:
            raise ValueError(failures[0])
        for failure in failures:
            warnings.warn(f"{failure} It gets no model.", stacklevel=4)
        return fitted

    def gather(self, results: dict[Any, Any], n_rows: int | None) -> Any:
        """A dict, except that one table gets one table of events, or one array for its `n_rows` rows."""
        if not self.is_one_table:
            return results
        if all(isinstance(result, pd.DataFrame) for result in results.values()):
            return pd.concat(results, names=["machine"]).reset_index(level=0).reset_index(drop=True)
        if n_rows is None:
            return results
        first = next(iter(results.values()))
        joined = np.full(n_rows, np.nan if first.dtype.kind == "f" else 0, dtype=first.dtype)
        for name, result in results.items():
            joined[self.machines[name].source_positions] = result
        return joined


def _is_series(data: Any) -> bool:
    whole = isinstance(data, Series | Table | str | os.PathLike) or is_frame(data) or is_many(data)
    return whole or len(getattr(data, "shape", None) or np.shape(data)) == 2
