"""Layers that place their own centres, in a user's own LightningModule."""

import copy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer, callbacks
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from tada_torch import AtolLayer, SignalFeatures, TopologicalFeatures

QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
WINDOWS = torch.randn(96, 30, 6, generator=torch.Generator().manual_seed(0))
COUPLED = WINDOWS + 3 * WINDOWS[:, :, :1].flip(0)


class Model(LightningModule):
    def __init__(self, signals=False, trainable=True, lazy=True):
        super().__init__()
        self.save_hyperparameters()
        options = {"n_channels": 6} if signals else {}
        self.layer = (SignalFeatures if signals else TopologicalFeatures)(
            3, trainable=trainable, lazy=lazy, **options
        )
        self.head = torch.nn.Linear(self.layer.out_features, 1)
        torch.nn.init.constant_(self.head.weight, 0.1)
        torch.nn.init.zeros_(self.head.bias)

    def forward(self, windows):
        return self.head(self.layer(windows))

    def on_train_start(self):
        if not self.layer.lazy:
            self.layer.fit(self.trainer.train_dataloader)

    def training_step(self, batch):
        return self(batch).square().mean()

    def validation_step(self, batch):
        self.log("mean", self(batch).mean())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def trained(model, epochs=1, val=None, path=None, **options):
    trainer = Trainer(max_epochs=epochs, **QUIET, **options)
    trainer.fit(model, DataLoader(WINDOWS, 16), val if val is None else DataLoader(val, 16), ckpt_path=path)
    return trainer


@pytest.mark.parametrize("signals", [False, True])
@pytest.mark.parametrize("trainable", [False, True])
def test_validation_leaves_no_trace_and_a_resumed_run_equals_an_unbroken_one(signals, trainable, tmp_path):
    whole, first, resumed = (Model(signals, trainable) for _ in range(3))
    trained(whole, 4)
    Trainer(**QUIET).validate(first, DataLoader(COUPLED, 16), verbose=False)
    assert not first.layer.fitted
    trained(first, val=COUPLED).save_checkpoint(tmp_path / "first.ckpt")
    loaded = Model.load_from_checkpoint(tmp_path / "first.ckpt").eval()
    torch.testing.assert_close(loaded.to_torchscript()(COUPLED), first.eval()(COUPLED))
    trained(resumed, 4, COUPLED, tmp_path / "first.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


@pytest.mark.parametrize("size", [1, 4, 96])
def test_centres_come_near_a_fits_and_then_stay(size):
    layer, reference = TopologicalFeatures(3, lazy=True), TopologicalFeatures(3).fit(WINDOWS)
    for batch in WINDOWS.repeat(3, 1, 1).split(size):
        layer(batch)
    deaths = reference.diagrams(WINDOWS).points[:, 0, :, 1:]
    lazy, fitted = (
        (deaths - one.atol.centers[0, :, 1]).square().amin(2).mean() for one in (layer, reference)
    )
    assert lazy < 1.5 * fitted
    state = copy.deepcopy(layer.state_dict())
    layer(COUPLED)
    torch.testing.assert_close(layer.state_dict(), state)


@pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="needs a newer Lightning")
@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("averaging", ["WeightAveraging", "StochasticWeightAveraging"])
def test_weight_averaging_ends_with_centres_from_the_training_data(trainable, averaging):
    plain, model = Model(trainable=trainable), Model(trainable=trainable)
    callback = getattr(callbacks, averaging)(*[1e-3] * averaging.startswith("Stoch"))
    trained(plain, 5), trained(model, 5, COUPLED, callbacks=[callback])
    assert model.layer.fitted
    torch.testing.assert_close(model.layer.atol.centers, plain.layer.atol.centers, rtol=0, atol=0.05)


def test_an_averaged_copy_keeps_its_centres_and_so_does_its_checkpoint():
    layer = TopologicalFeatures(3, lazy=True)
    averaged = AveragedModel(layer, multi_avg_fn=get_ema_multi_avg_fn(), use_buffers=True)
    for batch in WINDOWS.split(4):
        layer(batch)
        averaged.update_parameters(layer)
    loaded, centers = TopologicalFeatures(3, lazy=True), averaged.module.atol.centers.clone()
    loaded.load_state_dict(averaged.module.state_dict())
    torch.export.export(copy.deepcopy(averaged.module).eval(), (COUPLED,))
    for one in (loaded, averaged.module):
        one(COUPLED)
        assert torch.equal(one.atol.centers, centers)


