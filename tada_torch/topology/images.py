"""The shape of images: cubical persistence of their sublevel sets."""

from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from tada_torch.topology import _operators
from tada_torch.topology._cells import Bars, as_array, diagrams_of, joined, padded_cells, stacked
from tada_torch.topology.diagrams import Diagrams
from tada_torch.topology.threads import threaded_map

__all__ = ["image_diagrams"]

# 8,192 by 8,192. The search holds some 40 bytes for each pixel of an image.
MOST_PIXELS = 1 << 26
# A task has about this many pixels, which pay for its thread and stay in the cache.
_TASK_PIXELS = 1 << 16


@overload
def image_diagrams(images: Any, *, return_cells: Literal[False] = False) -> Diagrams: ...
@overload
def image_diagrams(images: Any, *, return_cells: Literal[True]) -> tuple[Diagrams, Tensor]: ...
def image_diagrams(images: Any, *, return_cells: bool = False) -> Any:
    """Dark blobs and dark rings of images `[B, H, W]`, as `Diagrams` with points `[B, 2, P, 2]`.

    Raise a water level through an image. An H0 bar lasts from a pool's lowest pixel until it joins a deeper
    pool, also across a corner. An H1 bar lasts from when water encloses an island until it covers that. For
    bright shapes, negate the image. This is GUDHI's cubical persistence with pixels as top cells.

    The bar that never dies is the first of H0, and is given as (minimum, maximum). Other bars of length 0 are
    left out. Every coordinate is a pixel's value, so gradients flow back.

    Args:
        images: Whole rows and columns of NaN at an image's sides are padding. A list of images is padded so.
        return_cells: Also give `[B, 2, P, 2, 2]`: the row and column of each birth and each death, or -1.

    >>> ring = torch.tensor([[1.0, 2, 1], [1, 9, 1], [1, 1, 1]])
    >>> image_diagrams(ring[None]).to_lists()[0]
    [array([[1., 9.]]), array([[2., 9.]])]
    """
    _operators.refuse_tracing(_operators.stays_in_python("image_diagrams"))
    images = stacked(images, 2, _check_shape)
    height, width = images.shape[1:]
    diagrams, cells = diagrams_of(images, _bars, torch.ops.tada_torch.image_cells, (), return_cells)
    if cells is not None:
        pixels = torch.stack([cells // width % height, cells % width], 4)
        return diagrams, pixels.masked_fill(cells.unsqueeze(4) < 0, -1)
    return diagrams


def _check_shape(shape: list[int]) -> None:
    if len(shape) != 3 or shape[1] == 0 or shape[2] == 0:
        raise ValueError(
            f"Expected images of shape [B, H, W], got {shape}. Use image[None] for one image, "
            "or images.flatten(0, 1) to take each channel of [B, C, H, W] as an image."
        )
    height, width = shape[1:]
    if height * width > MOST_PIXELS:
        raise ValueError(
            f"Images of {height:,} by {width:,} are over the limit of {MOST_PIXELS:,} pixels. "
            "Scale them down, or cut them into tiles."
        )


def _bars(images: Tensor) -> Bars:
    from tada_torch.topology._cubical import bars_of

    size = images.shape[1] * images.shape[2]
    step = max(1, _TASK_PIXELS // size)

    def work(first: int) -> Bars:
        part = as_array(images[first : first + step])
        return Bars(*bars_of(part, _boxes(part, first), first * size))

    return joined(threaded_map(work, range(0, len(images), step)), 2)


def _boxes(images: np.ndarray, first: int) -> np.ndarray:
    """`[B, 4]`: each image's top, bottom, left and right, within its padding."""
    boxes = np.tile([0, images.shape[1], 0, images.shape[2]], (len(images), 1))
    for index in np.flatnonzero(~np.isfinite(images).all((1, 2))):
        is_pixel = ~np.isnan(images[index])
        if is_pixel.any():
            rows, columns = np.flatnonzero(is_pixel.any(1)), np.flatnonzero(is_pixel.any(0))
            boxes[index] = rows[0], rows[-1] + 1, columns[0], columns[-1] + 1
        top, bottom, left, right = boxes[index]
        if len(flaws := np.argwhere(~np.isfinite(images[index, top:bottom, left:right]))):
            row, column = flaws[0] + (top, left)
            raise ValueError(
                f"Image {first + index} has {images[index, row, column]} at [{row}, {column}]. Give finite "
                "values. NaN serves only as padding: whole rows or columns at the sides of an image."
            )
    return boxes


_operators.refuse_scripting(image_diagrams)
_operators.define(
    "image_cells",
    "Tensor images",
    lambda images: padded_cells(_bars(images), images.device),
    lambda images: images.new_empty((images.shape[0], 2, _operators.unknown_size(), 2), dtype=torch.int64),
)
