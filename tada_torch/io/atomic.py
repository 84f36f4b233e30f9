"""Write a file whole or not at all."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PARTIAL = ".{}.{}.partial"


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that `path` stands for, or an error that says why it cannot be written."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it.")
    if Path(path).exists() and not Path(path).is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(
            f"Cannot write {path}: the folder {target.parent} is read-only. Choose another."
        )
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block ends without an error."""
    target = check_writable(path)
    temporary = target.with_name(_PARTIAL.format(target.name[:100], uuid.uuid4().hex[:12]))
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def remove_partial_files(path: str | os.PathLike[str]) -> None:
    """Those that a killed writer of `path` has left. No other may be writing it now."""
    target = Path(path).resolve()
    for partial in target.parent.glob(_PARTIAL.format(glob.escape(target.name[:100]), "[0-9a-f]" * 12)):
        with suppress(OSError):
            partial.unlink()
