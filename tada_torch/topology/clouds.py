"""The shape of point clouds: Vietoris-Rips persistence of their Euclidean distances."""

import math
from functools import partial
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from tada_torch._checks import whole_number
from tada_torch._modes import is_transformed
from tada_torch.topology import _operators
from tada_torch.topology._cells import as_array, stacked
from tada_torch.topology.diagrams import MIN_PERSISTENCE, Diagrams
from tada_torch.topology.persistence import blank_edges, check_homology, check_limit, edges_of_graphs, ends_of
from tada_torch.topology.portable import MAX_VERTICES, portable_diagrams

__all__ = ["cloud_diagrams", "delay_embedding"]

_LARGEST = 1e120  # Squares of coordinates and of their small differences must stay within float64.


@overload
def cloud_diagrams(points: Any, max_dim: int = 1, *, return_cells: Literal[False] = False) -> Diagrams: ...
@overload
def cloud_diagrams(
    points: Any, max_dim: int = 1, *, return_cells: Literal[True]
) -> tuple[Diagrams, Tensor]: ...
def cloud_diagrams(points: Any, max_dim: int = 1, *, return_cells: bool = False) -> Any:
    """Clusters and holes of clouds `[B, N, d]`, as `Diagrams` with points `[B, max_dim + 1, P, 2]`.

    Join all points that are closer than a growing length. An H0 bar ends where two clusters meet, and an H1
    bar lasts while a loop is open. The bar that never dies is left out, and so are loops that last for under
    a millionth of their size, which are rounding noise. Gradients flow back to the points.

    Args:
        points: A point with NaN is padding. A list of clouds `[n, d]` is padded so. `N` is at most 5,000.
        max_dim: Above 1 needs GUDHI, and allows far fewer points.
        return_cells: Also give `[B, H, P, 2, 2]`: the two points of the edge of each birth and each death.
            They are -1 for padding, and for the births of H0.

    >>> square = torch.tensor([[0.0, 0], [3, 0], [3, 4], [0, 4]])
    >>> cloud_diagrams(square[None]).to_lists()[0][1]
    array([[4., 5.]])
    """
    _operators.refuse_tracing("Use torch.jit.script, or tada_torch.export_onnx for ONNX.")
    if isinstance(points, (list, tuple)) and len({np.shape(cloud)[1:] for cloud in points}) > 1:
        raise ValueError("The clouds differ in their number of coordinates. Give each as [points, d].")
    points = stacked(points, 2, partial(_check_size, max_dim))
    find = torch.ops.tada_torch.cloud_edges if is_transformed() else cloud_edges
    edges = find(points.detach(), max_dim)
    ends = ends_of(edges, points.shape[1])
    squares = _squared_lengths(points, ends)
    # The root has no slope at 0, where coincident points get the gradient 0.
    lengths = squares.masked_fill(squares == 0, 1.0).sqrt() * (squares != 0)
    diagrams = _without_noise(lengths, edges[..., 1] > 0, points)
    if return_cells:
        return diagrams, ends.masked_fill(diagrams.weights[..., None, None] == 0, -1)
    return diagrams


def delay_embedding(signals: Tensor, dimension: int, delay: int) -> Tensor:
    """Signals `[B, W]` as clouds `[B, N, dimension]`, in which a cycle is a loop (Takens, 1981).

    Point `i` is `(x[i], x[i + delay], ...)`, so `N` is `W - (dimension - 1) * delay`. A point that takes in a
    NaN is padding to `cloud_diagrams`, so signals of different lengths may be padded with NaN.

    >>> delay_embedding(torch.arange(5.0)[None], 2, 3)
    tensor([[[0., 3.],
             [1., 4.]]])
    """
    if not torch.jit.is_scripting():
        signals = stacked(signals, 1)
        dimension, delay = whole_number("dimension", dimension), whole_number("delay", delay)
    if signals.dim() != 2:
        raise ValueError(
            f"Expected signals of shape [B, W], got {list(signals.shape)}. Use x[None] for one signal, "
            "or windows[:, :, channel] for one channel of windows."
        )
    count = signals.shape[1] - (dimension - 1) * delay
    if count < 1 or dimension < 1 or delay < 1:
        raise ValueError(
            f"Signals of {signals.shape[1]} rows give no point for dimension={dimension} and delay={delay}. "
            "Both must be at least 1, and (dimension - 1) * delay less than the rows."
        )
    return torch.stack([signals[:, step * delay : step * delay + count] for step in range(dimension)], 2)


