"""The state of the layers and the head is ordinary torch state, whatever the unit of their input."""

import copy
import gzip
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import callbacks
from torch.distributed.checkpoint.state_dict import get_model_state_dict
from torch.utils.checkpoint import checkpoint

from tada_torch import AtolLayer, Diagrams, MahalanobisHead, SignalFeatures, TopologicalFeatures
from tada_torch.nn import AutoencoderHead, ConvEncoder
from tests.nn.test_lazy import COUPLED, WINDOWS, Model, trained

LAZY = {
    "fixed centres": (lambda: TopologicalFeatures(3, lazy=True), WINDOWS),
    "trainable centres": (lambda: SignalFeatures(2, True, n_channels=6, lazy=True), WINDOWS),
    "head": (lambda: MahalanobisHead(6, lazy=True, alpha=0.1), WINDOWS[:, 0]),
}


@pytest.fixture(params=LAZY)
def case(request):
    return LAZY[request.param]


def test_torchs_own_tools_take_the_state(case):
    make, data = case
    module, fresh = make(), make().eval()
    module(data)
    state, expected = module.state_dict(), module.eval()(data)
    assert get_model_state_dict(module).keys() == state.keys()
    scripted = torch.jit.script(fresh)
    scripted.load_state_dict(state)
    torch.testing.assert_close(scripted(data), expected)
    torch.testing.assert_close(torch.func.functional_call(make().eval(), state, data, strict=True), expected)
    with torch.inference_mode():
        served = make()
        served.load_state_dict(state)
        torch.testing.assert_close(served.eval()(data), expected)


def test_reset_parameters_starts_afresh_and_from_the_meta_device(case):
    make, data = case
    with torch.device("meta"):
        empty = make()
    used, expected = make(), make()(data)
    used(data.flip(1) ** 3), used.reset_parameters()
    for tensor in empty.to_empty(device="cpu").state_dict().values():
        tensor.fill_(7)
    for part in empty.modules():
        getattr(part, "reset_parameters", lambda: None)()
    for module in (empty, used):
        torch.testing.assert_close(module.state_dict(), make().state_dict(), equal_nan=True)
        torch.testing.assert_close(module(data), expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_changes_no_gradient_of_several_calls_in_a_step(case, reentrant):
    make, data = case
    results = []
    for call in (
        lambda module, x: module(x),
        lambda module, x: checkpoint(module, x, use_reentrant=reentrant),
    ):
        module, leaf = make(), data.clone().requires_grad_()
        for _ in range(2):  # By the second step the centres are placed, and the same batches come again.
            sum(call(module, part).square().mean() for part in leaf.split(12)).backward()
        results.append([leaf.grad, module.state_dict(), *(weight.grad for weight in module.parameters())])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("trainable", [False, True])
def test_averaging_may_start_after_the_first_validation(trainable):
    plain, model = Model(trainable=trainable), Model(trainable=trainable)
    delayed = callbacks.EMAWeightAveraging(decay=0.9, update_starting_at_step=9)
    trained(plain, 4), trained(model, 4, COUPLED, callbacks=[delayed])
    torch.testing.assert_close(model.layer.atol.centers, plain.layer.atol.centers, rtol=0, atol=0.05)


@pytest.mark.parametrize("unit", [1e-30, 1e-13, 1e25])
@pytest.mark.parametrize("options", [{}, {"lazy": True, "trainable": True}, {"n_centers": 1}])
def test_the_layer_does_not_depend_on_the_unit_of_its_points(unit, options):
    points, weights = (
        torch.rand(2, 40, 2, 6, 2, generator=torch.Generator().manual_seed(0)),
        torch.ones(40, 2, 6),
    )
    without_loops = weights * torch.tensor([[1.0], [0.0]])
    features = []
    for scale in (1, unit):
        layer, first = AtolLayer(**options), Diagrams(scale * points[0], without_loops)
        layer(first) if layer.lazy else layer.fit(first)
        features.append(layer.eval()(Diagrams(scale * points[1], weights)))
    torch.testing.assert_close(*features, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MahalanobisHead(6),
        lambda: MahalanobisHead(6, lazy=True, shrinkage="auto", alpha=0.1),
        lambda: AutoencoderHead(6),
        lambda: ConvEncoder(6),
        lambda: SignalFeatures(3),
        lambda: TopologicalFeatures(3),
    ],
)
def test_nothing_else_depends_on_the_unit_of_each_channel(make):
    module = make()
    is_head = "Head" in type(module).__name__
    train, new = (part[:, 0] if is_head else part for part in (WINDOWS, COUPLED))
    outputs = []
    for units in (1, torch.tensor([1e-30, 1e-13, 1e-3, 1, 1e8, 1e25])):
        own = copy.deepcopy(module)
        own(train * units) if getattr(own, "lazy", False) else own.fit(train * units)
        outputs.append(own.eval()(new * units))
    torch.testing.assert_close(*outputs, rtol=2e-3, atol=2e-3)


RELEASED = {
    **dict.fromkeys(
        ("provisional", "placing", "placed"),
        lambda: torch.nn.Sequential(TopologicalFeatures(3, trainable=True, lazy=True, restarts=1)),
    ),
    "signals": lambda: SignalFeatures(2, restarts=1),
    "encoder": lambda: ConvEncoder(4, 2, 3),
    "head": lambda: MahalanobisHead(4),
}


@pytest.mark.parametrize("name", RELEASED)
def test_states_and_pickles_of_format_4_give_their_output_and_go_on_learning(name):
    stored = pickle.loads(
        gzip.decompress((Path(__file__).parents[1] / "fixtures/format4/layers.pickle.gz").read_bytes())
    )
    data, old = stored["windows"][:, 0] if name == "head" else stored["windows"], stored[name]
    loaded = RELEASED[name]()
    loaded.load_state_dict(old["state"])
    for module in (loaded, old["module"]):
        for form in (module.eval(), torch.jit.script(module)):
            torch.testing.assert_close(form(data), old["output"], rtol=1e-4, atol=1e-5)
        if "next" in old:
            module.train()(data)
            torch.testing.assert_close(module.eval()(data), old["next"], rtol=1e-4, atol=1e-5)
    assert name != "head" or old["module"].threshold == 7.5
