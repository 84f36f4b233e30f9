"""The bytes inside gzip and zip files, within the size limit."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePath, PurePosixPath

from tada_torch.io.series._options import Options, hint
from tada_torch.io.series._table import Contents, check_unpacked_size, listed, shown

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
TABLE_SUFFIXES = (*_TEXT_SUFFIXES, ".parquet", ".pq", ".npy", ".xlsx", ".xlsm", ".edf", ".bdf", ".mat")
ARCHIVE_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, NotImplementedError)
_GZIP, _ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
_BLOCK = 1 << 20
_UNCHECKED_BYTES = 128 << 20
_MAX_NESTING = 3


def unpack(data: Contents, options: Options) -> Contents:
    """Open archives until a table comes out. A workbook, though a zip file, is left as it is."""
    try:
        for _ in range(_MAX_NESTING + 1):
            if data[:2] == _GZIP:
                data = _gunzip(data, options)
            elif data[:4] in _ZIP:
                with zipfile.ZipFile(io.BytesIO(data)) as archive:
                    if "xl/workbook.xml" in archive.namelist():
                        check_unpacked_size(sum(entry.file_size for entry in archive.infolist()), options)
                        return data
                    data = _unzip(archive, options)
            elif data[257:262] == b"ustar":
                raise ValueError("it is a tar archive; unpack it first")
            else:
                return data
    except ARCHIVE_ERRORS as error:
        raise ValueError(f"the archive is damaged, cut short or of an unknown kind ({error})") from None
    raise ValueError("it holds archives within archives; unpack it first")


def is_named_as_data(path: PurePath, suffixes: tuple[str, ...]) -> bool:
    return path.suffix.lower() in suffixes and path.stem.lower() not in ("readme", "license", "licence")


def _gunzip(data: Contents, options: Options) -> bytes:
    # Gzip states no size that can be trusted, so large contents are measured before they are kept.
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        start = stream.read(_UNCHECKED_BYTES)
        size = len(start)
        check_unpacked_size(size, options)
        while block := stream.read(_BLOCK):
            size += len(block)
            check_unpacked_size(size, options)
        stream.seek(0)
        return start if size == len(start) else stream.read(size)


def _unzip(archive: zipfile.ZipFile, options: Options) -> bytes:
    entry = _choose_entry(archive, options.member)
    if entry.flag_bits & 1:
        raise ValueError("the archive needs a password; unpack it first")
    check_unpacked_size(entry.file_size, options)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile expands the other methods without a bound, whatever size the entry states.
        raise ValueError("the archive uses a method other than deflate; unpack it first")
    with archive.open(entry) as stream:
        return stream.read(entry.file_size)


def _choose_entry(archive: zipfile.ZipFile, member: str | None) -> zipfile.ZipInfo:
    paths = {entry: PurePosixPath(entry.filename) for entry in archive.infolist() if not entry.is_dir()}
    files = [entry for entry, path in paths.items() if not path.name.startswith(".")]
    if not files:
        raise ValueError("the archive is empty")
    if member is not None:
        tables = [entry for entry in files if member in (entry.filename, paths[entry].name)]
        if not tables:
            raise ValueError(f"no {shown(member)} in the archive; it holds {_names(files)}")
    else:
        tables = [entry for entry in files if is_named_as_data(paths[entry], TABLE_SUFFIXES)] or files
    if len(tables) > 1:
        raise ValueError(f"the archive holds {_names(tables)}; choose one with {hint('member')}")
    return tables[0]


def _names(entries: list[zipfile.ZipInfo]) -> str:
    return listed([entry.filename for entry in entries])
