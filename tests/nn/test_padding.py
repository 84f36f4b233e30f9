"""NaN at either end of a sequence is padding: its features are those that it has alone."""

import numpy as np
import onnxruntime
import pytest
import torch

from tada_torch import AtolLayer, MahalanobisHead, SignalFeatures, TopologicalFeatures, export_onnx
from tada_torch.nn import ConvEncoder, TopologyView
from tada_torch.topology import CoherenceGraph

LAYERS = {
    "signals": lambda: SignalFeatures(4),
    "encoder": lambda: ConvEncoder(4),
    "coherence": lambda: TopologicalFeatures(3, graph=CoherenceGraph((0.1, 0.4), 1, 16)),
    **{
        graph: lambda graph=graph: TopologicalFeatures(3, graph=graph)
        for graph in ("correlation", "absolute", "spearman", "prewhitened")
    },
}


def fitted_and_sequences(name, seed=0):
    torch.manual_seed(seed)
    layer = LAYERS[name]().fit(torch.randn(40, 150, 4).cumsum(1)).eval()
    sequences = [torch.randn(length, 4).cumsum(0) for length in (33, 70, 127, 128, 201, 300)]
    sequences[1][9], sequences[2][:5, 1] = torch.nan, torch.nan  # These are missing, and not padding.
    batch = torch.full((len(sequences), 300, 4), torch.nan)
    for row, sequence, start in zip(batch, sequences, (0, 230, 61, 0, 7, 0), strict=True):
        row[start : start + len(sequence)] = sequence
    return layer, sequences, batch


@pytest.mark.parametrize("name", LAYERS)
def test_features_and_gradients_do_not_depend_on_the_padding(name):
    layer, sequences, batch = fitted_and_sequences(name)
    alone = torch.cat([layer(sequence.requires_grad_()[None]) for sequence in sequences])
    for module in (torch.jit.script(layer), layer):
        padded = module(batch.requires_grad_())
        torch.testing.assert_close(padded, alone, rtol=1e-3, atol=1e-3)
    assert layer(torch.full_like(batch, torch.nan)).isfinite().all()
    if name != "spearman":
        (alone.sum() + padded.sum()).backward()
        torch.testing.assert_close(batch.grad[2, 61:188], sequences[2].grad, rtol=1e-2, atol=1e-3)
        assert not batch.grad[2, :61].any()


@pytest.mark.parametrize("name", ["signals", "encoder", "coherence"])
def test_an_onnx_file_knows_padding_too(name, tmp_path):
    layer, _, batch = fitted_and_sequences(name)
    export_onnx(layer, torch.randn(2, 300, 4), tmp_path / "layer.onnx")
    (found,) = onnxruntime.InferenceSession(tmp_path / "layer.onnx").run(None, {"input": batch.numpy()})
    np.testing.assert_allclose(found, layer(batch).detach(), atol=1e-3)


def test_to_a_detector_missing_rows_are_not_padding():
    windows = torch.randn(80, 30, 4, generator=torch.Generator().manual_seed(0))
    view = TopologyView(30, AtolLayer(), MahalanobisHead(18), encoder=ConvEncoder(4)).fit(windows)
    windows[:, 20:] = view.encoder.mean
    filled = view.features(windows)
    windows[:, 20:] = torch.nan
    torch.testing.assert_close(view.features(windows)[:, 10:], filled[:, 10:])


def test_a_missing_cell_changes_no_other_window_of_an_encoder_with_other_layers():
    windows, encoder = torch.randn(3, 90, 4), ConvEncoder(4)
    encoder.network.insert(2, torch.nn.MaxPool1d(2))
    expected = encoder.fit(windows)(windows)
    windows[0, 40, 1] = torch.nan
    torch.testing.assert_close(encoder(windows)[1:], expected[1:])
