"""Diagrams on disk, one file for each chunk of windows.

A file is named by a hash of the chunk's rows and of every setting that affects its diagrams, so a stale
one is never looked up. It holds a SHA-256 of that name and the rest, then the points and the weights as
float64. Writes are atomic and two writers give the same bytes, so jobs share a folder without locks.
"""

import contextlib
import hashlib
import json
import os
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tada_torch.io.atomic import atomic_path
from tada_torch.io.models import describe
from tada_torch.nn.ranks import Ranks
from tada_torch.nn.views.layout import Graph, Layout, progress_bar
from tada_torch.topology import Diagrams, collate_diagrams, series_diagrams
from tada_torch.topology.persistence import MIN_PERSISTENCE
from tada_torch.topology.series import SIGNALS
from tada_torch.topology.windows import count_windows

# Raise this whenever the same rows and settings would give other bytes.
_VERSION = 1
_DIGEST_BYTES = 32
_ABANDONED_SECONDS = 24 * 3600
# Series with fewer windows share a chunk, or thousands of examples would be as many files.
_FEW_WINDOWS = 32


class _Job(NamedTuple):
    """The rows of one chunk, and all else that its diagrams depend on."""

    parts: list[np.ndarray]  # a stretch of one series, or several short series
    window: int
    stride: int
    max_dim: int
    graph: Graph | str

    @property
    def n_dims(self) -> int:
        """The diagrams of each window."""
        return self.parts[0].shape[1] if self.graph == SIGNALS else self.max_dim + 1

    @property
    def n_windows(self) -> int:
        return sum(count_windows(len(rows), self.window, self.stride) for rows in self.parts)

    def compute(self) -> Diagrams:
        parts, stride = self.parts, self.stride
        if len(parts) > 1 and self.n_windows == len(parts):
            # Single windows go end to end through one call, which costs far less than a call for each.
            parts, stride = (
                [np.concatenate([rows[: self.window] for rows in parts], dtype=float)],
                self.window,
            )
        runs = (series_diagrams(rows, self.window, stride, self.max_dim, self.graph) for rows in parts)
        return collate_diagrams([diagrams for run in runs for diagrams in run])


