"""From what a user gives a data module to labelled tables, and from those to splits in time."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tada_torch.fitting.tables import Table, as_table, is_many
from tada_torch.io.series import as_series, find_files, is_frame, read_series


def load_tables(source: Any, reader: dict[str, Any]) -> Iterator[Table]:
    if isinstance(source, str | os.PathLike):
        for path in find_files(source):
            yield as_table(read_series(path, **{"absent_ok": True, **reader}))
    elif _is_labelled_pair(source):
        yield _with_labels(list(load_tables(source[0], reader)), source[1])
    elif isinstance(source, list | tuple) and source and (_is_labelled_pair(source[0]) or is_many(source)):
        for one in source:
            yield from load_tables(one, reader)
    else:
        yield as_table(as_series(source, **{"absent_ok": True, **reader}) if is_frame(source) else source)


def cut(table: Table, start: float, stop: float, window: int) -> Iterator[tuple[Table, int]]:
    """The stretches between two shares of a table's length, each with the number of its first row."""
    first, last = round(start * len(table.values)), round(stop * len(table.values))
    spans = [(max(first, begin), min(last, end)) for begin, end in table.pieces]
    # If gaps in time leave nothing that holds a window, the error is about the longest stretch.
    for begin, end in [span for span in spans if span[1] - span[0] >= window] or [max(spans, key=np.diff)]:
        labels = None if table.labels is None else table.labels[begin:end]
        yield Table(table.values[begin:end], table.names, None, labels), begin


def _is_labelled_pair(source: Any) -> bool:
    if not (isinstance(source, tuple | list) and len(source) == 2) or any(map(_is_labelled_pair, source)):
        return False
    return is_many(source) and np.ndim(source[1]) == 1


def _with_labels(tables: list[Table], labels: Any) -> Table:
    labels = np.asarray(labels)
    source = tables[0].source
    if source is not None and source.source_rows is not None and len(labels) == len(source.source_rows):
        # The rows were sorted or resampled, and their labels go with them.
        given, used = labels, source.source_rows >= 0
        labels = np.zeros(len(source.values), dtype=given.dtype)
        np.maximum.at(labels, source.source_rows[used], given[used])
    if len(tables) != 1 or len(labels) != len(tables[0].values) or not np.isin(labels, (0, 1)).all():
        raise ValueError(
            f"Labels must be 0 or 1 for each of the {len(tables[0].values)} rows of one series, "
            f"got {len(labels)} labels with values {np.unique(labels)[:5].tolist()}."
        )
    return replace(tables[0], labels=labels.astype(np.int64))
