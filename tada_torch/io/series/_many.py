"""Many files and many machines, as named series."""

import copy
import glob
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy
from tqdm import tqdm

from tada_torch.io.series._containers.formats import SERIES_SUFFIXES, load
from tada_torch.io.series._containers.unpack import is_named_as_data
from tada_torch.io.series._frames import is_frame, machine_levels, record_plain_frame, table_from_frame
from tada_torch.io.series._options import Options
from tada_torch.io.series._roles.assemble import record, record_matrix, split_machines
from tada_torch.io.series._series import Series
from tada_torch.io.series._shaping.finish import finish
from tada_torch.io.series._shaping.joining import Part, chains, join, shared_channels
from tada_torch.io.series._table import Notes, RawTable, naming_errors
from tada_torch.io.series.names import clean_name, unique_names


class SeriesSet(dict[str, Series]):
    """Series by name. `failures` has a one-line message for each file or machine that could not be read."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.failures: dict[str, str] = {}


def find_files(sources: Any) -> list[Path]:
    """The files that one or several paths, patterns and folders stand for, each once.

    A folder gives the files in it and below it that have a suffix of `SERIES_SUFFIXES`, without hidden ones.

    Raises:
        FileNotFoundError: a pattern or a folder has no such file. A plain path is passed on unchecked.
    """
    files: list[Path] = []
    for source in [sources] if isinstance(sources, str | os.PathLike) else sources:
        path = Path(source).expanduser()
        is_pattern = not path.exists() and re.search(r"[*?[]", str(path))
        matches = glob.glob(str(path), recursive=True) if is_pattern else [path]  # noqa: PTH207 (may be absolute)
        found = [file for match in map(Path, matches) for file in _files_at(match)]
        if not found:
            raise FileNotFoundError(f"{clean_name(str(source))}: no series files there")
        files += sorted(found, key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), str(file)))
    first_spelling: dict[Path, Path] = {}
    for file in files:
        first_spelling.setdefault(file.resolve(), file)
    return list(first_spelling.values())


def _files_at(path: Path) -> list[Path]:
    return [file for file in path.rglob("*") if _is_series_file(file, path)] if path.is_dir() else [path]


def _is_series_file(file: Path, folder: Path) -> bool:
    is_hidden = any(part.startswith((".", "~$")) for part in file.relative_to(folder).parts)
    return is_named_as_data(file, SERIES_SUFFIXES) and not is_hidden and file.is_file()


def read_many(sources: Any, *, progress: bool = False, **options: Any) -> SeriesSet:
    """Read files and frames as one series for each machine or recording.

    Files with the same header or channels that follow on in time are joined. A source that cannot be read
    raises a warning and is listed in `failures`, and the others are still returned.

    Args:
        sources: a path, a pattern, a folder, a frame, an array or a `Series`; a list of those; a dict
            of any of these by name; or a pandas or Polars `groupby`.
        progress: show a bar while reading.
        options: those of `read_series`. `by` names the machine column.
            A `(machine, time)` index needs no `by`.

    Raises:
        ValueError, OSError: nothing at all could be read.
    """
    reader = _Reader(Options.parse(options), progress)
    if isinstance(sources, DataFrameGroupBy):
        for key, frame in sources:
            reader.read(frame, _group_name(key), _key_columns(sources.keys, frame))
        for name, rows in sources.indices.items():
            if (name := _group_name(name)) in reader.found:
                reader.found[name] = replace(reader.found[name], source_positions=np.asarray(rows))
    elif isinstance(sources, Mapping):
        for key, source in sources.items():
            reader.read(source, _group_name(key))
    elif type(sources).__name__ == "GroupBy":  # of Polars
        for key, frame in sources:
            reader.read(frame, _group_name(key), _key_columns(sources.by, frame))
    else:
        reader.read(sources)
    if not reader.found:
        if len(reader.errors) == 1:
            raise reader.errors[0]
        messages = list(reader.found.failures.values())
        raise ValueError(f"nothing could be read: {' | '.join(messages[:3]) or 'no source was given'}")
    for message in reader.found.failures.values():
        warnings.warn(f"skipped {message}", stacklevel=2)
    return reader.found


def _group_name(key: Any) -> str:
    return clean_name(" ".join(map(str, key)) if isinstance(key, tuple) else str(key))


def _key_columns(keys: Any, frame: Any) -> tuple[str, ...]:
    if isinstance(keys, list | tuple):
        return tuple(column for key in keys for column in _key_columns(key, frame))
    return (keys,) if isinstance(keys, str) and keys in frame.columns else ()


class _Reader:
    def __init__(self, options: Options, progress: bool) -> None:
        self.found = SeriesSet()
        self.errors: list[Exception] = []
        self._options, self._progress = options, progress

    def read(self, sources: Any, name: str | None = None, key_columns: tuple[str, ...] = ()) -> None:
        """Add the series in these sources, under one name if they have one."""
        items = list(sources) if isinstance(sources, list | tuple | Iterator) else [sources]
        files: list[Path] = []
        others = []
        for item in items:
            if isinstance(item, str | os.PathLike):
                with self._noting_failure(str(item)):
                    files += find_files(item)
            elif isinstance(item, Series) or is_frame(item):
                others.append(item)
            elif isinstance(item, np.ndarray) and item.ndim == 2:
                others.append(pd.DataFrame(item))
            else:
                raise TypeError(f"expected paths, frames, 2-D arrays or Series, got {type(item).__name__}")
        files = list({file.resolve(): file for file in files}.values())
        parts: list[Part] = []
        labels = _short_names(files)
        bar = tqdm(files, "Reading", unit="file", leave=False, disable=not self._progress or len(files) < 2)
        for file, label in zip(bar, labels, strict=True):
            with self._noting_failure(label):
                notes = Notes()
                with naming_errors(label):
                    contents = load(file, self._options, notes)
                parts += self._parts(contents, label, notes, self._options)
        groups = chains(parts, self._options)
        self._agree_on_channels(groups, dict(zip(labels, files, strict=True)))
        for number, item in enumerate(others, 1):
            label = name or ("frame" if len(items) == 1 else f"frame {number}")
            if isinstance(item, Series):
                self._add(replace(item, name=name or item.name or label))
                continue
            options = replace(self._options, ignore=self._options.ignore + key_columns)
            with self._noting_failure(label):
                groups += [[part] for part in self._frame_parts(item, label, options)]
        for chain in groups:
            recording = join(chain)
            if name is not None and recording.name != name:
                recording.name = name if len(groups) == 1 else f"{name} {recording.name}"
            if recording.name in self.found and chain[0].machine is not None:
                recording.name += f" in {chain[0].file}"
            with self._noting_failure(recording.name):
                self._add(finish(recording, self._options))

    def _agree_on_channels(self, groups: list[list[Part]], files: dict[str, Path]) -> None:
        """Read again the files in which a channel of their neighbours was given another role."""
        lacking: dict[str, dict[Part, list[str]]] = {}
        for chain in groups:
            channels = shared_channels(chain)
            for part in chain:
                own = set(part.recording.channels)
                if part.recording.values is not None and not own.issuperset(channels):
                    lacking.setdefault(part.file, {})[part] = [name for name in channels if name not in own]
        for label, parts in lacking.items():
            # What cannot be read as a channel counts as missing, and `join` says so.
            with suppress(ValueError, OSError):
                notes = Notes()
                table = load(files[label], self._options, notes)
                assert isinstance(table, RawTable)  # A bare array has no dates to be joined by.
                options = replace(self._options, by=self._options.by or machine_levels(table))
                tables = {machine: rows for machine, rows, _ in split_machines(table, options)}
                for part, names in parts.items():
                    _keep(part, names, tables.get(part.machine or "", table), options, notes)

    def _frame_parts(self, frame: Any, label: str, options: Options) -> list[Part]:
        with naming_errors(label):
            if recording := record_plain_frame(frame, label, options):
                return [Part(recording, label)]
            table = table_from_frame(frame, options)
        return self._parts(table, label, Notes(), options)

    def _parts(
        self, contents: RawTable | np.ndarray, label: str, notes: Notes, options: Options
    ) -> list[Part]:
        with naming_errors(label):
            if not isinstance(contents, RawTable):
                return [Part(record_matrix(contents, label, options, notes), label)]
            options = replace(options, by=options.by or machine_levels(contents))
            machines = list(split_machines(contents, options))
            header = None if contents.header is None else frozenset(unique_names(contents.header))
            if not machines:
                return [self._learned(Part(record(contents, label, options, notes), label, header=header))]
        parts = []
        for machine, table, rows in machines:
            options = replace(options, states=self._options.states, units=self._options.units)
            with self._noting_failure(f"{machine} in {label}"), naming_errors(f"{machine} in {label}"):
                recording = record(table, machine, options, copy.deepcopy(notes))
                recording.positions = rows
                parts.append(self._learned(Part(recording, label, machine, header)))
        return parts

    def _learned(self, part: Part) -> Part:
        """Later sources are read with the same units and the same words for 0 and 1."""
        self._options = part.recording.notes.added_to(self._options)
        return part

    def _add(self, series: Series) -> None:
        name = unique_names([*self.found, series.name])[-1] if series.name in self.found else series.name
        self.found[name] = replace(series, name=name)

    @contextmanager
    def _noting_failure(self, name: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, OSError) as error:
            self.errors.append(error)
            reason = getattr(error, "strerror", None)
            self.found.failures[name] = f"{name}: {reason}" if reason else str(error)


def _keep(part: Part, names: list[str], table: RawTable, options: Options, notes: Notes) -> None:
    """Give the part these channels too, or those of them that hold numbers."""
    before = part.recording
    words = before.left_out.get("not numbers", [])
    for kept in (names, [name for name in names if name not in words]):
        with suppress(ValueError):
            after = record(
                table, before.name, replace(options, keep=(*options.keep, *kept)), copy.deepcopy(notes)
            )
            if after.values is not None and after.time_role == before.time_role:
                part.recording = after
                return


def _short_names(files: list[Path]) -> list[str]:
    """Each file's path below the folder that they all share."""
    paths = [Path(os.path.normpath(file.absolute())) for file in files]
    try:
        shared = os.path.commonpath([path.parent for path in paths])
    except ValueError:  # no files, or several drives
        return [clean_name(str(path)) for path in paths]
    return [clean_name(path.relative_to(shared).as_posix()) for path in paths]