class DiagramCache:
    """Computes the diagrams of a layout, keeping them in `folder` if there is one."""

    def __init__(self, folder: str | os.PathLike[str] | None, graph: Graph | None) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        self.writable = True
        self.computed = 0  # windows whose diagrams this process had to compute
        if self.folder is not None and graph is not None and "own" in describe(graph):
            warnings.warn(
                "Diagrams of your own graph function are not cached, since a change to its code could not "
                "be noticed. They are kept in memory.",
                stacklevel=2,
            )
            self.folder = None

    def chunks(
        self, layout: Layout, graph: Graph | str, max_dim: int, ranks: Ranks, progress: bool
    ) -> list[Diagrams]:
        """All the diagrams, in order, on every rank. The ranks take the missing chunks in turn."""
        self._remove_abandoned_writes()
        # A signal's diagram grows with its window, where a graph's work grows with the new rows alone.
        chunks = _chunk_parts(
            layout, max(layout.window, layout.stride) if graph == SIGNALS else layout.stride
        )
        jobs = [_Job(parts, layout.window, layout.stride, max_dim, graph) for parts in chunks]
        found: dict[int, Diagrams | None] = {}
        with progress_bar(layout.count // ranks.count, "Diagrams", progress and ranks.index == 0) as bar:
            for number in range(ranks.index, len(jobs), ranks.count):
                found[number] = chunk = self._obtain(jobs[number])
                bar.update(len(chunk.points))
        ranks.gather(None)  # Wait until every rank has written its chunks.
        for number, job in enumerate(jobs):
            if number not in found:
                found[number] = self._read(self._path(job), job)
        # What did not arrive through the folder, because there is none or it is not shared, is sent.
        wanted = set().union(*ranks.gather({number for number, chunk in found.items() if chunk is None}))
        offered = {
            n: held.to(copy=True) for n in wanted if n % ranks.count == ranks.index and (held := found[n])
        }
        sent = {number: chunk for offer in ranks.gather(offered) for number, chunk in offer.items()}
        return [found[number] or sent[number] for number in range(len(jobs))]

    def _obtain(self, job: _Job) -> Diagrams:
        path = self._path(job)
        if (cached := self._read(path, job)) is not None:
            return cached
        diagrams = job.compute()
        self.computed += len(diagrams.points)
        if path is not None and self.writable:
            self._write(path, diagrams)
            return self._read(path, job) or diagrams
        return diagrams

    def _path(self, job: _Job) -> Path | None:
        if self.folder is None or "own" in describe(job.graph):
            return None
        shapes = [rows.shape for rows in job.parts]
        settings = [_VERSION, sys.byteorder, *shapes, job.window, job.stride, job.max_dim]
        key = hashlib.sha256(json.dumps([*settings, MIN_PERSISTENCE, describe(job.graph)]).encode())
        for rows in job.parts:
            key.update(np.ascontiguousarray(rows, dtype=np.float64).data)
        return self.folder / f"{key.hexdigest()[:40]}.diagrams"

    def _read(self, path: Path | None, job: _Job) -> Diagrams | None:
        """The memory-mapped chunk, or None if it is absent or damaged."""
        if path is None:
            return None
        shape = (job.n_windows, job.n_dims, -1)
        try:
            # Unlike numpy's, torch's map holds no file open, so thousands of chunks are no trouble.
            content = torch.from_file(str(path), shared=False, size=path.stat().st_size, dtype=torch.uint8)
        except (OSError, RuntimeError):
            return None
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest.numpy().tobytes() != _digest(path, body):
            return None
        points, weights = body.view(torch.float64).split(2 * len(body) // 24)
        return Diagrams(points.view(*shape, 2), weights.view(shape))

    def _write(self, path: Path, diagrams: Diagrams) -> None:
        body = torch.cat([diagrams.points.flatten(), diagrams.weights.flatten()])
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                file.write(_digest(path, body))
                file.write(body.numpy().data)
        except OSError as error:
            self.writable = False
            warnings.warn(
                f"Cannot write to the diagram cache {self.folder} ({error.strerror or error}). New diagrams "
                "stay in memory; give a writable cache_dir to keep them.",
                stacklevel=2,
            )

    def _remove_abandoned_writes(self) -> None:
        if self.folder is None:
            return
        with contextlib.suppress(OSError):
            for path in self.folder.glob(".*.diagrams.*.partial"):
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()


def _digest(path: Path, body: Tensor) -> bytes:
    digest = hashlib.sha256(path.name.encode())
    digest.update(body.numpy().data)
    return digest.digest()


def _chunk_parts(layout: Layout, rows_of_work: int) -> list[list[np.ndarray]]:
    """Views of the rows of each chunk. Chunks take about equally long, however many channels there are."""
    windows = _windows_per_chunk(layout.n_channels, rows_of_work)
    span, step = (windows - 1) * layout.stride + layout.window, windows * layout.stride
    chunks: list[list[np.ndarray]] = []
    room = 0  # for more windows of short series in the last chunk
    for values, count in zip(layout.series, np.diff(layout.bounds), strict=True):
        if count >= _FEW_WINDOWS:
            starts = range(0, len(values) - layout.window + 1, step)
            chunks += [[values[start : start + span]] for start in starts]
            room = 0
            continue
        if count > room:
            chunks.append([])
            room = _windows_per_chunk(layout.n_channels, layout.window)
        chunks[-1].append(values[:span])
        room -= count
    return chunks


def _windows_per_chunk(channels: int, new_rows: int) -> int:
    return int(np.clip((1 << 21) // (channels * max(channels, new_rows)), _FEW_WINDOWS, 4096))
