"""The model file: a zip archive of `model.json` and one `.npy` for each tensor. Nothing in it is code."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tada_torch import __version__
from tada_torch.io.atomic import atomic_path, check_writable
from tada_torch.io.models._parts import PartError

# What older formats hold is brought up to this one by `tada_torch._compat`.
FORMAT = 5

_MADE_BY = {"model": "`tada fit` or TadaDetector.save", "stream": "`tada watch --state` or StreamScorer.save"}
_HEADER = "model.json"
_MOST_BYTES = 4 << 30
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    MemoryError,
    OSError,  # An archive that has lost a block seeks to before its start.
)


def write_model_file(
    path: str | os.PathLike[str], header: dict[str, Any], tensors: dict[str, Tensor], kind: str = "model"
) -> None:
    header = {"kind": f"tada_torch {kind}", "format": FORMAT, "written_by": __version__, **header}
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(
            zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1, default=str if kind == "stream" else None)
        )
        for name, tensor in tensors.items():
            values = tensor.detach().cpu()
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.save(entry, (values.float() if values.dtype == torch.bfloat16 else values).numpy())


@contextmanager
def read_model_file(
    path: str | os.PathLike[str], kind: str = "model"
) -> Iterator[tuple[dict[str, Any], dict[str, Tensor]]]:
    """Yield the header and tensors. If the block cannot use them, the file is called damaged."""
    with Path(path).open("rb") as file:
        is_archive = file.read(2) == b"PK"
    foreign = ValueError(
        f"{path} is not a tada_torch {kind} file. Give a file from {_MADE_BY[kind]}; "
        "an export or a Lightning checkpoint is not one."
    )
    if not is_archive:
        raise foreign
    with _damage_reported(path):
        archive = zipfile.ZipFile(path)
    with archive:
        if (
            sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES
            or _HEADER not in archive.namelist()
        ):
            raise foreign
        with _damage_reported(path):
            header = json.loads(archive.read(_HEADER))
        if not isinstance(header, dict) or header.get("kind") != f"tada_torch {kind}":
            raise foreign
        check_format(header, str(path))
        with _damage_reported(path):
            names = (name for name in archive.namelist() if name != _HEADER)
            yield header, {name.removesuffix(".npy"): _read_tensor(archive, name) for name in names}


def prefixed(prefix: str, tensors: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in tensors.items()}


def under(prefix: str, tensors: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `prefixed`, leaving out all other names."""
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def check_replaceable(path: str | os.PathLike[str]) -> None:
    """For commands: a slip in `--out` must cost no file but an earlier model."""
    target = check_writable(path)
    if not target.exists() or target.stat().st_size == 0:
        return
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(target) as archive:
        if _HEADER in archive.namelist():
            return
    raise ValueError(
        f"{path} exists and is not a model, so it will not be overwritten. Choose another --out."
    )


def check_format(header: dict[str, Any], source: str) -> None:
    if header.get("format") not in range(1, FORMAT + 1):
        raise ValueError(
            f"{source} has format {header.get('format')!r}, from tada_torch {header.get('written_by')}, and "
            f"this version ({__version__}) reads formats up to {FORMAT}. Upgrade tada_torch."
        )


def _read_tensor(archive: zipfile.ZipFile, name: str) -> Tensor:
    with archive.open(name) as entry:
        values = np.lib.format.read_array(entry, allow_pickle=False)
        if entry.read():  # Reading to the end also verifies the checksum.
            raise ValueError(f"{name} is too long")
    return torch.from_numpy(values)


@contextmanager
def _damage_reported(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except PartError:
        raise
    except _DAMAGE as error:
        detail = " ".join(str(error).split())[:200]
        raise ValueError(
            f"{path} is truncated or damaged ({detail}). Copy it again, or fit again."
        ) from error
