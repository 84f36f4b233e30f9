"""Values for the nodes of graphs that have none: how much heat stays where it was put."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tada_torch.topology import _operators
from tada_torch.topology._batches import Graphs, checked_indices, split_graphs
from tada_torch.topology._cells import as_array

__all__ = ["heat_kernel_signature"]

# The eigenvectors of one graph take time that grows with the cube of this.
MOST_NODES = 5000
# Graphs of one size are solved together, up to this many entries.
_BLOCK_ENTRIES = 1 << 22


def heat_kernel_signature(edge_index: Any, batch: Any, times: Any) -> Tensor:
    """The diagonal of `exp(-t L)` for each time, `[N, len(times)]` (Sun, Ovsjanikov and Guibas, 2009).

    `L` is the normalised Laplacian `1 - D^-1/2 A D^-1/2`, and a lone node keeps all its heat. A short time
    describes a node's neighbours, and a long one its place in the whole graph.

    Args:
        edge_index: `[2, E]`, as for `graph_diagrams`. The result is on its device.
        batch: `[N]`, the number of each node's graph. A graph has at most 5,000 nodes.
        times: Such as `[0.1, 10]`. A tensor sets the result's dtype, and gets two orders of derivatives.

    >>> chain = torch.tensor([[0, 1], [1, 2]])
    >>> heat_kernel_signature(chain, torch.tensor([0, 0, 0]), [1.0]).flatten().round(decimals=2)
    tensor([0.4700, 0.5700, 0.4700])
    """
    _operators.refuse_tracing(_operators.stays_in_python("heat_kernel_signature"))
    if batch is None:
        raise ValueError(
            "batch also says how many nodes there are. For one graph, give torch.zeros(N).long()."
        )
    given = times if isinstance(times, Tensor) else torch.as_tensor(times, device="cpu")
    dtype = given.dtype if given.is_floating_point() else torch.get_default_dtype()
    if given.dim() != 1 or len(given) == 0:
        raise ValueError(f"Expected a list of times, such as [0.1, 10], got the shape {list(given.shape)}.")
    edge_index, batch = checked_indices(edge_index, batch, len(given))
    times = torch.as_tensor(times, dtype=torch.float64, device=edge_index.device)
    value, slope, curvature = torch.ops.tada_torch.heat_derivatives(edge_index, batch, times.detach())
    step = times - times.detach()  # It is 0, and carries the derivatives.
    return (value + slope * step + curvature * step.square() / 2).to(dtype)


def _derivatives(edge_index: Tensor, batch: Tensor, times: Tensor) -> Tensor:
    """`[3, N, T]`: the signature and its first two derivatives by time."""
    graphs, moments = split_graphs(edge_index, batch, None), as_array(times)
    if not ((moments >= 0) & (moments < np.inf)).all():
        raise ValueError(f"times must be finite and at least 0, got {moments.tolist()}.")
    sizes = np.diff(graphs.node_starts)
    if sizes.max(initial=0) > MOST_NODES:
        raise ValueError(
            f"Graph {sizes.argmax()} has {sizes.max():,} nodes, over the limit of {MOST_NODES:,}. "
            "Give graph_diagrams other values than heat, such as the degrees."
        )
    found = np.empty((3, len(batch), len(moments)))
    for size in np.unique(sizes[sizes > 0]):
        alike, step = np.flatnonzero(sizes == size), max(1, _BLOCK_ENTRIES // size**2)
        for chosen in np.split(alike, range(step, len(alike), step)):
            rates, modes = np.linalg.eigh(_laplacians(graphs, chosen, size))
            rates = rates.clip(min=0)[:, :, None]
            nodes = graphs.nodes[graphs.node_starts[chosen, None] + np.arange(size)]
            for order in range(3):
                found[order, nodes] = modes**2 @ ((-rates) ** order * np.exp(-rates * moments))
    return torch.from_numpy(found).to(edge_index.device)


def _laplacians(graphs: Graphs, chosen: np.ndarray, size: int) -> np.ndarray:
    adjacency = np.zeros((len(chosen), size, size))
    for matrix, graph in zip(adjacency, chosen, strict=True):
        u, v = graphs.edges[graphs.edge_starts[graph] : graphs.edge_starts[graph + 1]].T
        matrix[u, v] = matrix[v, u] = 1
    degrees = adjacency.sum(2, keepdims=True)
    scales = degrees.clip(min=1) ** -0.5
    return np.eye(size) * (degrees > 0) - scales * adjacency * scales.swapaxes(1, 2)


_operators.refuse_scripting(heat_kernel_signature)
_operators.define(
    "heat_derivatives",
    "Tensor edge_index, Tensor batch, Tensor times",
    _derivatives,
    lambda edge_index, batch, times: times.new_empty((3, batch.shape[0], times.shape[0])),
)
