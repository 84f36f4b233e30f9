"""From the cells at which bars begin and end to padded diagrams of their values."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tada_torch._modes import is_transformed
from tada_torch.topology.diagrams import Diagrams

# Bars and padding in one result. In float64 these take 6 GB.
MOST_PLACES = 1 << 28


class Bars(NamedTuple):
    """Without padding, of which a batch of unequal items would mostly consist."""

    cells: np.ndarray  # [n, 2] indices into the flattened values, one diagram after another
    counts: np.ndarray  # [B, H]


def joined(parts: Iterable[Bars], n_dims: int) -> Bars:
    nothing = Bars(np.empty((0, 2), np.int64), np.empty((0, n_dims), np.int64))
    return Bars(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def as_tensor(values: Any) -> Tensor:
    """A tensor stays on its device, whatever the default is. Masked values become NaN."""
    if isinstance(values, Tensor):
        return values
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return torch.from_numpy(np.require(values, requirements=["C", "W"]))


def floating(values: Tensor) -> Tensor:
    if values.is_complex():
        raise ValueError("Complex values have no order. Give their size, or their real and imaginary parts.")
    if values.is_floating_point():
        return values
    cast = values.to(torch.get_default_dtype())
    if not is_transformed() and not torch.equal(cast.to(values.dtype), values):
        raise ValueError(
            f"These whole numbers are too large for {cast.dtype}, and rounding would change the bars. "
            "Give them as float64, or subtract their least."
        )
    return cast


def stacked(items: Any, n_axes: int, check: Callable[[list[int]], None] = lambda shape: None) -> Tensor:
    """A batch, or a list of items with this many axes, which NaN pads at the end of each axis.

    `check` gets the shape of the batch before anything of that size is made.
    """
    if not isinstance(items, (list, tuple)):  # The compiler of torch 2.6 cannot take a union.
        batch = as_tensor(items)
        check(list(batch.shape))
        return floating(batch)
    tensors = [as_tensor(item) for item in items]
    if not tensors or any(item.dim() != n_axes for item in tensors):
        shapes = [list(item.shape) for item in tensors[:3]]
        raise ValueError(f"Expected a list of items with {n_axes} axes each, got the shapes {shapes}.")
    sizes = [max([item.shape[axis] for item in tensors]) for axis in range(n_axes)]
    check([len(tensors), *sizes])
    padded = []
    for item in tensors:
        ends = [count for axis in reversed(range(n_axes)) for count in (0, sizes[axis] - item.shape[axis])]
        padded.append(torch.nn.functional.pad(floating(item), ends, value=torch.nan))
    return torch.stack(padded)


def as_array(values: Tensor) -> np.ndarray:
    """Kernels take float64 alone, so that each is compiled once."""
    return values.detach().cpu().double().contiguous().numpy()


def padded_cells(bars: Bars, device: torch.device) -> Tensor:
    """`[B, H, P, 2]`, with -1 for padding."""
    shape, places = _layout(bars.counts)
    cells = np.full((*shape, 2), -1)
    cells.reshape(-1, 2)[places] = bars.cells
    return torch.from_numpy(cells).to(device)


def diagrams_of(
    values: Tensor, search: Callable[..., Bars], operator: Any, arguments: Sequence[Any], with_cells: bool
) -> tuple[Diagrams, Tensor | None]:
    """The diagrams that `search(values, *arguments)` finds, and if asked for, their padded cells."""
    if is_transformed():
        cells = operator(values.detach(), *arguments)
        # Padding takes the 0 that is put first.
        points = torch.cat([values.new_zeros(1), values.flatten()]).gather(0, cells.flatten() + 1)
        return Diagrams(
            points.view_as(cells), (cells[..., 0] >= 0).to(values.dtype)
        ), cells if with_cells else None
    bars = search(values, *arguments)
    shape, places = _layout(bars.counts)
    at, flat = (torch.from_numpy(part).to(values.device) for part in (places, bars.cells.ravel()))
    found = values.flatten().index_select(0, flat).view(-1, 2)
    points = _zeros((shape.numel(), 2), values).index_copy_(0, at, found).view(*shape, 2)
    weights = _zeros((shape.numel(),), values).index_fill_(0, at, 1).view(shape)
    return Diagrams(points, weights), padded_cells(bars, values.device) if with_cells else None


def _layout(counts: np.ndarray) -> tuple[torch.Size, np.ndarray]:
    """The padded shape `[B, H, P]`, and each bar's index in it."""
    shape, counts = torch.Size([*counts.shape, counts.max(initial=1)]), counts.ravel()
    if shape.numel() > MOST_PLACES:
        raise ValueError(
            f"Padded to the {shape[2]:,} bars of the largest, these diagrams would have {shape.numel():,} "
            f"places, and the limit is {MOST_PLACES:,}. Give smaller batches, with the largest items apart."
        )
    shifts = np.arange(len(counts)) * shape[2] - (counts.cumsum() - counts)
    return shape, np.arange(counts.sum()) + shifts.repeat(counts)


def _zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    if like.is_cpu and like.dtype != torch.bfloat16:  # NumPy asks for large pages, which are far sooner had.
        return torch.from_numpy(np.zeros(shape, f"f{like.itemsize}"))
    return like.new_zeros(shape)
