"""From any text encoding to UTF-8."""

import codecs
import re

import numpy as np
import pyarrow as pa

from tada_torch.io.series._options import hint
from tada_torch.io.series._table import Contents, Notes

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_OTHER_SCRIPTS = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253"]
_SAMPLE = 1 << 16


def to_utf8(data: Contents, encoding: str | None, notes: Notes) -> Contents:
    """The text as UTF-8, without a copy if it already is. A byte-order mark may remain."""
    encoding = encoding or wide_encoding(data[:_SAMPLE])
    if encoding is not None:
        try:
            data = str(data, encoding).encode()
        except UnicodeError:
            raise ValueError(
                f"it is not valid {encoding}; name its encoding with {hint('encoding')}"
            ) from None
    # Loggers that lose power leave zeros at the end, and DOS programs a Ctrl-Z.
    if data[-1:] in (b"\x00", b"\x1a"):
        data = bytes(data).rstrip(b"\x00\x1a")
    # They also leave blocks of zeros between lines. A binary format has them from its first line on.
    if 0 <= data.find(b"\n", 0, _SAMPLE) < data.find(b"\x00"):
        data = re.sub(rb"\x00\x00+", b"\x00", data)
    start = data[:_SAMPLE]
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", start)) > len(start) / 100:
        raise ValueError("it is not a table in a known format: text, Parquet, NPY, xlsx, MAT or EDF")
    if _is_utf8(data):
        return data
    code_page = "utf-8" if start.startswith(codecs.BOM_UTF8) else _guess_code_page(start)
    notes.warnings.append(
        f"not valid UTF-8, and read as {code_page}; if names look wrong, pass {hint('encoding')}"
    )
    return str(data, code_page, "replace").encode()


def _is_utf8(data: Contents) -> bool:
    if np.frombuffer(data, np.uint8).max(initial=0) < 0x80:
        return True
    bounds = pa.py_buffer(np.array([0, len(data)], np.int64))
    try:
        pa.LargeStringArray.from_buffers(1, bounds, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a text that starts with these bytes is in one of them."""
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    even, odd = data[0:1000:2], data[1:1000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def _guess_code_page(data: bytes) -> str:
    # Western names have an accent here and there: too little for a statistical guess.
    lines = [line for line in data.splitlines() if re.search(rb"[\x80-\xff]{3}", line)]
    if not lines:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b"\n".join(lines), cp_isolation=_OTHER_SCRIPTS).best()
    return "cp1252" if best is None else best.encoding
