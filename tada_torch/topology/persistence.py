"""Vietoris-Rips persistence diagrams of weighted graphs."""

import math
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import number_between, one_of, whole_number
from tada_torch._modes import is_transformed
from tada_torch.topology import _operators
from tada_torch.topology.diagrams import MIN_PERSISTENCE, Diagrams
from tada_torch.topology.portable import scripted_rips_diagrams
from tada_torch.topology.threads import threaded_map

__all__ = ["rips_diagrams"]

# The most vertices for each homology dimension; the last figure holds for all higher ones. GUDHI cannot be
# interrupted, so from H2 on these keep a graph of independent channels, a hard case, to seconds.
_MAX_VERTICES = (5000, 5000, 128, 72, 48, 32, 24)
_AXES = {"channels": "[rows, channels]", "points": "[clouds, points, coordinates]"}


@overload
def rips_diagrams(
    graphs: Tensor,
    max_dim: int = 1,
    *,
    engine: str = ...,
    min_persistence: float = ...,
    return_cells: Literal[True],
) -> tuple[Diagrams, Tensor]: ...
@overload
def rips_diagrams(
    graphs: Tensor, max_dim: int = 1, *, engine: str = ..., min_persistence: float = ...
) -> Diagrams: ...
def rips_diagrams(
    graphs: Tensor,
    max_dim: int = 1,
    *,
    engine: str = "auto",
    min_persistence: float = MIN_PERSISTENCE,
    return_cells: bool = False,
) -> Any:
    """Diagrams over Z/2, in dimensions 0 to `max_dim`, of a batch of graphs `[B, D, D]`.

    A graph is a symmetric matrix of non-negative edge lengths, infinite where there is no edge. It need
    not be a metric. Vertices appear at 0, whatever the diagonal holds. Infinite bars are left out, as are
    bars above H0 that are no longer than `min_persistence`.

    Every coordinate is an entry of `graphs`, so gradients flow back, and results have its device and
    dtype. `engine` is "sweep" (H0 and H1 only), "gudhi", or "auto" for the sweep wherever it applies.
    With `return_cells` it also gives the vertices of each birth's and death's edge, as `cloud_diagrams` does.

    Under `torch.compile`, `torch.export` and `torch.func`, persistence is the operator
    `tada_torch::critical_edges`. `torch.jit.script` replaces it by torch operations. `torch.jit.trace` is
    refused.

    >>> square = torch.tensor([[0.0, 1, 2, 1], [1, 0, 1, 2], [2, 1, 0, 1], [1, 2, 1, 0]])
    >>> rips_diagrams(square[None]).to_lists()[0][1]
    array([[1., 2.]])
    """
    _operators.refuse_tracing("Use torch.jit.script, or tada_torch.export_onnx for ONNX.")
    if not isinstance(graphs, Tensor):
        graphs = torch.as_tensor(graphs)
    if graphs.dim() != 3 or graphs.shape[1] != graphs.shape[2] or graphs.shape[1] == 0:
        raise ValueError(
            f"Expected graphs of shape [B, D, D], got {list(graphs.shape)}. "
            "Use graphs[None] for one graph, or correlation_graphs for windows."
        )
    if not graphs.is_floating_point():
        graphs = graphs.to(torch.get_default_dtype())
    find = torch.ops.tada_torch.critical_edges if is_transformed() else critical_edges
    edges = find(graphs.detach(), max_dim, engine, min_persistence)
    lengths = graphs.flatten(1).gather(1, edges.flatten(1)).view_as(edges)
    diagrams = Diagrams(lengths.masked_fill(edges == 0, 0).clamp(min=0), (edges[..., 1] > 0).to(graphs.dtype))
    return (diagrams, ends_of(edges, graphs.shape[1])) if return_cells else diagrams


rips_diagrams.__prepare_scriptable__ = lambda: scripted_rips_diagrams  # type: ignore[attr-defined]


