"""H0 and H1 of an image's sublevel sets, by union-find over its saddles alone.

Pixels are ordered by value, and then by place. Each is linked to a lower neighbour, which leads down to its
pool. Only a saddle, whose lower neighbours fall into several groups, can join pools, so only saddles are
sorted. Islands are the pools of the negated image, with the outside as the deepest (Alexander duality). They
have the same saddles, but do not join across corners.
"""

import numpy as np

from tada_torch._jit import kernel
from tada_torch.topology._union_find import root_of

# The eight neighbours in turn round a pixel, as (down, right). Those at even places share a side with it.
_RING = np.array([(0, -1), (-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1)])
_ITSELF = len(_RING)


def _groups(members: set[int], across_corners: bool) -> list[int]:
    """One neighbour for each connected group of these that touches the middle, filled up with `_ITSELF`."""
    if across_corners:  # Two sides touch, whatever lies in the corner between them.
        joining = members | {k for k in (1, 3, 5, 7) if {k - 1, (k + 1) % 8} <= members}
    else:
        joining = members
    touching = [k for k in sorted(members) if across_corners or k % 2 == 0]
    start = next((k for k in range(8) if k not in joining), 0)
    firsts = {sum(k % 8 not in joining for k in range(start, start + (n - start) % 8)): n for n in touching}
    return [*firsts.values(), *[_ITSELF] * (5 - len(firsts))]


# For each set of lower neighbours, as bits: their groups, and those of the higher ones.
_GROUPS = np.array(
    [
        [_groups({k for k in range(8) if (bits >> k & 1) == is_lower}, is_lower) for bits in range(256)]
        for is_lower in (True, False)
    ],
    np.uint8,
)


def bars_of(images: np.ndarray, boxes: np.ndarray, origin: int) -> tuple[np.ndarray, np.ndarray]:
    """Bars `[n, 2]` as indices of pixels, counted from `origin`, and how many `[B, 2]` each diagram has."""
    cells, counts = np.empty((images.size + len(images), 2), np.int64), np.empty((len(images), 2), np.int64)
    total = _fill(images, boxes, origin, _RING, _GROUPS, cells, counts)
    return cells[:total].copy(), counts


@kernel()
def _fill(
    images: np.ndarray,
    boxes: np.ndarray,
    origin: int,
    ring: np.ndarray,
    groups: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
) -> int:
    height, width = images.shape[1:]
    # Each image lies in a frame of infinite values, whose corner stands for the whole outside.
    framed = np.empty((height + 2, width + 2))
    # For each pixel, `lower` has a bit for each lower neighbour, and `parents` its link for H0 and for H1.
    values, lower = framed.ravel(), np.empty(framed.size, np.uint8)
    parents, saddles = np.empty((2, framed.size), np.uint32), np.empty(framed.size, np.uint32)
    steps = np.append(ring[:, 0] * (width + 2) + ring[:, 1], 0)
    total = 0
    for index in range(len(images)):
        top, bottom, left, right = boxes[index]
        values.fill(np.inf)
        parents[1].fill(0)
        for row in range(top, bottom):
            source, target = images[index, row, left:right], framed[row + 1, left + 1 :]
            for column in range(len(source)):
                target[column] = source[column]
        count, highest, peak = 0, -np.inf, np.int64(0)
        for row in range(top + 1, bottom + 1):
            start = row * (width + 2) + left + 1
            _mark_lower(
                framed[row - 1, left:],
                framed[row, left:],
                framed[row + 1, left:],
                lower[start : start + right - left],
            )
            for pixel in range(np.uint64(start), np.uint64(start + right - left)):
                bits = lower[pixel]
                parents[0, pixel] = np.int64(pixel) + steps[groups[0, bits, 0]]
                parents[1, pixel] = np.int64(pixel) + steps[groups[1, bits, 0]]
                saddles[np.uint64(count)] = pixel
                count += groups[0, bits, 1] != _ITSELF
                if values[pixel] > highest:
                    highest, peak = values[pixel], np.int64(pixel)
        order = saddles[:count][np.argsort(values[saddles[:count]])]

        first = total
        pools = _join(order, values, 1.0, lower, steps, groups[0], parents[0], cells[first + 1 :]) + 1
        cells[first, 0], cells[first, 1] = root_of(parents[0], np.uint32(peak)), peak
        order = order[::-1].copy()
        islands = _join(order, values, -1.0, lower, steps, groups[1], parents[1], cells[first + pools :])
        counts[index, 0], counts[index, 1], total = pools, islands, first + pools + islands
        for bar in range(first, total):  # From the frame's places to the batch's.
            for end in range(2):
                above = np.int64(np.uint32(cells[bar, end]) // np.uint32(width + 2))
                cells[bar, end] += origin + index * height * width - 2 * above - width - 1
    return total


@kernel()
def _mark_lower(above: np.ndarray, level: np.ndarray, below: np.ndarray, lower: np.ndarray) -> None:
    """The bits of `_RING` for one row. Of two equal pixels, the earlier is the lower."""
    for at in range(len(lower)):
        value = level[at + 1]
        earlier = (level[at] <= value) | (above[at] <= value) << 1
        earlier |= (above[at + 1] <= value) << 2 | (above[at + 2] <= value) << 3
        later = (level[at + 2] < value) | (below[at + 2] < value) << 1
        later |= (below[at + 1] < value) << 2 | (below[at] < value) << 3
        lower[at] = earlier | later << 4


@kernel()
def _join(
    saddles: np.ndarray,
    values: np.ndarray,
    sign: float,
    lower: np.ndarray,
    steps: np.ndarray,
    groups: np.ndarray,
    parents: np.ndarray,
    bars: np.ndarray,
) -> int:
    """Join the pools of `sign * values` at each saddle in turn. The shallower of two ends there."""
    count, saddle_end = 0, int(sign > 0)
    for saddle in saddles:
        bits, group = lower[saddle], 1
        deepest = root_of(parents, np.uint32(saddle + steps[groups[bits, 0]]))
        while groups[bits, group] != _ITSELF:
            other = root_of(parents, np.uint32(saddle + steps[groups[bits, group]]))
            group += 1
            if other != deepest:
                if sign * values[other] < sign * values[deepest]:
                    other, deepest = deepest, other
                parents[other] = deepest
                bars[count, saddle_end], bars[count, 1 - saddle_end] = saddle, other
                count += values[other] != values[saddle]
    return count
