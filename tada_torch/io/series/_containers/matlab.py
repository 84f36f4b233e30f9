"""MATLAB files up to version 7."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from tada_torch.io.series._containers.binary import table_from_array
from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._table import Notes, RawTable, check_unpacked_size, check_width, listed, shown

_HEADER_BYTES, _COMPRESSED, _BLOCK = 128, 15, 1 << 14


def is_matlab(start: bytes) -> bool:
    return start.startswith(b"MATLAB 5.0") and start[126:128] in (b"IM", b"MI")


def read_matlab(data: bytes, options: Options, notes: Notes) -> RawTable:
    """One matrix, or vectors of one length with at most one matrix beside them, also within structs."""
    import scipy.io

    damaged = "the MAT file is damaged or cut short ({})"
    try:
        _check_size(data, options)
    except (zlib.error, struct.error) as error:
        raise ValueError(damaged.format(error)) from None
    try:
        arrays = dict(_numeric_arrays(scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)))
    except (ValueError, TypeError, OSError, IndexError, zlib.error, scipy.io.matlab.MatReadError) as error:
        raise ValueError(damaged.format(error)) from None
    if not arrays:
        raise ValueError("it holds no arrays of numbers; save a MATLAB table with writetable or parquetwrite")
    if options.member is not None:
        chosen = [name for name in arrays if f"{name}.".startswith(f"{options.member}.")]
        if not chosen:
            raise ValueError(f"no variable {shown(options.member)}; it holds {listed(list(arrays))}")
        arrays = {name: arrays[name] for name in chosen}
    check_unpacked_size(sum(8 * array.size for array in arrays.values()), options)
    arrays = {name: array.T if options.transpose else array for name, array in arrays.items()}
    n_rows = len(max(arrays.values(), key=np.size))
    if sum(array.ndim == 2 for array in arrays.values()) > 1:
        raise ValueError(f"it holds the arrays {listed(list(arrays))}; choose one with {hint('member')}")
    if others := [name for name, array in arrays.items() if len(array) != n_rows]:
        notes.warnings.append(
            f"{listed(others)} left out, for not having {n_rows:,} rows; see {hint('member')}"
        )
    arrays = {name: array for name, array in arrays.items() if len(array) == n_rows}
    check_width(sum(array.size for array in arrays.values()) // n_rows, options)
    if len(arrays) == 1:
        return table_from_array(next(iter(arrays.values())).reshape(n_rows, -1))
    header, columns = [], []
    for path, array in arrays.items():
        name = path.partition(".")[2] if len({other.partition(".")[0] for other in arrays}) == 1 else path
        header += [name] if array.ndim == 1 else [f"{name}{number + 1}" for number in range(array.shape[1])]
        columns += table_from_array(array.reshape(n_rows, -1)).columns
    return RawTable(columns, header)


def _numeric_arrays(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _numeric_arrays(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            is_table = value.ndim in (1, 2) and value.size > 1
            if is_table and value.dtype.kind in "fiub":
                yield prefix + name, value


def _check_size(data: bytes, options: Options) -> None:
    """Each variable is compressed apart and states no size to trust, so it is measured first."""
    order, start, total = "<" if data[126:128] == b"IM" else ">", _HEADER_BYTES, 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        start, end = start + 8, min(start + 8 + size, len(data))
        stream = zlib.decompressobj()
        for block in range(start, end, _BLOCK) if kind == _COMPRESSED else ():
            total += len(stream.decompress(data[block : min(block + _BLOCK, end)]))
            check_unpacked_size(total, options)
        start = end
