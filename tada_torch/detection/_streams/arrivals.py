"""Whatever is handed to a stream, as rows with their times."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tada_torch.fitting.inputs import as_table
from tada_torch.fitting.schema import InputSchema, aligned
from tada_torch.io.series import Clock, LiveReading, RecordReader, Series, is_frame


class Block(NamedTuple):
    """Consecutive rows. `gap` is that of the first one's `Tick`."""

    values: np.ndarray
    times: list[Any] | None = None
    gap: float | None = None


class Arrivals:
    def __init__(self, schema: InputSchema) -> None:
        self.schema = schema
        self.records = RecordReader(schema.channels, schema.named, schema.options)
        self.clock = Clock(schema.channels, schema.period, schema.options, schema.holds)
        self.records.optional = schema.muted

    def blocks(self, rows: Any) -> Iterable[Block]:
        """Bad input is refused before any of it is taken."""
        width = len(self.schema.channels)
        if (
            type(rows) is np.ndarray
            and rows.shape == (width,)
            and rows.dtype.kind == "f"
            and not np.isinf(rows).any()
        ):
            return [Block(rows[None])]
        if isinstance(rows, LiveReading):
            return self._timed([rows])
        if isinstance(rows, Series):
            rows = pd.DataFrame(rows.values, rows.times, rows.channels if rows.named else None)
        records = [rows] if isinstance(rows, Mapping | pd.Series) else rows
        if isinstance(records, list | tuple) and all(isinstance(one, Mapping | pd.Series) for one in records):
            return self._timed([self._of_record(record) for record in records])
        if is_frame(rows):
            return self._of_frame(rows if isinstance(rows, pd.DataFrame) else rows.to_pandas())
        rows = np.asarray(rows, dtype=np.float64) if isinstance(rows, list | tuple) else rows
        if not len(rows):
            return []
        table = as_table(rows[None] if rows.ndim == 1 else rows)
        return [Block(aligned(table, self.schema.channels, False).values)]

    def flush(self) -> Iterable[Block]:
        return _joined(self.clock.flush())

    def _of_record(self, record: Any, time: Any = None) -> LiveReading | None:
        if list(record.keys()) == list(range(len(self.schema.channels))):
            record = dict(zip(self.schema.channels, (record[key] for key in range(len(record))), strict=True))
        found = self.records.read_record(record)
        time = getattr(record, "name", None) if time is None else time
        if found is None or found.time is not None or not isinstance(time, pd.Timestamp | pd.Timedelta):
            return found
        return self.records.timed(time, found.values, found.given)

    def _of_frame(self, frame: pd.DataFrame) -> Iterable[Block]:
        is_timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
        if self.schema.named and sorted(map(str, frame.columns)) == sorted(self.schema.channels):
            frame = frame.rename(columns=str)[self.schema.channels]
        is_plain = list(frame.columns) in (self.schema.channels, list(range(len(self.schema.channels))))
        if frame.empty:
            return []
        if not (is_plain and all(dtype.kind in "fiub" for dtype in frame.dtypes)):
            frame = frame.rename_axis("time").reset_index() if is_timed and "time" not in frame else frame
            # Unlike a record, a frame may lack no channel.
            self.records.roles(list(map(str, frame.columns)), frame.iloc[0].tolist())
            return self._timed([self._of_record(record) for record in frame.to_dict("records")])
        values = frame.to_numpy(np.float64, na_value=np.nan)
        values = np.where(np.isinf(values), np.nan, values)
        if not is_timed:
            return [Block(values)]
        return self._timed([self.records.timed(t, row) for t, row in zip(frame.index, values, strict=True)])

    def _timed(self, readings: list[LiveReading | None]) -> Iterator[Block]:
        return _joined(
            tick for reading in readings if reading is not None for tick in self.clock.feed(reading)
        )


def _joined(ticks: Iterable[Any]) -> Iterator[Block]:
    run: list[Any] = []
    for tick in [*ticks, None]:
        if run and (tick is None or tick.gap is not None):
            yield Block(np.array([one.values for one in run]), [one.time for one in run], run[0].gap)
            run = []
        run.append(tick)
