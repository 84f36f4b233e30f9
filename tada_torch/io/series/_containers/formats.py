"""Telling a file's format by its contents, and handing it to the reader of that format."""

import contextlib
import mmap
import os
from pathlib import Path

import numpy as np

from tada_torch.io.series._containers import binary
from tada_torch.io.series._containers.matlab import is_matlab, read_matlab
from tada_torch.io.series._containers.unpack import TABLE_SUFFIXES, unpack
from tada_torch.io.series._containers.workbook import read_workbook
from tada_torch.io.series._options import Options
from tada_torch.io.series._table import Contents, Notes, RawTable
from tada_torch.io.series._text.delimited import read_delimited

SERIES_SUFFIXES = (*TABLE_SUFFIXES, ".gz", ".zip")

_MAPPED_BYTES = 16 << 20
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as xlsx or CSV",
    b"\x89HDF": "an HDF5 file; save the series as Parquet, NPY or CSV",
    b"MATLAB 7.3": "a MATLAB 7.3 file; save it again with save(..., '-v7')",
    b"ARROW1": "a Feather file; save it as Parquet",
    b"BZh91AY": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): "a web page or XML, not a table",
    (b'{"', b"[{", b"[[", b"{\n", b"[\n", b"{\r", b"[\r"): "JSON; save the series as CSV",
}


def load(path: Path, options: Options, notes: Notes) -> RawTable | np.ndarray:
    """The file's table, or its array if that can stay on disk."""
    data = _contents(path)
    if data[: len(binary.NPY_MAGIC)] == binary.NPY_MAGIC and path.is_file():
        array = binary.load_array(path, options)
        return array if _can_stay_mapped(array, options) else binary.table_from_array(array)
    data = unpack(data, options)
    start = data[:256]
    if start.startswith(binary.NPY_MAGIC):
        return binary.table_from_array(binary.load_array(bytes(data), options))
    if start.startswith(binary.PARQUET_MAGIC + b"\x15") or start[:4] == data[-4:] == binary.PARQUET_MAGIC:
        return binary.read_parquet(data, options)
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(bytes(data), options, notes)
    if is_matlab(start):
        return read_matlab(bytes(data), options, notes)
    if binary.is_edf(start):
        return binary.read_edf(data, options)
    for magic, description in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise ValueError(f"it is {description}")
    return read_delimited(data, options, notes)


def _contents(path: Path) -> Contents:
    """Copying a large file into memory would take half as long as parsing it, so it is mapped."""
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size >= _MAPPED_BYTES:
            with contextlib.suppress(OSError):  # not every file system can
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return file.read()


def _can_stay_mapped(array: np.ndarray, options: Options) -> bool:
    picks_columns = options.time_column or options.label_column or options.channels or options.ignore
    if picks_columns or options.by or options.missing:
        return False
    return array.nbytes >= _MAPPED_BYTES and array.dtype in (np.float16, np.float32, np.float64)
