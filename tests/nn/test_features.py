"""A user's own model, with `TopologicalFeatures` between trainable layers."""

import copy
import io
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tada_torch import AtolLayer, TopologicalFeatures, correlation_graphs, export_onnx, rips_diagrams
from tada_torch.topology import PrewhitenedGraph, SpearmanGraph


def draw(count, seed=0, rows=30, channels=8):
    return torch.randn(count, rows, channels, generator=torch.Generator().manual_seed(seed))


def sandwich(**options):
    torch.manual_seed(0)
    layer = TopologicalFeatures(trainable=True, **options)
    model = nn.Sequential(nn.Linear(8, 9), layer, nn.Linear(layer.out_features, 2))
    layer.fit(model[0](draw(64)))
    return model


def gradients(model, windows):
    return torch.autograd.grad(model(windows).square().sum(), list(model.parameters()))


class ByHand(nn.Module):
    def __init__(self):
        super().__init__()
        self.atol = AtolLayer().fit(rips_diagrams(correlation_graphs(draw(64))))

    def forward(self, windows, offsets):
        features = self.atol(rips_diagrams(correlation_graphs(windows), max_dim=1, min_persistence=0.01))
        return features + offsets, features.sum(1)


@pytest.mark.parametrize(
    ("given", "graph"),
    [("correlation", correlation_graphs), ("spearman", SpearmanGraph()), (PrewhitenedGraph(2),) * 2],
)
def test_it_is_the_three_steps_and_ignores_channel_order(given, graph):
    windows = draw(50).double()
    diagrams = rips_diagrams(graph(windows))
    layer = TopologicalFeatures(4, graph=given).fit(windows)
    torch.testing.assert_close(layer(windows), AtolLayer(4).fit(diagrams)(diagrams))
    torch.testing.assert_close(layer(3 + 5 * windows[:, :, [3, 1, 7, 0, 2, 6, 5, 4]]), layer(windows))


def test_fit_takes_arrays_and_loaders_and_the_state_reloads():
    windows, file, loaded = draw(50), io.BytesIO(), TopologicalFeatures()
    layer = TopologicalFeatures().fit(windows)
    for given in (windows.numpy(), windows.split(7), DataLoader(TensorDataset(windows, torch.ones(50)), 16)):
        torch.testing.assert_close(TopologicalFeatures().fit(given)(windows), layer(windows))
    torch.save(layer.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(loaded(windows), layer(windows))


def test_bad_input_names_the_remedy():
    with pytest.raises(RuntimeError, match="not fitted"):
        TopologicalFeatures()(draw(2))
    for windows, message in [(draw(1)[0], "sliding_windows"), (draw(3) * 0, "that vary"), ([], "no windows")]:
        with pytest.raises(ValueError, match=message):
            TopologicalFeatures().fit(windows)
    with pytest.raises(ValueError, match=r"Pass SpearmanGraph\(\)"):
        TopologicalFeatures(graph=SpearmanGraph)


def test_training_moves_every_layer_and_lowers_the_loss():
    model, windows, labels = sandwich(), draw(64, 1), torch.arange(64) % 2
    windows[:, :, :3] += labels[:, None, None] * draw(64, 2, channels=1)
    before, optimiser, losses = copy.deepcopy(model), torch.optim.Adam(model.parameters(), 0.02), []
    for _ in range(40):
        optimiser.zero_grad()
        loss = nn.functional.cross_entropy(model(windows), labels)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 2
    for name in ("0.weight", "1.atol.centers", "1.atol.log_bandwidths", "2.weight"):
        assert not torch.allclose(model.get_parameter(name), before.get_parameter(name))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_model_in_half_precision_keeps_exact_centres_and_edges(dtype):
    model, windows = sandwich(), draw(16, 1).to(dtype)
    half = copy.deepcopy(model).to(dtype)
    torch.testing.assert_close(half[1].state_dict()["atol.centers"], model[1].atol.centers, rtol=0, atol=0)
    assert torch.equal(half[1](windows), model[1](windows.float()).to(dtype))
    assert all(gradient.isfinite().all() for gradient in gradients(half, windows))


def test_the_default_device_is_never_used():
    windows = draw(40)
    layer, expected = TopologicalFeatures(), TopologicalFeatures().fit(windows)(windows)
    with torch.device("meta"):
        found = layer.fit(windows)(windows)
        layer.atol.partial_fit(layer.diagrams(windows)).set_centers(layer.atol.centers)
        assert all(tensor.is_meta for tensor in AtolLayer().state_dict().values())
    assert torch.equal(found, expected)


def test_the_operator_passes_opcheck():
    graphs = correlation_graphs(draw(3))
    results = torch.library.opcheck(torch.ops.tada_torch.critical_edges, (graphs, 1, "auto", 1e-6))
    assert set(results.values()) == {"SUCCESS"}


def test_compiles_as_one_graph_forwards_and_backwards(dynamic_shapes):
    model = sandwich()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for windows in (draw(5, 1), draw(5, 2) + 3 * draw(5, 3, channels=1)):
        torch.testing.assert_close(compiled(windows), model(windows))
        torch.testing.assert_close(gradients(compiled, windows), gradients(model, windows))


def test_an_exported_program_is_saved_and_takes_other_batches():
    model, file = sandwich(), io.BytesIO()
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    torch.export.save(torch.export.export(model, (draw(4),), dynamic_shapes=shapes), file)
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    torch.testing.assert_close(loaded(draw(9, 1)), model(draw(9, 1)))


def test_a_scripted_file_runs_with_torch_alone_at_any_batch_size(tmp_path):
    model = sandwich(n_centers=40)
    torch.jit.script(model).save(tmp_path / "model.pt")
    batches = [draw(count, count) for count in (0, 1, 3, 300)]
    torch.save([(windows, model(windows).detach()) for windows in batches], tmp_path / "cases.pt")
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['tada_torch', 'numba', 'gudhi'])); import torch\n"
        "model = torch.jit.load('model.pt')\n"
        "for windows, expected in torch.load('cases.pt'):\n"
        "    torch.testing.assert_close(model(windows), expected, rtol=1e-4, atol=1e-4)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_rips_diagrams_scripts_within_its_limits_and_refuses_tracing():
    model, inputs = ByHand(), (draw(7, 1), torch.ones(7, 10))
    torch.testing.assert_close(torch.jit.script(model)(*inputs), model(*inputs))
    with pytest.raises(RuntimeError, match=r"Use torch\.jit\.script"), pytest.warns(Warning):
        torch.jit.trace(model, inputs)
    with pytest.raises(torch.jit.Error, match="not H2 of 9"):
        torch.jit.script(sandwich(max_dim=2))(draw(2))
    for flaw in (5.0, torch.nan):
        graphs = correlation_graphs(draw(2))
        graphs[1, 0, 3] = flaw
        with pytest.raises(torch.jit.Error, match="symmetric"):
            torch.jit.script(rips_diagrams)(graphs)


