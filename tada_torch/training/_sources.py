"""From what a user gives a data module to labelled tables, and from those to splits in time."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tada_torch.fitting.tables import Table, as_table, is_many
from tada_torch.io.series import SERIES_SUFFIXES, read_series

_NOT_DATA = ("readme", "license", "licence", "notice")


def load_tables(source: Any, reader: dict[str, Any]) -> Iterator[Table]:
    if isinstance(source, str | os.PathLike):
        for path in _files(Path(source).expanduser()):
            yield as_table(read_series(path, **{"absent_ok": True, **reader}))
    elif _is_labelled_pair(source):
        yield _with_labels(list(load_tables(source[0], reader)), source[1])
    elif isinstance(source, list | tuple) and source and (_is_labelled_pair(source[0]) or is_many(source)):
        for one in source:
            yield from load_tables(one, reader)
    else:
        yield as_table(source)


def cut(table: Table, start: float, stop: float) -> tuple[Table, int]:
    """The rows between two shares of a table's length, and the number of the first."""
    rows = slice(round(start * len(table.values)), round(stop * len(table.values)))
    labels = None if table.labels is None else table.labels[rows]
    return Table(table.values[rows], table.names, None, labels), rows.start


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = sorted(
        file
        for file in path.rglob("*")
        if file.is_file()
        and file.suffix.lower() in SERIES_SUFFIXES
        and file.stem.lower() not in _NOT_DATA
        and not any(part.startswith((".", "~$")) for part in file.relative_to(path).parts)
    )
    if not files:
        raise ValueError(
            f"{path} holds no series files. Expected one of {', '.join(sorted(SERIES_SUFFIXES))}."
        )
    return files


def _is_labelled_pair(source: Any) -> bool:
    if not (isinstance(source, tuple | list) and len(source) == 2) or any(map(_is_labelled_pair, source)):
        return False
    return is_many(source) and np.ndim(source[1]) == 1


def _with_labels(tables: list[Table], labels: Any) -> Table:
    labels = np.asarray(labels)
    if len(tables) != 1 or len(labels) != len(tables[0].values) or not np.isin(labels, (0, 1)).all():
        raise ValueError(
            f"Labels must be 0 or 1 for each of the {len(tables[0].values)} rows of one series, "
            f"got {len(labels)} labels with values {np.unique(labels)[:5].tolist()}."
        )
    return replace(tables[0], labels=labels.astype(np.int64))
