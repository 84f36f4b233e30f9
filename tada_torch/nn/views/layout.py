"""What a view is given to work on: the windows of several series, none of which spans two."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tada_torch.nn.ranks import ONE_PROCESS, Ranks
from tada_torch.topology import Diagrams, series_diagrams, to_timestamps
from tada_torch.topology.windows import CHUNK_VALUES, count_windows

__all__ = ["Layout", "Stretch"]

Graph = Callable[[Tensor], Tensor]


class _Rows:
    """A key that is equal for arrays over the same memory. It keeps that memory from being used again."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.place = rows.__array_interface__["data"][0], rows.shape, rows.strides

    def __hash__(self) -> int:
        return hash(self.place)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Rows) and self.place == other.place


@dataclass
class Shared:
    """What the views of one job have in common. It lives no longer than the job's series."""

    reach: int = 0  # the longest window, so that all views are handed the same stretches of rows
    progress: bool = False
    ranks: Ranks = ONE_PROCESS
    cached_diagrams: "Callable[[Layout, Graph | str, int], Sequence[Diagrams]] | None" = None
    results: dict[Hashable, Any] = field(default_factory=dict)
    room: int = 4 * CHUNK_VALUES  # for how many more values of the series derived results may be kept

    def of_rows(self, rows: np.ndarray) -> dict[Hashable, Any]:
        """A place for what views derive from these rows. Once memory is used up, it is not kept."""
        key = _Rows(rows)
        if key not in self.results and rows.size <= self.room:
            self.results[key], self.room = {}, self.room - rows.size
        return self.results.get(key, {})


class Stretch(NamedTuple):
    """Consecutive rows `[L, D]`, of which the first `count` windows are wanted. More rows may follow."""

    rows: Tensor
    stride: int
    count: int  # type: ignore[assignment]
    results: dict[Hashable, Any]

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """`compute()`, unless another view has asked for the same key."""
        if key not in self.results:
            self.results[key] = compute()
        return self.results[key]


