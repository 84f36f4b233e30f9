"""The exact distance, against GUDHI's Hera and against trying every matching."""

from itertools import permutations

import numpy as np
import pytest
import torch
from gudhi.hera import wasserstein_distance

from tada_torch import Diagrams, diagram_distance


def by_trying_all(one, other):
    def cost(a, b):
        if a is None or b is None:
            return sum(abs(bar[1] - bar[0]) / 2 for bar in (a, b) if bar is not None)
        return np.abs(a - b).max()

    left, right = [*one, *[None] * len(other)], [*other, *[None] * len(one)]
    return min(sum(map(cost, left, order)) for order in permutations(right))


def by_hera(one, other):
    return wasserstein_distance(one, other, delta=1e-8)


@pytest.mark.parametrize(("oracle", "most"), [(by_trying_all, 3), (by_hera, 25)])
@pytest.mark.parametrize("top", [5, 10**6])
def test_the_exact_distance_equals_the_oracles_with_ties_and_empty_diagrams(oracle, most, top):
    random = np.random.default_rng(most)
    a, b = (
        [[np.sort(random.integers(top, size=(n, 2))) / top for n in pair] for pair in counts]
        for counts in random.integers(most + 1, size=(2, 15, 2))
    )
    expected = [sum(map(oracle, one, other)) for one, other in zip(a, b, strict=True)]
    a, b = Diagrams.from_lists(a), Diagrams.from_lists(b)
    a = Diagrams(a.points.masked_fill(a.weights[..., None] == 0, torch.nan), a.weights)
    np.testing.assert_allclose(diagram_distance(a, b, exact=True), expected, atol=1e-7)
    assert diagram_distance(b.select([3]), b, exact=True)[3] == 0


def test_the_exact_distance_refuses_what_it_cannot_do():
    one = Diagrams.from_lists([[[(0, 1)]]])
    with pytest.raises(ValueError, match="no directions"):
        diagram_distance(one, one, 50, exact=True)
    with pytest.raises(ValueError, match="holds NaN"):
        diagram_distance(one, Diagrams(one.points * torch.nan, one.weights), exact=True)
    with pytest.raises(ValueError, match="100,000 bars"):
        diagram_distance(one, Diagrams.from_lists([[[(0, 1)] * 100_000]]), exact=True)