def test_exports_to_onnx_for_any_batch_size_with_several_inputs_and_missing_values(tmp_path):
    class Wrapped(nn.Sequential):
        def forward(self, windows, offsets):
            return super().forward(windows.nan_to_num()) + offsets, self[1].diagrams(windows).weights.sum(2)

    model = Wrapped(*sandwich())
    export_onnx(model, (draw(1), torch.ones(1, 2)), tmp_path / "model.onnx", input_names=["x", "offsets"])
    assert model.training
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for count in (1, 128, 300):
        windows, offsets = draw(count, count), torch.rand(count, 2)
        windows[0, ::3, 2], windows[1:2, :, 4], windows[2:3] = torch.nan, 1.81, 0
        found = session.run(["output_0", "output_1"], {"x": windows.numpy(), "offsets": offsets.numpy()})
        for ours, expected in zip(found, model(windows, offsets), strict=True):
            np.testing.assert_allclose(ours, expected.detach(), rtol=1e-3, atol=1e-4)


def test_onnx_refuses_what_it_cannot_run_and_writes_nothing(tmp_path):
    class Moody(nn.Module):
        def forward(self, windows):
            return windows + torch.rand_like(windows)

    class Higher(nn.Module):
        def forward(self, windows):
            return rips_diagrams(windows[:, :8] * 0, max_dim=2).weights

    cases = [
        (Higher(), ValueError, "not H2 of 8"),
        (TopologicalFeatures(), RuntimeError, "not fitted"),
        (Moody(), RuntimeError, "does not give the live model's results"),
    ]
    for model, error, message in cases:
        with pytest.raises(error, match=message):
            export_onnx(model, draw(2), tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_too_many_channels_are_refused_before_their_graphs_are_built():
    layer = TopologicalFeatures(lazy=True)
    layer.graph.register_forward_pre_hook(lambda *_: pytest.fail("The graphs were built."))
    with pytest.raises(ValueError, match="limit of 5000"):
        layer(torch.zeros(2, 8, 6000))