@dataclass(frozen=True)
class Layout:
    """The windows of some series `[L, D]`, numbered through all of them in order. None spans two series.

    `View.prepare` is given one. `sample()` has its rows, and `take(numbers)` some of its windows.
    """

    series: Sequence[np.ndarray]
    window: int
    stride: int
    shared: Shared = field(default_factory=Shared, compare=False, repr=False)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The number of the first window of each series, and then the total."""
        return np.cumsum(
            [0, *(count_windows(len(values), self.window, self.stride) for values in self.series)]
        )

    @property
    def count(self) -> int:
        return int(self.bounds[-1])

    @property
    def n_rows(self) -> int:
        return sum(len(values) for values in self.series)

    @property
    def n_channels(self) -> int:
        return self.series[0].shape[1]

    @property
    def overlap(self) -> int:
        """How many windows cover one row."""
        return -(-self.window // self.stride)

    @property
    def independent(self) -> float:
        """How many windows would fit without overlapping."""
        return min(self.count, self.n_rows / self.window)

    def locate(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The series and the first row of each window."""
        series = np.searchsorted(self.bounds, numbers, side="right") - 1
        return series, (numbers - self.bounds[series]) * self.stride

    def take(self, numbers: np.ndarray) -> Tensor:
        """The windows with these numbers, `[n, W, D]` in float64."""
        windows = np.empty((len(numbers), self.window, self.n_channels))
        for slot, series, start in zip(windows, *self.locate(numbers), strict=True):
            slot[:] = self.series[series][start : start + self.window]
        return torch.from_numpy(windows)

    def sample(self, gap: int = 1) -> Tensor:
        """All the rows `[L, D]`, or runs spread over them if memory is short. `gap` NaN rows part them."""
        affordable = max(CHUNK_VALUES // self.n_channels, 16 * min(self.n_channels, 256))
        runs = list(self.series)
        if self.n_rows > affordable:
            length = max(256, min(self.window, affordable // 4))
            runs = [values[at : at + length] for values in runs for at in range(0, len(values), length)]
            wanted = -(-len(runs) * affordable // self.n_rows)
            runs = [runs[index] for index in spread_evenly(np.arange(len(runs)), wanted)]
        parting = np.full((gap, self.n_channels), np.nan)
        return torch.from_numpy(
            np.concatenate([part for run in runs for part in (parting, run)][1:], dtype=float)
        )

    def stretches(self) -> Iterator[Stretch]:
        """All the windows in order, in runs that are long enough to share work and short enough to hold."""
        reach, channels = max(self.window, self.shared.reach), self.n_channels
        affordable = 4 * CHUNK_VALUES // (channels * max(channels, 8 * self.stride))
        each = max(affordable, 2 * reach // self.stride, 1)
        for values, total in zip(self.series, np.diff(self.bounds).tolist(), strict=True):
            for first in range(0, total, each):
                rows = values[first * self.stride : (first + each - 1) * self.stride + reach]
                copy = torch.from_numpy(np.array(rows, dtype=np.float64, order="C"))
                yield Stretch(copy, self.stride, min(each, total - first), self.shared.of_rows(rows))

    def diagrams(self, graph: Graph | str, max_dim: int, keep: bool = False) -> Iterable[Diagrams]:
        """The diagrams of all the windows, in chunks. With `keep`, the next call finds them ready."""
        key = ("diagrams", self.identity, self.window, self.stride, max_dim)
        kept = self.shared.results.setdefault(key, [])
        for index, (kept_graph, kept_chunks) in enumerate(kept):
            if kept_graph is graph:
                if not keep:
                    del kept[index]
                return kept_chunks
        chunks: Iterable[Diagrams]
        if self.shared.cached_diagrams is not None:
            chunks = self.shared.cached_diagrams(self, graph, max_dim)
        else:
            parts = (series_diagrams(rows, self.window, self.stride, max_dim, graph) for rows in self.series)
            chunks = self.counted(chain.from_iterable(parts), "Diagrams", lambda chunk: len(chunk.points))
        if keep:
            chunks = list(chunks)
            kept.append((graph, chunks))
        return chunks

    def counted(self, chunks: Iterable[Any], title: str, size: Callable[[Any], int] = len) -> Iterator[Any]:
        """Pass chunks on, with a progress bar if one is wanted."""
        if not self.shared.progress:
            yield from chunks
            return
        with progress_bar(self.count, f"{title}, window {self.window}", True) as bar:
            for chunk in chunks:
                bar.update(size(chunk))
                yield chunk

    @property
    def identity(self) -> Hashable:
        """Equal for layouts over the very same rows."""
        return tuple(map(_Rows, self.series))

    def within(self, block: range) -> "Layout":
        """The windows of a block of numbers alone."""
        spans = zip(self.series, self._rows_of(block), strict=True)
        return replace(self, series=[values[start:stop] for values, (start, stop) in spans if start < stop])

    def without(self, block: range) -> "Layout":
        """The rows that no window of a block touches. Pieces may be shorter than a window."""
        spans = zip(self.series, self._rows_of(block), strict=True)
        pieces = (piece for values, (start, stop) in spans for piece in (values[:start], values[stop:]))
        return replace(self, series=[piece for piece in pieces if len(piece)])

    def split(self, per_window: np.ndarray) -> list[np.ndarray]:
        return np.split(per_window, self.bounds[1:-1])

    def touching(self, marked: np.ndarray) -> np.ndarray:
        """Which windows hold a marked row. The mask runs through all the series."""
        return self.count_marked(marked) > 0

    def count_marked(self, marked: np.ndarray) -> np.ndarray:
        if not marked.any():
            return np.zeros(self.count, dtype=int)
        series, starts = self.locate(np.arange(self.count))
        starts = starts + np.cumsum([0, *map(len, self.series)])[series]
        running = np.append(0, marked.cumsum())
        return running[starts + self.window] - running[starts]

    def to_rows(self, per_window: np.ndarray, reversal: str) -> list[np.ndarray]:
        """Window scores mapped back to the rows of each series."""
        return [
            to_timestamps(torch.from_numpy(part), len(values), self.window, self.stride, reversal).numpy()
            for part, values in zip(self.split(per_window), self.series, strict=True)
        ]

    def _rows_of(self, block: range) -> Iterator[tuple[int, int]]:
        for first, after in zip(self.bounds, self.bounds[1:], strict=False):
            start, stop = max(block.start, first) - first, min(block.stop, after) - first
            yield (start * self.stride, (stop - 1) * self.stride + self.window) if start < stop else (0, 0)


def spread_evenly(numbers: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of `numbers`, from first to last."""
    return numbers[np.linspace(0, len(numbers) - 1, min(most, len(numbers))).round().astype(int)]


def progress_bar(total: int, title: str, shown: bool) -> Any:
    """A bar that appears only if the work turns out to be long."""
    from tqdm import tqdm

    return tqdm(total=total, desc=title, unit=" windows", delay=1.5, leave=False, disable=not shown)
