"""The shape of graphs with values on their nodes: extended persistence."""

from itertools import pairwise
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from tada_torch.topology import _operators
from tada_torch.topology._batches import checked_indices, split_graphs
from tada_torch.topology._cells import Bars, as_array, as_tensor, diagrams_of, floating, joined, padded_cells
from tada_torch.topology.diagrams import Diagrams
from tada_torch.topology.threads import threaded_map

__all__ = ["graph_diagrams"]

# A task has about this many nodes and edges, which pay for its thread and stay in the cache.
_TASK_CELLS = 1 << 15


@overload
def graph_diagrams(
    values: Any,
    edge_index: Any,
    batch: Any = None,
    *,
    n_graphs: int | None = None,
    return_cells: Literal[False] = False,
) -> Diagrams: ...
@overload
def graph_diagrams(
    values: Any,
    edge_index: Any,
    batch: Any = None,
    *,
    n_graphs: int | None = None,
    return_cells: Literal[True],
) -> tuple[Diagrams, Tensor]: ...
def graph_diagrams(
    values: Any,
    edge_index: Any,
    batch: Any = None,
    *,
    n_graphs: int | None = None,
    return_cells: bool = False,
) -> Any:
    """Branches, components and loops of `G` graphs, as `Diagrams` with points `[G, 4 K, P, 2]`.

    Take the values as heights. Each of their `K` columns gives four diagrams, in the order of GUDHI's
    extended persistence: branches that hang down (ordinary), branches that point up (relative), the span of
    each component (extended+), and the span of each loop (extended-). A bar is (lower value, higher value),
    and bars of length 0 are left out. Every coordinate is an entry of `values`, so gradients flow back.

    Args:
        values: `[N]` or `[N, K]`, for the nodes of all the graphs.
        edge_index: `[2, E]`, as in PyTorch Geometric. Direction, repeats and self-loops do not count.
        batch: `[N]`, the number of each node's graph. None stands for a single graph.
        n_graphs: `G`, if the last graphs may have no nodes.
        return_cells: Also give `[G, 4 K, P, 2]`: the node of each coordinate, or -1 for padding.

    >>> ring = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])
    >>> [bars.tolist() for bars in graph_diagrams(torch.tensor([0.0, 3, 1, 2]), ring).to_lists()[0]]
    [[[1.0, 2.0]], [[1.0, 2.0]], [[0.0, 3.0]], [[0.0, 3.0]]]
    """
    _operators.refuse_tracing(_operators.stays_in_python("graph_diagrams"))
    if values is None:
        raise ValueError("The nodes have no values. Give their degrees, or their heat_kernel_signature.")
    values = as_tensor(values)
    values = values.unsqueeze(1) if values.dim() == 1 else values
    if values.dim() != 2 or values.shape[1] == 0:
        raise ValueError(
            f"Expected values of shape [N] or [N, K], got {list(values.shape)}. Put the nodes of all the "
            "graphs on the first axis, and number their graphs in batch."
        )
    batch = (
        torch.zeros(1, dtype=torch.int64, device=values.device).expand(len(values))
        if batch is None
        else batch
    )
    edge_index, batch = checked_indices(edge_index, batch, values.shape[1])
    if len(batch) != len(values):
        raise ValueError(
            f"There are values for {len(values)} nodes, but batch has {len(batch)}. "
            "Give both one row for each node."
        )
    operator, arguments = torch.ops.tada_torch.graph_cells, (edge_index, batch, n_graphs)
    diagrams, cells = diagrams_of(floating(values), _bars, operator, arguments, return_cells)
    return diagrams if cells is None else (diagrams, cells // values.shape[1])


def _bars(values: Tensor, edge_index: Tensor, batch: Tensor, n_graphs: int | None) -> Bars:
    from tada_torch.topology._extended import bars_of

    graphs, heights = split_graphs(edge_index, batch, n_graphs, 4 * values.shape[1]), as_array(values)
    if not np.isfinite(heights).all():
        node, column = np.argwhere(~np.isfinite(heights))[0]
        raise ValueError(
            f"Node {node} has the value {heights[node, column]}. Give finite values, or remove the node. "
            "Graphs of different sizes need no padding."
        )
    tasks = (graphs.node_starts + graphs.edge_starts)[:-1] * heights.shape[1] // _TASK_CELLS
    cuts = [*np.flatnonzero(np.diff(tasks, prepend=-1)), len(tasks)]
    parts = threaded_map(lambda span: Bars(*bars_of(heights, graphs, *span)), pairwise(cuts))
    return joined(parts, 4 * heights.shape[1])


def _blank_cells(values: Tensor, edge_index: Tensor, batch: Tensor, n_graphs: int | None) -> Tensor:
    count = _operators.unknown_size() if n_graphs is None else n_graphs
    return values.new_empty((count, 4 * values.shape[1], _operators.unknown_size(), 2), dtype=torch.int64)


_operators.refuse_scripting(graph_diagrams)
_operators.define(
    "graph_cells",
    "Tensor values, Tensor edge_index, Tensor batch, SymInt? n_graphs",
    lambda values, *graphs: padded_cells(_bars(values, *graphs), values.device),
    _blank_cells,
)
