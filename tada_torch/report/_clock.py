"""Where rows lie on a chart's time axis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tada_torch.fitting.inputs import Table
from tada_torch.recipes.rows import runs

# Plotly's dates are no finer than a tenth of a millisecond.
_LEAST_DATE_STEP = 1.0
_MOST_SPANS = 3000


@dataclass(frozen=True)
class Clock:
    """`x` has each row's position, in rising order. A date is the milliseconds that a wall clock shows."""

    x: np.ndarray
    is_date: bool
    title: str
    breaks: np.ndarray  # the rows that follow a long gap

    @classmethod
    def of(cls, table: Table) -> "Clock":
        x, is_date, title = _positions(table.times)
        if x is None or not np.isfinite(x).all() or (np.diff(x) < 0).any() or x[0] == x[-1]:
            x, is_date, title = np.arange(len(table.values), dtype=np.float64), False, "row"
        return cls(x, is_date, title, rows_after_gaps(table))

    @cached_property
    def step(self) -> float:
        return _usual_step(self.x)

    @property
    def range(self) -> tuple[float, float]:
        return float(self.x[0]), float(self.end_of(len(self.x) - 1))

    def after_gaps(self, most: int) -> np.ndarray:
        """The rows that follow the longest gaps."""
        lengths = self.x[self.breaks] - self.x[self.breaks - 1]
        return np.sort(self.breaks[np.argsort(-lengths)[:most]])

    def end_of(self, rows: np.ndarray | int) -> np.ndarray:
        """A row lasts for the usual step, or until the next."""
        following = np.where(rows < len(self.x) - 1, self.x.take(rows + 1, mode="clip"), np.inf)
        return np.minimum(self.x[rows] + self.step, following)

    def gaps(self, most: int = _MOST_SPANS) -> list[list[float]]:
        rows = self.after_gaps(most)
        return np.column_stack([self.end_of(rows - 1), self.x[rows]]).tolist()

    def stops(self, is_off: np.ndarray | None, most: int = _MOST_SPANS) -> list[list[float]]:
        """When the machine is off. Of too many the longest are kept, since joining would hide its runs."""
        if is_off is None:
            return []
        # What the machine did during a gap in time is not known.
        parts = zip(np.r_[0, self.breaks], np.split(is_off, self.breaks), strict=True)
        rows = np.concatenate([start + runs(part) for start, part in parts])
        first, stop = rows[np.sort(np.argsort(rows[:, 0] - rows[:, 1])[:most])].T
        return self.spans(first, stop - 1, most)

    def spans(self, first: np.ndarray, last: np.ndarray, most: int = _MOST_SPANS) -> list[list[float]]:
        """Runs of rows in time order as `[from, to]`. Of too many, the closest are joined."""
        starts, ends = self.x[first], np.maximum.accumulate(self.end_of(last))  # Runs may overlap.
        if len(starts) > most:
            apart = np.sort(np.argsort(ends[:-1] - starts[1:])[: most - 1])
            starts, ends = starts[np.r_[0, apart + 1]], ends[np.r_[apart, -1]]
        return np.column_stack([starts, ends]).tolist()


def rows_after_gaps(table: Table) -> np.ndarray:
    """From the source, since the table's own pieces also end where the machine stops."""
    return np.array(() if table.source is None else table.source.breaks, dtype=int)


def _positions(times: pd.Index | None) -> tuple[np.ndarray | None, bool, str]:
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        # One offset throughout, so that the axis does not fold when summer time ends.
        first = times[0]
        elapsed = np.asarray((times - first) / pd.Timedelta(1, "ms"))
        if _usual_step(elapsed) < _LEAST_DATE_STEP:
            return elapsed / 1000, False, f"seconds from {first}"
        start = (first.tz_localize(None).to_datetime64() - np.datetime64(0, "s")) / np.timedelta64(1, "ms")
        return start + elapsed, True, "" if first.tz is None else f"time at UTC{first:%z}"
    if isinstance(times, pd.TimedeltaIndex):
        return times.total_seconds().to_numpy(), False, "seconds"
    if times is not None and pd.api.types.is_numeric_dtype(times):
        return times.to_numpy(np.float64, na_value=np.nan), False, str(times.name or "time")
    return None, False, ""


def _usual_step(x: np.ndarray) -> float:
    steps = np.diff(x)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
