"""Clouds and delay embeddings, against GUDHI."""

import numpy as np
import onnxruntime
import pytest
import torch
from gudhi.point_cloud.timedelay import TimeDelayEmbedding
from scipy.spatial.distance import cdist

from tada_torch import AtolLayer, Diagrams, cloud_diagrams, export_onnx, rips_diagrams
from tada_torch.topology import delay_embedding
from tests.oracles import assert_same_bars, gudhi_bars

WAYS = {"kernel": cloud_diagrams, "scripted": torch.jit.script(cloud_diagrams)}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("size", "width"), [(1, 2), (2, 1), (9, 2), (30, 2), (24, 5)])
def test_clouds_equal_gudhis_with_ties_repeats_and_padding(way, size, width):
    random = np.random.default_rng(size)
    clouds = np.concatenate([random.integers(0, top, (6, size, width)) for top in (2, 6, 10**6)]) / 8
    clouds[::2][random.random((9, size, width)) < 0.1] = np.nan
    clouds[1] = np.nan
    found = Diagrams(*WAYS[way](torch.from_numpy(clouds)))
    for cloud, bars in zip(clouds, found.to_lists(), strict=True):
        real = cloud[~np.isnan(cloud).any(1)]
        assert_same_bars(bars, gudhi_bars(cdist(real, real)) if len(real) else [np.empty((0, 2))] * 2, 1e-9)


def test_a_masked_point_is_padding():
    assert cloud_diagrams(np.ma.masked_greater([[[0], [1], [999]]], 100)).to_lists()[0][0].tolist() == [
        [0, 1]
    ]


def test_a_sphere_has_one_cavity_and_a_list_is_padded():
    octahedron = torch.cat([torch.eye(3), -torch.eye(3)])
    full, part = cloud_diagrams([octahedron, octahedron[:4].numpy()], max_dim=2).to_lists()
    np.testing.assert_allclose(full[2], [[2**0.5, 2]])
    assert [len(bars) for bars in part] == [3, 0, 0]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_no_unit_loses_a_loop_or_makes_one_of_rounding(way, unit):
    lattice = torch.tensor([[x + y / 2, y * 0.75**0.5] for x in range(5) for y in range(5)]) * unit
    found = Diagrams(*WAYS[way](torch.stack([lattice, lattice.index_fill(0, torch.tensor(12), torch.nan)])))
    assert found.weights[:, 1].sum(1).tolist() == [0, 1]
    np.testing.assert_allclose(found.to_lists()[1][1] / unit, [[1, 3**0.5]], rtol=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_coincident_points_and_padding_have_finite_gradients(way):
    points = torch.tensor([[[torch.nan, 1], [0, 0], [0, 0], [3, 4]]], requires_grad=True)
    WAYS[way](points)[0].sum().backward()
    assert points.grad[0, 0].tolist() == [0, 0]
    torch.testing.assert_close(points.grad[0, 1:3].sum(0), -points.grad[0, 3])
    torch.testing.assert_close(points.grad[0, 3], torch.tensor([0.6, 0.8]))


def test_cells_are_the_ends_of_each_bars_edges():
    clouds = torch.randn(3, 20, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    graphs = (clouds[:, None] - clouds[:, :, None]).norm(dim=3)
    for found, cells in (cloud_diagrams(clouds, return_cells=True), rips_diagrams(graphs, return_cells=True)):
        lengths = graphs[torch.arange(3).view(3, 1, 1, 1), cells[..., 0], cells[..., 1]]
        torch.testing.assert_close(lengths, found.points)
        assert (cells[:, 0, :, 0] == -1).all()
        assert torch.equal((cells[:, :, :, 1] >= 0).all(3), found.weights > 0)


@pytest.mark.parametrize(("dimension", "delay"), [(1, 4), (3, 2), (4, 3)])
def test_delay_embedding_equals_gudhis(dimension, delay):
    signals = np.random.default_rng(0).normal(size=(3, 10))
    expected = TimeDelayEmbedding(dimension, delay).transform(signals)
    for embed in (delay_embedding, torch.jit.script(delay_embedding)):
        np.testing.assert_array_equal(embed(torch.from_numpy(signals), dimension, delay), expected)


class Cycles(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.atol = AtolLayer(3, lazy=True)

    def forward(self, signals):
        return self.atol(cloud_diagrams(delay_embedding(signals, 3, 2)))


def test_a_model_of_signals_of_any_length_scripts_and_exports(tmp_path):
    torch.manual_seed(0)
    model, (seen, new) = Cycles(), torch.randn(2, 7, 24)
    model(seen)
    new[0, 15:], new[1, :3] = torch.nan, torch.nan
    expected = model.eval()(new)
    torch.testing.assert_close(expected[0], model(new[:1, :15])[0])
    torch.jit.script(model).save(tmp_path / "model.pt")
    torch.testing.assert_close(torch.jit.load(tmp_path / "model.pt")(new), expected)
    export_onnx(model, seen, tmp_path / "model.onnx")
    (found,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"input": new.numpy()})
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cloud_diagrams(torch.zeros(5, 2)), r"\[B, N, d\].*points\[None\]"),
        (lambda: cloud_diagrams([torch.zeros(5, 2), torch.zeros(5, 3)]), "number of coordinates"),
        (lambda: cloud_diagrams(torch.tensor([[[0.0]], [[torch.inf]]])), "Cloud 1 has coordinates up to inf"),
        (
            lambda: cloud_diagrams(torch.zeros(1).expand(99, 10**6, 3)),
            "points are more than the limit of 5000",
        ),
        (lambda: cloud_diagrams([torch.zeros(1).expand(10**9, 1)] * 999), "more than the limit"),
        (lambda: cloud_diagrams(np.ones((1, 3, 2)) * 1e-170), "too far from 1"),
        (lambda: cloud_diagrams(np.arange(6).reshape(1, 3, 2) + 1_700_000_000), "Give them as float64"),
        (lambda: delay_embedding(torch.zeros(2, 6), 3, 3), "6 rows give no point"),
        (lambda: delay_embedding(torch.zeros(2, 6), 2, 0.5), "delay must be a whole number"),
        (lambda: delay_embedding(torch.zeros(6), 2, 1), r"x\[None\]"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
