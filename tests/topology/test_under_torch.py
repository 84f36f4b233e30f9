"""What clouds, graphs, images and the exact distance all promise under torch's own tools."""

import pytest
import torch
from torch import nn

from tada_torch import (
    AtolLayer,
    Diagrams,
    cloud_diagrams,
    diagram_distance,
    export_onnx,
    graph_diagrams,
    image_diagrams,
    signal_diagrams,
)
from tada_torch.topology import heat_kernel_signature


def graphs_of(values):
    """Each row gives the values of a ring of six nodes with one chord."""
    edges = torch.tensor([[0, 1, 2, 3, 4, 5, 1], [1, 2, 3, 4, 5, 0, 4]])
    items = torch.arange(values.shape[0])
    edge_index = (edges.unsqueeze(2) + 6 * items).flatten(1)
    return graph_diagrams(values.flatten(0, 1), edge_index, items.unsqueeze(1).expand(-1, 6).flatten())


SHAPES = {
    "clouds": (cloud_diagrams, (12, 2)),
    "graphs": (graphs_of, (6, 2)),
    "images": (image_diagrams, (5, 6)),
}


@pytest.fixture(params=SHAPES)
def shape(request):
    torch.manual_seed(0)
    function, size = SHAPES[request.param]
    return function, torch.rand(4, *size, dtype=torch.float64)


class Model(nn.Module):
    def __init__(self, function, batch):
        super().__init__()
        diagrams = function(batch)
        self.function, self.atol = function, AtolLayer(2, diagrams.weights.shape[1]).fit(diagrams)

    def forward(self, batch):
        return self.atol(self.function(batch))


def test_gradients(shape):
    model, batch = Model(*shape), shape[1][:2].requires_grad_()
    assert torch.autograd.gradcheck(model, batch, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(model, batch, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.uint8])
def test_results_have_the_inputs_dtype(shape, dtype):
    function, batch = shape[0], (100 * shape[1]).to(dtype)
    wanted = dtype if dtype.is_floating_point else torch.float32
    torch.testing.assert_close(function(batch), function(batch.double()).to(wanted))


def test_an_empty_batch_a_strided_one_and_two_threads(shape):
    function, batch = shape
    assert len(function(batch[:0]).points) == 0
    expected, threads = function(batch), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        many = function(batch.repeat(1500, 1, 1).mT.contiguous().mT)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(many.select(slice(-4, None)), expected)


def test_torch_func_gives_each_items_gradient(shape):
    model, batch = Model(*shape), shape[1]
    each = torch.vmap(torch.func.grad(lambda item: model(item[None]).sum()))(batch)
    model(batch.requires_grad_()).sum().backward()
    assert batch.grad.any()
    torch.testing.assert_close(each, batch.grad)


def test_one_compiled_graph_serves_any_number_of_bars(shape, dynamic_shapes):
    torch._dynamo.reset()
    model = Model(*shape)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for batch in (shape[1].requires_grad_(), shape[1].detach().mul(7).sin().requires_grad_()):
        found, expected = compiled(batch), model(batch)
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(*(torch.autograd.grad(y.sum(), batch) for y in (found, expected)))


def test_a_compiler_that_breaks_its_graph_does_not_trace_the_search(shape):
    torch._dynamo.reset()
    function, batch = shape
    compiled = torch.compile(lambda given: function(given).points.sum(), backend="eager")
    torch.testing.assert_close(compiled(batch), function(batch).points.sum())


def exact_distances(windows):
    return diagram_distance(signal_diagrams(windows), signal_diagrams(windows[:1, :5] / 2), exact=True)


def heat(times):
    return heat_kernel_signature(torch.tensor([[0, 1], [1, 2]]), torch.tensor([0, 0, 0]), times.flatten())


@pytest.mark.parametrize("function", [exact_distances, heat])
def test_the_exact_distance_and_the_heat_kernel_under_torchs_tools(function, dynamic_shapes):
    given = torch.rand(3, 9, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(function, given.requires_grad_(), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, given, fast_mode=True)
    expected = torch.stack([function(given), function(2 * given)])
    torch.testing.assert_close(torch.vmap(function)(torch.stack([given, 2 * given])), expected)
    torch.testing.assert_close(
        torch.compile(function, fullgraph=True, backend="aot_eager")(given), expected[0]
    )


class Images(nn.Module):
    def forward(self, batch):
        return image_diagrams(batch).points.sum((1, 2))


class Graphs(nn.Module):
    def forward(self, batch):
        return graph_diagrams(batch[0, 0], torch.tensor([[0], [1]])).points.sum() + batch


class Exact(nn.Module):
    def forward(self, batch):
        one = Diagrams(batch.unsqueeze(1), torch.ones_like(batch[:, None, :, 0]))
        return diagram_distance(one, one, exact=True)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("model", [Images(), Graphs(), Exact()], ids=lambda model: type(model).__name__)
def test_what_cannot_be_exported_says_so(model, tmp_path):
    batch = torch.rand(2, 3, 2)
    with pytest.raises((RuntimeError, torch.jit.Error), match=r"cannot (go into a|run in) TorchScript"):
        torch.jit.script(model)(batch)
    with pytest.raises(RuntimeError, match="as constants"):
        torch.jit.trace(model, batch)
    with pytest.raises(ValueError, match="cannot go into a TorchScript or ONNX file"):
        export_onnx(model, batch, tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())