def cloud_edges(points: Tensor, max_dim: int) -> Tensor:
    """`critical_edges` of the clouds' distances, of which only a few matrices exist at a time."""
    from tada_torch.topology._distances import squared_distances

    check_homology(points.shape[1], max_dim)

    def graphs(first: int, stop: int) -> np.ndarray:
        clouds = as_array(points[first:stop].mT)
        sizes = np.fmax.reduce(np.abs(clouds), (1, 2))
        if (is_odd := (sizes > _LARGEST) | ((sizes > 0) & (sizes < 1 / _LARGEST))).any():
            raise ValueError(
                f"Cloud {first + is_odd.argmax()} has coordinates up to {sizes[is_odd][0]:g}, "
                "too far from 1 to be squared. Scale it, or give NaN to leave a point out."
            )
        return squared_distances(clouds)

    return edges_of_graphs(graphs, len(points), points.shape[1], max_dim, "auto", 0.0).to(points.device)


def _scripted_cloud_diagrams(points: Tensor, max_dim: int = 1, max_vertices: int = MAX_VERTICES) -> Diagrams:
    """What `torch.jit.script` compiles in place of `cloud_diagrams`. It reads constants only as defaults."""
    _check_shape(list(points.shape))
    if max_dim < 0 or max_dim > 1 or points.shape[1] > max_vertices:
        raise ValueError(
            f"A scripted model computes H0 and H1 of up to {max_vertices} points, not H{max_dim} of "
            f"{points.shape[1]}. Lower max_dim, give fewer points, or use the model unscripted."
        )
    if bool(points.isinf().any()):
        raise ValueError("A cloud has an infinite coordinate. Give NaN to leave a point out.")
    points = points if points.is_floating_point() else points.float()
    is_padding = points.isnan().any(2, keepdim=True)
    known = points.double().masked_fill(is_padding, 0.0)
    graphs = torch.cdist(known, known, compute_mode="donot_use_mm_for_euclid_dist")
    is_absent = (is_padding | is_padding.mT) & (torch.eye(points.shape[1], device=points.device) == 0)
    found = portable_diagrams(graphs.masked_fill(is_absent, math.inf), max_dim, 0.0)
    return _without_noise(found.points, found.weights > 0, points)


def _squared_lengths(points: Tensor, ends: Tensor) -> Tensor:
    """Of the edges with these `ends`, or 0 where they are -1. No NaN of the padding reaches a gradient."""
    if is_transformed():  # No shape may depend on the data, so an absent edge joins an added point to itself.
        places = (ends + 1).flatten(1).unsqueeze(2).expand(-1, -1, points.shape[2])
        found = torch.nn.functional.pad(points, (0, 0, 1, 0)).gather(1, places).double()
        return (found[:, 0::2] - found[:, 1::2]).square().sum(2).view(ends.shape[:-1])
    is_edge = ends[..., 0] >= 0
    rows = ends[is_edge] + points.shape[1] * is_edge.nonzero()[:, :1]
    u, v = (points.flatten(0, 1).index_select(0, end).double() for end in rows.unbind(1))
    return u.new_zeros(is_edge.shape).masked_scatter(is_edge, (u - v).square().sum(1))


def _check_size(max_dim: int, shape: list[int]) -> None:
    _check_shape(shape)
    check_limit(shape[1], max_dim, "points")


def _check_shape(shape: list[int]) -> None:
    if len(shape) != 3 or shape[1] == 0 or shape[2] == 0:
        raise ValueError(
            f"Expected clouds of shape [B, N, d] (batch, points, coordinates), got {shape}. "
            "Use points[None] for one cloud, or delay_embedding for signals."
        )


def _without_noise(bars: Tensor, is_bar: Tensor, like: Tensor, share: float = MIN_PERSISTENCE) -> Diagrams:
    """The rule is relative, so that it holds in any unit. Coincident points keep their bar (0, 0)."""
    births, deaths = bars.detach().unbind(3)
    is_bar = is_bar & (deaths - births >= share * deaths)
    return Diagrams(bars.masked_fill(~is_bar.unsqueeze(3), 0.0).to(like.dtype), is_bar.to(like.dtype))


cloud_diagrams.__prepare_scriptable__ = lambda: _scripted_cloud_diagrams  # type: ignore[attr-defined]
_operators.define("cloud_edges", "Tensor points, int max_dim", cloud_edges, blank_edges, by_item=True)
