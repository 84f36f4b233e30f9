"""The diagrams of every window of a series, a chunk at a time."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import one_of
from tada_torch.topology.diagrams import Diagrams
from tada_torch.topology.graphs import CorrelationGraph, PrewhitenedGraph, SpearmanGraph
from tada_torch.topology.persistence import MIN_PERSISTENCE, check_homology, find_pairs, rips_diagrams
from tada_torch.topology.signals import signal_diagrams
from tada_torch.topology.threads import threaded_map
from tada_torch.topology.windows import CHUNK_VALUES, row_chunks, sliding_windows, window_chunks

__all__ = ["series_diagrams"]

Graph = Callable[[Tensor], Tensor]
# In place of a graph, this asks for the diagrams of each channel's own signal.
SIGNALS = "signals"


def series_diagrams(
    series: np.ndarray | Tensor, window: int, stride: int, max_dim: int = 1, graph: Graph | str | None = None
) -> Iterator[Diagrams]:
    """Yield, in order and in float64, `rips_diagrams(graph(windows))` for the windows of a series `[L, D]`.

    Memory holds a few chunks only, so the series may be memory-mapped. The default graph is correlation.
    With `graph="signals"` the diagrams are `signal_diagrams(windows)`. There is no gradient.

    >>> chunks = series_diagrams(torch.randn(300, 4), window=100, stride=10)
    >>> sum(len(chunk.points) for chunk in chunks)
    21
    """
    values = series.detach().cpu().numpy() if isinstance(series, Tensor) else np.asarray(series)
    if values.ndim != 2:
        raise ValueError(f"Expected a series of shape [rows, channels], got {list(values.shape)}.")
    channels = values.shape[1]
    if isinstance(graph, str):
        one_of("A graph that is no function", graph, [SIGNALS])
        step = max(1, CHUNK_VALUES // (channels * max(window, stride)))
        parts = map(torch.from_numpy, row_chunks(values, window, stride, step))
        return (signal_diagrams(sliding_windows(rows, window, stride)) for rows in parts)
    check_homology(channels, max_dim)
    graph = CorrelationGraph() if graph is None else graph
    if not _has_kernel(graph, window) or channels < 2:
        return _any_diagrams(values, window, stride, max_dim, graph)
    return threaded_map(
        lambda rows: _kernel_diagrams(rows, window, stride, max_dim, graph),
        row_chunks(values, window, stride, _windows_per_chunk(window, stride, channels)),
    )


def apply_graph(graph: Graph, windows: Tensor) -> Tensor:
    """Call a graph function that may be a user's, and check the shape of its answer."""
    graphs = torch.as_tensor(graph(windows))
    expected = [len(windows), windows.shape[2], windows.shape[2]]
    if list(graphs.shape) != expected:
        raise ValueError(
            f"The graph function must map windows [B, W, D] to distances [B, D, D], here {expected}, "
            f"but it returned {list(graphs.shape)}."
        )
    return graphs


def _any_diagrams(
    values: np.ndarray, window: int, stride: int, max_dim: int, graph: Graph
) -> Iterator[Diagrams]:
    for windows in window_chunks(values, window, stride):
        with torch.no_grad():
            diagrams = rips_diagrams(apply_graph(graph, windows), max_dim)
        yield diagrams.to(torch.float64)


def _windows_per_chunk(window: int, stride: int, channels: int) -> int:
    """Enough windows to share their products, and few enough that their graphs stay in the cache."""
    overlapping = -(-window // max(stride, 1))
    cached = min(4096, CHUNK_VALUES // 2 // (channels * max(channels, stride)))
    if cached >= overlapping:
        return cached - cached % overlapping
    return max(1, min(overlapping, 24 * CHUNK_VALUES // channels**2))


def _has_kernel(graph: Graph, window: int) -> bool:
    """A subclass has none, since it may compute something else."""
    if type(graph) is PrewhitenedGraph:
        return window >= 4 * graph.order
    return type(graph) in (CorrelationGraph, SpearmanGraph) and window >= 2


def sliding_graphs(rows: np.ndarray, window: int, stride: int, graph: Graph) -> np.ndarray:
    """`graph` of each window of float64 rows, `[B, D, D]`. A built-in one is computed by a kernel."""
    from tada_torch.topology import _sliding, _sliding_ranks, _whitened

    graphs, window, stride = None, int(window), int(stride)
    if _has_kernel(graph, window):
        if isinstance(graph, CorrelationGraph):
            graphs = _sliding.sliding_correlation_graphs(rows, window, stride, graph.absolute)
        elif isinstance(graph, PrewhitenedGraph):
            graphs = _whitened.prewhitened_graphs(rows, window, stride, graph.order)
        else:
            graphs = _sliding_ranks.spearman_graphs(rows, window, stride)
    if graphs is None:
        return torch.cat([apply_graph(graph, part) for part in window_chunks(rows, window, stride)]).numpy()
    return graphs


def _kernel_diagrams(rows: np.ndarray, window: int, stride: int, max_dim: int, graph: Graph) -> Diagrams:
    varies = (rows != rows[0]).any(0) & ~np.isnan(rows).all(0)
    if 2 <= varies.sum() < len(varies):
        rows = np.ascontiguousarray(rows[:, varies])
    graphs = sliding_graphs(rows, window, stride, graph)
    # In numpy, because a torch operation on this thread would start a second team of threads.
    edges = find_pairs(graphs, max_dim, "auto", MIN_PERSISTENCE)
    points = np.take_along_axis(graphs.reshape(len(graphs), -1), edges.reshape(len(edges), -1), axis=1)
    weights = (edges[..., 1] > 0).astype(np.float64)
    return Diagrams(torch.from_numpy(points.reshape(edges.shape)), torch.from_numpy(weights))
