"""What every module of the pipeline promises as an `nn.Module`."""

import copy
import io

import pytest
import torch
from torch import nn

from tada_torch import AtolLayer, MahalanobisHead, correlation_graphs, rips_diagrams
from tada_torch.nn import AutoencoderHead, ConvEncoder, LevelView, MlpHead, SwingView

WINDOWS = torch.randn(80, 30, 9, generator=torch.Generator().manual_seed(0))
FEATURES = WINDOWS[:, 0, :6]
CASES = {
    "atol": (AtolLayer, "diagrams", (10,)),
    "trainable atol": (
        lambda: AtolLayer(trainable=True, kernel="laplacian", weighting="normalized"),
        "diagrams",
        (10,),
    ),
    "mahalanobis": (lambda: MahalanobisHead(6), FEATURES, ()),
    "autoencoder": (lambda: AutoencoderHead(6), FEATURES, ()),
    "mlp": (lambda: MlpHead(6), FEATURES, ()),
    "encoder": (lambda: ConvEncoder(9, 4), WINDOWS, (4,)),
    "level": (lambda: LevelView(30, 9, "spread"), WINDOWS, ()),
    "swing": (lambda: SwingView(30, 9), WINDOWS, ()),
}


@pytest.fixture(params=CASES)
def case(request):
    make, data, shape = CASES[request.param]
    data = rips_diagrams(correlation_graphs(WINDOWS)) if isinstance(data, str) else data.clone()
    return lambda: make().eval(), data, shape


def first(data, count):
    return data[:count] if isinstance(data, torch.Tensor) else data.select(slice(count))


def test_unfitted_raises(case):
    make, data, _ = case
    with pytest.raises(RuntimeError, match="not fitted"):
        make()(data)
    with pytest.raises(torch.jit.Error, match="not fitted"):
        torch.jit.script(make())(data)


def test_shape_dtype_gradient_and_batch_independence(case):
    make, data, shape = case
    module = nn.Sequential(make().fit(data))
    leaf = (data if isinstance(data, torch.Tensor) else data.points).requires_grad_()
    output = module(data)
    assert (output.shape, output.dtype) == ((80, *shape), torch.float32)
    torch.testing.assert_close(module(first(data, 1)), output[:1])
    output.sum().backward()
    assert leaf.grad.isfinite().all()
    assert leaf.grad.abs().sum() > 0
    assert module.to(torch.float64)(data.to(torch.float64)).dtype == torch.float64


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_copies_give_the_same_output(case, dtype):
    make, data, _ = case
    data = data.to(dtype)
    module, loaded, file = make().fit(data), make(), io.BytesIO()
    torch.save(module.state_dict(), file)
    file.seek(0)
    loaded.load_state_dict(torch.load(file, weights_only=True), strict=True)
    for other in (loaded, copy.deepcopy(module), torch.jit.script(module)):
        torch.testing.assert_close(other(data), module(data), rtol=0, atol=0)


def test_compiles_and_exports_as_one_graph(case):
    make, data, _ = case
    module = make().fit(data)
    torch.testing.assert_close(torch.compile(module, fullgraph=True, backend="aot_eager")(data), module(data))
    batch = {0: torch.export.Dim.DYNAMIC}
    shapes = batch if isinstance(data, torch.Tensor) else type(data)(batch, batch)
    exported = torch.export.export(module, (data,), dynamic_shapes=(shapes,)).module()
    torch.testing.assert_close(exported(first(data, 7)), module(first(data, 7)))


def test_pipeline_keeps_its_precision_under_autocast_and_compile():
    diagrams = rips_diagrams(correlation_graphs(WINDOWS))
    atol = AtolLayer().fit(diagrams)
    model = nn.Sequential(atol, MahalanobisHead(10).fit(atol(diagrams)))

    def score(windows):
        return model(rips_diagrams(correlation_graphs(windows)))

    with torch.autocast("cpu"):
        mixed = score(WINDOWS)
    torch.testing.assert_close(mixed, model(diagrams))
    torch.testing.assert_close(torch.compile(score, backend="aot_eager")(WINDOWS), model(diagrams))


def test_fit_is_seeded_and_leaves_the_global_generators_alone(case):
    make, data, _ = case
    module = make()
    twin, before = copy.deepcopy(module), torch.get_rng_state()
    torch.testing.assert_close(module.fit(data).state_dict(), twin.fit(data).state_dict(), rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), before)