def test_batches_without_bars_place_nothing():
    layer, reference = (SignalFeatures(4, lazy=True, n_channels=6) for _ in range(2))
    for blank in (torch.zeros(64, 30, 6), WINDOWS[:0]):
        layer(blank)
    assert not layer.fitted
    torch.testing.assert_close(layer(WINDOWS), reference(WINDOWS))


def test_it_can_be_called_twice_in_a_step_and_under_activation_checkpointing():
    windows = torch.randn(2, 32, 200, 3, generator=torch.Generator().manual_seed(0))
    layer = SignalFeatures(trainable=True, lazy=True, n_channels=3)
    (layer(windows[0]) - layer(windows[1])).square().sum().backward()
    assert layer.atol.centers.grad.any()
    gradients = []
    for call in (lambda layer, x: layer(x), lambda layer, x: checkpoint(layer, x, use_reentrant=False)):
        layer, leaf = SignalFeatures(lazy=True, n_channels=3), windows[:, :4].clone().requires_grad_()
        for batch in leaf:
            call(layer, batch).sum().backward()
        gradients.append(leaf.grad)
    torch.testing.assert_close(*gradients)


def test_the_count_of_channels_survives_half_precision_and_is_checked_on_loading():
    state = SignalFeatures(2, n_channels=271, lazy=True).bfloat16().state_dict()
    learner = SignalFeatures(2)
    learner.load_state_dict(state)
    assert learner.n_channels == 271
    with pytest.raises(ValueError, match="n_channels=271"):
        SignalFeatures(2, n_channels=3).load_state_dict(state)


def test_a_layer_built_on_the_meta_device_takes_a_state():
    fitted = TopologicalFeatures().fit(WINDOWS)
    with torch.device("meta"):
        layer = TopologicalFeatures(lazy=True).eval()
    layer.load_state_dict(fitted.state_dict(), assign=True)
    torch.testing.assert_close(layer(COUPLED), fitted(COUPLED))


def test_it_compiles_before_it_has_centres_and_whole_afterwards(dynamic_shapes):
    layer, eager = TopologicalFeatures(3, lazy=True), TopologicalFeatures(3, lazy=True)
    compiled = torch.compile(layer, backend="eager")
    for _ in range(4):
        torch.testing.assert_close(compiled(WINDOWS), eager(WINDOWS))
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(layer, backend="eager", fullgraph=True)(COUPLED), eager(COUPLED))


def test_states_pass_between_lazy_layers_and_others_and_only_those_place_centres():
    lazy, plain = TopologicalFeatures(lazy=True), TopologicalFeatures()
    with pytest.raises(RuntimeError, match="not fitted"):
        plain(WINDOWS)
    with pytest.raises(torch.jit.Error, match="no input yet"):
        torch.jit.script(lazy)(WINDOWS)
    lazy.load_state_dict(plain.fit(WINDOWS).state_dict())
    torch.testing.assert_close(lazy(COUPLED), plain(COUPLED))
    AtolLayer().load_state_dict(lazy.atol.state_dict())
    with pytest.raises(ValueError, match="n_channels"):
        SignalFeatures(lazy=True)


def test_all_ranks_of_ddp_end_alike(tmp_path):
    script = f"""
import torch
from tests.nn.test_lazy import Model, trained

class Both(Model):
    def __init__(self):
        super().__init__()
        self.fitted_late = torch.nn.ModuleList([Model(lazy=False).layer, Model().layer])

    def on_train_start(self):
        for layer in self.fitted_late:
            layer.fit(self.trainer.train_dataloader)

    def training_step(self, batch):
        return super().training_step(batch) + sum(layer(batch).mean() for layer in self.fitted_late)

if __name__ == "__main__":
    model = Both()
    trainer = trained(model, 2, accelerator="cpu", devices=2, strategy="ddp")
    torch.save(model.state_dict(), f"{tmp_path}/{{trainer.global_rank}}.pt")
    trainer.strategy.barrier()
"""
    (tmp_path / "train.py").write_text(
        f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r})" + script
    )
    subprocess.run([sys.executable, "train.py"], cwd=tmp_path, check=True, timeout=200)
    torch.testing.assert_close(*(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)), rtol=0, atol=0)
