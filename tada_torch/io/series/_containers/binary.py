"""Parquet, NPY and EDF files."""

import io
import re
import tempfile
from json import JSONDecodeError
from pathlib import Path
from tokenize import TokenError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tada_torch.io.series._containers.arrow import simplified, table_from_arrow
from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._table import Contents, RawTable, check_unpacked_size, check_width

NPY_MAGIC, PARQUET_MAGIC, EDF_MAGIC, BDF_MAGIC = b"\x93NUMPY", b"PAR1", b"0       ", b"\xffBIOSEMI"
_EDF_ONSET = re.compile(rb"[-+]\d{1,20}(?:\.\d*)?(?=\x14)")  # the seconds at which a record starts


def read_parquet(data: Contents, options: Options) -> RawTable:
    import pyarrow.parquet

    try:
        metadata = pyarrow.parquet.read_metadata(pa.BufferReader(pa.py_buffer(data)))
        if not options.transpose:
            check_width(metadata.num_columns, options)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [(group.column(leaf), leaf) for group in groups for leaf in range(metadata.num_columns)]
        widths = [max(8, metadata.schema.column(leaf).length or 0) for leaf in range(metadata.num_columns)]
        sizes = (max(one.total_uncompressed_size, widths[leaf] * one.num_values) for one, leaf in chunks)
        check_unpacked_size(sum(sizes), options)
        # Text that repeats is stored once, so it is read that way and measured before it is spelled out.
        texts = (chunk for chunk, _ in chunks if chunk.physical_type == "BYTE_ARRAY")
        repeating = {chunk.path_in_schema for chunk in texts if chunk.has_dictionary_page}
        table = pyarrow.parquet.ParquetFile(pa.py_buffer(data), read_dictionary=sorted(repeating)).read()
        arrays = (chunk for column in table.columns for chunk in column.chunks)
        check_unpacked_size(sum(map(_full_size, arrays)), options)
        return table_from_arrow(table, options)
    except (pa.ArrowException, OSError, JSONDecodeError, UnicodeError) as error:
        raise ValueError(f"the Parquet file is damaged or cut short ({error})") from None


def _full_size(array: pa.Array) -> int:
    if pa.types.is_dictionary(array.type) and array.type.value_type in (pa.string(), pa.binary()):
        return int(pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0) + array.nbytes
    return int(array.nbytes)


def load_array(source: Path | bytes, options: Options) -> np.ndarray:
    """An array with one row per time step. From a path it is mapped copy-on-write, so the file is safe."""
    try:
        array = np.load(source, mmap_mode="c") if isinstance(source, Path) else np.load(io.BytesIO(source))
    except (ValueError, EOFError, SyntaxError, TokenError, MemoryError) as error:
        if "object" in str(error).lower():
            raise ValueError("it holds pickled Python objects, which are not loaded; save numbers") from None
        raise ValueError(f"the NPY file is damaged or cut short ({error})") from None
    if array.dtype.names and array.ndim == 1:
        return array
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}, not real numbers as [time, channel]"
        )
    if not array.size:
        raise ValueError("it has no rows of data")
    if array.ndim == 1:
        return array[:, None]
    array = array.T if options.transpose else array
    check_width(array.shape[1], options)
    return array


def table_from_array(array: np.ndarray) -> RawTable:
    if array.dtype.names is None:
        columns = [pa.chunked_array([column.astype(np.float64)]) for column in array.T]
        return RawTable(columns, None, is_matrix=True)
    try:
        fields = [array[name].astype(array[name].dtype.newbyteorder("=")) for name in array.dtype.names]
        return RawTable([simplified(pa.chunked_array([field])) for field in fields], list(array.dtype.names))
    except pa.ArrowException:
        raise ValueError(f"its records, {array.dtype}, are not one value per field") from None


def is_edf(data: bytes) -> bool:
    """The magic number of EDF could also start a text table, so look for the start date too."""
    return data.startswith((EDF_MAGIC, BDF_MAGIC)) and data[170:176:3] == b".." and b"\n" not in data[:256]


def read_edf(data: Contents, options: Options) -> RawTable:
    try:
        import mne
    except ImportError:
        raise ValueError("EDF files need MNE: pip install mne") from None
    if options.transpose:
        raise ValueError(f"an EDF file states its own layout; leave out {hint('transpose', True)}")
    is_bdf = data[:8].startswith(BDF_MAGIC)
    read_raw = mne.io.read_raw_bdf if is_bdf else mne.io.read_raw_edf
    # MNE wants a file with the right suffix, and these bytes may have come out of an archive.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.bdf" if is_bdf else "recording.edf")
        path.write_bytes(data)
        try:
            raw = read_raw(path, stim_channel=None, encoding=options.encoding or "latin1", verbose="warning")
            size = 8 * raw.n_times * len(raw.ch_names)
            fits = size <= options.max_unpacked_mb * 1e6
            signals = raw.load_data(verbose="warning").get_data() if fits else ()
        except (ValueError, IndexError, AssertionError, RuntimeError, OSError, ArithmeticError) as error:
            raise ValueError(f"the EDF file is damaged or cut short ({error})") from None
    check_unpacked_size(size, options)
    times, units = _edf_times_and_units(data, raw.times, 3 if is_bdf else 2)
    columns = [pa.chunked_array([signal]) for signal in (times, *signals)]
    stated = ["s", *units] if len(units) == len(signals) else None
    return RawTable(columns, ["time", *raw.ch_names], units=stated, time_at=0)


def _edf_times_and_units(
    data: Contents, times: np.ndarray, sample_bytes: int
) -> tuple[np.ndarray, list[str]]:
    """MNE lays the records of a discontinuous file end to end. Their annotations state the true starts."""
    n_signals = int(data[252:256])

    def field(offset: int, width: int) -> list[str]:
        cells = np.frombuffer(data, f"S{width}", n_signals, 256 + offset * n_signals)
        return [cell.decode("latin1").strip() for cell in cells]

    is_notes = [label.endswith("DF Annotations") for label in field(0, 16)]
    stated = (unit for unit, skip in zip(field(96, 8), is_notes, strict=True) if not skip)
    units = ["V" if unit in ("uV", "µV", "mV") else unit for unit in stated]
    if data[195:197] != b"+D":
        return times, units
    ends = np.cumsum([0, *map(int, field(216, 8))]) * sample_bytes
    records = range(256 * (n_signals + 1), len(data) - ends[-1] + 1, ends[-1])
    offset = ends[is_notes.index(True)] if any(is_notes) else 0
    onsets = [_EDF_ONSET.match(data, start + offset) for start in records]
    if not onsets or not all(onsets) or len(times) % len(onsets):
        raise ValueError("the EDF file is discontinuous, but not every record says when it starts")
    starts = np.array([float(onset[0]) for onset in onsets if onset])
    return np.add.outer(starts, times[: len(times) // len(starts)]).ravel(), units
