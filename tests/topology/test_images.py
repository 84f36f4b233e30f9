"""Images, against GUDHI and against the textbook reduction."""

from itertools import product

import gudhi
import numpy as np
import pytest
import torch

from tada_torch import image_diagrams
from tests.oracles import reduced_pairs


def by_gudhi(image):
    bars = [[], []]
    for dim, (birth, death) in gudhi.CubicalComplex(top_dimensional_cells=image).persistence():
        bars[dim].append([birth, min(death, image.max())])
    return list(map(sorted, bars))


def by_reduction(image):
    """Cell (r, c) has a dimension for each odd coordinate, and the value of its lowest pixel."""
    cells = sorted(
        (image[max(r - 1, 0) // 2 : r // 2 + 1, max(c - 1, 0) // 2 : c // 2 + 1].min(), r % 2 + c % 2, r, c)
        for r, c in np.ndindex(2 * image.shape[0] + 1, 2 * image.shape[1] + 1)
    )
    at = {cell[2:]: position for position, cell in enumerate(cells)}
    faces = [
        {at[face] for s in (-1, 1) for face in [(r + s, c)] * (r % 2) + [(r, c + s)] * (c % 2)}
        for *_, r, c in cells
    ]
    bars = [[[image.min(), image.max()]], []]
    for birth, death in reduced_pairs(faces):
        if cells[birth][0] < cells[death][0]:
            bars[cells[birth][1]].append([cells[birth][0], cells[death][0]])
    return list(map(sorted, bars))


def ours(images):
    return [[sorted(bars.tolist()) for bars in item] for item in image_diagrams(images).to_lists()]


@pytest.mark.parametrize("oracle", [by_gudhi, by_reduction])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 1), (2, 5), (6, 7), (19, 12)])
def test_images_equal_the_oracles_with_ties(oracle, shape):
    random = np.random.default_rng(shape)
    images = np.concatenate([random.integers(0, top, (6, *shape)) for top in (1, 2, 3, 8, 10**6)]) - 1.0
    assert ours(images) == list(map(oracle, images))


def test_every_neighbourhood_of_a_pixel():
    rings = np.array(list(product([0.0, 2.0], repeat=8))) + np.arange(8) / 10
    images = np.insert(rings, 4, 1.0, axis=1).reshape(-1, 3, 3)
    for frame in (-1.0, 9.0):
        framed = np.pad(images, [(0, 0), (1, 1), (1, 1)], constant_values=frame)
        assert ours(framed) == list(map(by_gudhi, framed))


def test_images_of_different_sizes_have_the_bars_that_they_have_alone():
    random = np.random.default_rng(0)
    images = [random.integers(0, 9, random.integers(1, 60, 2)).astype(float) for _ in range(60)]
    expected = list(map(by_gudhi, images))
    assert ours(images) == expected
    assert ours([np.pad(image, [(2, 0), (1, 3)], constant_values=np.nan) for image in images]) == expected


def test_cells_are_each_bars_pixels():
    images = torch.rand(40, 50, 45, generator=torch.Generator().manual_seed(0))
    images[1, :7] = torch.nan
    found, cells = image_diagrams(images, return_cells=True)
    values, is_bar = (
        images[torch.arange(40).view(-1, 1, 1, 1), cells[..., 0], cells[..., 1]],
        found.weights > 0,
    )
    assert torch.equal(values[is_bar], found.points[is_bar])
    assert (cells[~is_bar] == -1).all()


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (torch.zeros(5, 5), r"\[B, H, W\].*image\[None\]"),
        (torch.zeros(2, 1, 5, 5), r"flatten\(0, 1\)"),
        (torch.zeros(2, 0, 5), r"\[B, H, W\]"),
        ([torch.zeros(5)], "2 axes"),
        (torch.tensor([[[0, 1], [1, 1]], [[0, 1], [1, torch.nan]]]), r"Image 1 has nan at \[1, 1\]"),
        (torch.full((1, 2, 2), torch.nan), "Image 0 has nan"),
        (torch.tensor([[[0, -torch.inf]]]), r"-inf at \[0, 1\]"),
        (torch.zeros(1, 2, 2, dtype=torch.complex64), "Complex"),
        (torch.zeros(1).byte().expand(9, 10**5, 10**5), "over the limit"),
    ],
)
def test_bad_input_is_named(images, words):
    with pytest.raises(ValueError, match=words):
        image_diagrams(images)
