"""The exact 1-Wasserstein distance between diagrams, by SciPy's assignment solver."""

import numpy as np
import torch
from torch import Tensor

from tada_torch.topology import _operators
from tada_torch.topology._cells import as_array
from tada_torch.topology.threads import threaded_map

# The solver's time grows with the cube of this, and it cannot be interrupted.
MOST_BARS = 5000


@torch.jit.unused
def wasserstein(first: Tensor, second: Tensor) -> Tensor:
    """From bars `[B, H, P, 2]` and `[B, H, Q, 2]`, padded on the diagonal, to `[B]`."""
    _operators.refuse_tracing(_operators.stays_in_python("diagram_distance(exact=True)"))
    partners = torch.ops.tada_torch.bar_partners(first.detach(), second.detach())[..., 0]
    # Place 0 stands for the diagonal.
    places, others = partners + 1, torch.nn.functional.pad(second, (0, 0, 1, 0))
    moves = (first - others.gather(2, places.unsqueeze(3).expand_as(first))).abs().amax(3)
    is_left = torch.ones_like(others[..., 0], dtype=torch.bool).scatter(2, places, False)
    costs = torch.where(partners >= 0, moves, _to_diagonal(first))
    return costs.sum((1, 2)) + (_to_diagonal(others) * is_left).sum((1, 2))


def _to_diagonal(bars: Tensor) -> Tensor:
    return (bars[..., 1] - bars[..., 0]).abs() / 2


def _partners(first: Tensor, second: Tensor) -> Tensor:
    """`[B, H, P, 1]`: for each bar of the first, the place of its partner in the second, or -1 for none."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    bars = [as_array(part.flatten(0, 1)) for part in (first, second)]
    if any(np.isnan(part).any() for part in bars):
        raise ValueError("A diagram holds NaN. Give such points the weight 0.")
    own, other = (np.abs(part[..., 1] - part[..., 0]) / 2 for part in bars)
    most = max(np.count_nonzero(part, axis=1).max(initial=0) for part in (own, other))
    if most > MOST_BARS:
        raise ValueError(
            f"A diagram has {most:,} bars, and the limit for exact=True is {MOST_BARS:,}. "
            "Give the shortest bars the weight 0, or use the sliced distance."
        )
    partners = np.full(own.shape, -1)

    def match(index: int) -> None:
        rows, columns = np.flatnonzero(own[index]), np.flatnonzero(other[index])
        # What each pair saves against sending both to the diagonal, which so needs no rows of its own.
        savings = own[index, rows, None] + other[index, columns]
        savings -= cdist(bars[0][index, rows], bars[1][index, columns], "chebyshev")
        u, v = linear_sum_assignment(savings.clip(min=0), maximize=True)
        partners[index, rows[u]] = np.where(savings[u, v] > 0, columns[v], -1)

    list(threaded_map(match, range(len(partners))))
    return torch.from_numpy(partners).view(*first.shape[:3], 1).to(first.device)


_operators.define(
    "bar_partners",
    "Tensor first, Tensor second",
    _partners,
    lambda first, second: first.new_empty((*first.shape[:3], 1), dtype=torch.int64),
)