def critical_edges(graphs: Tensor, max_dim: int, engine: str, min_persistence: float) -> Tensor:
    """For each point of `rips_diagrams`, its edges of birth and death as `u * D + v`, or 0 for none."""
    from tada_torch.topology._validation import check_graphs

    count, size = graphs.shape[:2]
    check_homology(size, max_dim, engine)
    number_between("min_persistence", min_persistence, 0, math.inf)
    tolerance = max(1e-5, 4 * torch.finfo(graphs.dtype).eps)
    source = graphs.detach().cpu()
    source = source.float() if source.dtype == torch.bfloat16 else source
    matrices = source.numpy()

    def checked(first: int, stop: int) -> np.ndarray:
        part = np.ascontiguousarray(matrices[first:stop], dtype=np.float64)
        if part.diagonal(0, 1, 2).any():
            part = np.where(np.eye(size, dtype=bool), 0.0, part)
        check_graphs(part, tolerance, first)
        return part

    return edges_of_graphs(checked, count, size, max_dim, engine, min_persistence).to(graphs.device)


def edges_of_graphs(
    graphs: Callable[[int, int], np.ndarray], count: int, size: int, max_dim: int, engine: str, least: float
) -> Tensor:
    """`critical_edges` of the `count` valid graphs that `graphs(first, stop)` gives, a few at a time."""
    # Tasks long enough to pay for a thread and for the kernel's tables, and enough of them to share out.
    fair_share = count // (6 * torch.get_num_threads())
    step = max(1, (1 << 17) // size**2, min(fair_share, (1 << 22) // size**2))

    def work(first: int) -> np.ndarray:
        return find_pairs(graphs(first, first + step), max_dim, engine, least)

    parts = list(threaded_map(work, range(0, count, step)))
    edges = np.zeros((count, max_dim + 1, max((part.shape[2] for part in parts), default=1), 2), np.int64)
    for index, part in enumerate(parts):
        edges[index * step : (index + 1) * step, :, : part.shape[2]] = part
    return torch.from_numpy(edges)


def ends_of(edges: Tensor, size: int) -> Tensor:
    """From `critical_edges` to their two vertices on a further axis, which are -1 for no edge."""
    return torch.stack([edges // size, edges % size], 4).masked_fill(edges.unsqueeze(4) == 0, -1)


def blank_edges(graphs: Tensor, max_dim: int, *options: Any) -> Tensor:
    return graphs.new_empty((graphs.shape[0], max_dim + 1, _operators.unknown_size(), 2), dtype=torch.int64)


_operators.define(
    "critical_edges",
    "Tensor graphs, int max_dim, str engine, float min_persistence",
    critical_edges,
    blank_edges,
    by_item=True,
)


def find_pairs(graphs: np.ndarray, max_dim: int, engine: str, min_persistence: float) -> np.ndarray:
    """`critical_edges` on one thread, for valid, contiguous float64 graphs."""
    # The engines load on first use: numba and GUDHI would triple the cost of importing a layer.
    if engine == "gudhi" or max_dim > 1:
        from tada_torch.topology._gudhi import gudhi_pairs

        return gudhi_pairs(graphs, max_dim, min_persistence)
    from tada_torch.topology._sweep import sweep_pairs

    return sweep_pairs(graphs, int(max_dim), float(min_persistence))


def check_homology(vertices: int, max_dim: int, engine: str = "auto") -> None:
    """Refuse work that cannot finish, before it takes the memory."""
    whole_number("max_dim", max_dim, 0)
    if one_of("engine", engine, ("auto", "sweep", "gudhi")) == "sweep" and max_dim > 1:
        raise ValueError("The sweep computes H0 and H1 only. Use engine='auto' for max_dim above 1.")
    check_limit(vertices, max_dim, "channels")
    if (engine == "gudhi" or max_dim > 1) and find_spec("gudhi") is None:
        raise ImportError(
            "max_dim above 1 and engine='gudhi' need GUDHI, which is not installed. Leave both at their "
            "defaults, or install it: pip install gudhi, or from conda-forge on Linux on ARM."
        )


def check_limit(vertices: int, max_dim: int, unit: str) -> None:
    limit = _MAX_VERTICES[min(whole_number("max_dim", max_dim, 0), len(_MAX_VERTICES) - 1)]
    if vertices > limit:
        remedy = "Lower max_dim to 1" if max_dim > 1 else f"Check that the data is {_AXES[unit]}"
        raise ValueError(
            f"{vertices} {unit} are more than the limit of {limit} for homology up to H{max_dim}. "
            f"{remedy}, or select fewer {unit}."
        )
