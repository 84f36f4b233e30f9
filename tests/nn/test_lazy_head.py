"""A head that learns from its calls, beside an encoder in a user's own LightningModule."""

import copy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule, Trainer, callbacks
from torch.utils.data import DataLoader

from tada_torch import MahalanobisHead
from tests.nn.test_head import draws
from tests.nn.test_lazy import QUIET

ROWS, FRESH = draws(6, 640, 4000)


class Model(LightningModule):
    """The encoder starts far from the mean and the scale that it is trained toward."""

    def __init__(self):
        super().__init__()
        self.encoder = torch.nn.Linear(6, 4)
        self.encoder.weight.data, self.encoder.bias.data = torch.eye(4, 6) / 10, torch.full((4,), 3.0)
        self.head = MahalanobisHead(4, lazy=True, alpha=0.05, memory=512)

    def forward(self, rows):
        return self.head(self.encoder(rows))

    def training_step(self, rows):
        return (self.encoder(rows) - rows[:, :4]).square().mean() + 1e-3 * self(rows).log1p().mean()

    def validation_step(self, rows):
        self.log("alarms", self.head.alarm(self.encoder(rows)).float().mean() + 0 * self(rows).mean())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.03)


def trained(model, epochs, val=None, path=None, **options):
    trainer = Trainer(max_epochs=epochs, **QUIET, **options)
    trainer.fit(model, DataLoader(ROWS, 32), val if val is None else DataLoader(val, 4000), ckpt_path=path)
    return trainer


def taught(head, rows, size=32, epochs=1):
    random = torch.Generator().manual_seed(0)
    for _ in range(epochs):
        for batch in rows[torch.randperm(len(rows), generator=random)].split(size):
            head(batch)
    return head.eval()


def test_it_is_the_fit_of_its_latest_rows_in_bounded_memory():
    head = MahalanobisHead(6, 0, lazy=True, memory=512)
    shapes = {name: value.shape for name, value in head.state_dict().items()}
    for batch in torch.cat([50 + 9 * FRESH[:1024], ROWS]).split(64):
        head(batch)
    assert {name: value.shape for name, value in head.state_dict().items()} == shapes
    torch.testing.assert_close(head.eval()(FRESH), MahalanobisHead(6, 0).fit(ROWS[-512:])(FRESH))


@pytest.mark.parametrize("averaging", [None, {}, {"update_starting_at_step": 50}, {"use_buffers": False}])
def test_it_follows_an_encoder_that_is_learning(averaging):
    averages = [] if averaging is None else [callbacks.EMAWeightAveraging(decay=0.9, **averaging)]
    model = Model()
    logged = trained(model, 14, FRESH, callbacks=averages).callback_metrics["alarms"]
    assert model.encoder.bias.abs().max() < 0.5
    assert 3 < model.eval()(FRESH).mean() < 5.5
    assert 0.02 < logged < 0.1


def test_validation_leaves_no_trace_and_a_resumed_run_equals_an_unbroken_one(tmp_path):
    whole, first, resumed = Model(), Model(), Model()
    trained(whole, 2)
    Trainer(**QUIET).validate(first, DataLoader(9 * FRESH[:3], 1), verbose=False)
    assert not first.head.fitted
    trained(first, 1, 9 * FRESH).save_checkpoint(tmp_path / "first.ckpt")
    loaded = Model.load_from_checkpoint(tmp_path / "first.ckpt", weights_only=True)
    torch.testing.assert_close(loaded.to_torchscript()(FRESH), first.eval()(FRESH))
    trained(resumed, 2, 9 * FRESH, tmp_path / "first.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict())


@pytest.mark.parametrize(("width", "count", "shrinkage"), [(12, 300, 0), (96, 300, "auto")])
@pytest.mark.parametrize("wobble", [0, 0.1])
def test_rows_that_come_again_in_each_epoch_do_not_lower_the_threshold(width, count, shrinkage, wobble):
    rates = []
    for seed in range(3):
        rows, fresh = draws(width, count, 3000, seed=seed)
        rows = rows.repeat(4, 1)
        rows += wobble * torch.randn(rows.shape, generator=torch.Generator().manual_seed(seed))
        head = taught(MahalanobisHead(width, lazy=True, alpha=0.01, shrinkage=shrinkage), rows, 100)
        rates.append(head.alarm(fresh).float().mean())
    assert 0.002 < np.mean(rates) < 0.03


def test_a_state_that_most_rows_share_is_no_repeated_example():
    rows, fresh = (part * (torch.arange(len(part))[:, None] % 2) for part in (ROWS, FRESH))
    head = taught(MahalanobisHead(6, 0, lazy=True, alpha=0.05), rows)
    assert 0.02 < head.alarm(fresh).float().mean() < 0.1


@pytest.mark.parametrize("size", [1, 32, 5000])
def test_anomalies_and_overflowed_steps_teach_nothing(size):
    rows = ROWS[:400].clone()
    rows[::20], rows[1::50, 0] = 100.0, torch.inf
    head = taught(MahalanobisHead(6, lazy=True, alpha=0.01), rows, size)
    assert 5 < head(FRESH).mean() < 8
    assert head.alarm(FRESH * 0 + 30).all()


def test_a_fit_is_a_start_and_a_batch_is_judged_by_what_came_before_it():
    head = MahalanobisHead(6, lazy=True, alpha=0.01, shrinkage="auto").fit(ROWS)
    state, expected = copy.deepcopy(head.state_dict()), copy.deepcopy(head).eval()(FRESH + 50)
    assert head.alarm(FRESH + 50).all()
    torch.testing.assert_close(head.state_dict(), state)
    torch.testing.assert_close(head(FRESH + 50), expected)
    assert head(FRESH + 50).mean() < 8


def test_too_few_rows_get_a_warning_once_the_head_is_used():
    (rows,) = draws(40, 128)
    with pytest.warns(UserWarning, match="shrinkage='auto'"):
        taught(MahalanobisHead(40, lazy=True), rows)(rows)


def test_it_trains_compiled_and_in_half_precision():
    eager, head = (MahalanobisHead(6, lazy=True, alpha=0.01) for _ in range(2))
    taught(eager, ROWS, 320), taught(torch.compile(head, backend="eager"), ROWS, 320)
    torch.testing.assert_close(head.state_dict(), eager.state_dict())
    narrow = taught(MahalanobisHead(6, lazy=True, alpha=0.01).bfloat16(), ROWS.bfloat16(), 320)
    torch.testing.assert_close(narrow(FRESH.bfloat16()), eager(FRESH), rtol=0.2, atol=0.2)


def test_ranks_learn_from_all_the_rows_of_their_own_group(tmp_path):
    script = f"""
import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r})
import pytest, torch
from torch.distributed import checkpoint, new_group
from torch.nn.parallel import DistributedDataParallel
from tada_torch import AtolLayer, Diagrams, MahalanobisHead
from tests.nn.test_lazy_head import ROWS, Model, trained

model = Model()
trainer = trained(model, 1, ROWS, accelerator="cpu", devices=2, strategy="ddp")
rank = trainer.global_rank
assert model.head.recent.count == 512
torch.save(model.state_dict(), f"{{rank}}.pt")

checkpoint.save(model.state_dict(), checkpoint_id="sharded")
loaded = Model().eval()
checkpoint.load(loaded.state_dict(), checkpoint_id="sharded")
torch.testing.assert_close(loaded(ROWS), model.eval()(ROWS))

expected = MahalanobisHead(6, alpha=0.1).fit(ROWS, distributed=False).state_dict()
for own in (ROWS.split(400)[rank], [ROWS] * rank, ROWS):
    head = MahalanobisHead(6, alpha=0.1).fit(own, distributed=True)
    torch.testing.assert_close(head.state_dict(), expected)
with pytest.warns(UserWarning, match="distributed=True"):
    head.fit(ROWS)

group = [new_group([member]) for member in range(2)][rank]
parts = AtolLayer(4, 1, trainable=True, lazy=True), MahalanobisHead(4, lazy=True)
alone = DistributedDataParallel(torch.nn.Sequential(*parts), process_group=group)
alone(Diagrams(torch.rand(64, 1, 5, 2) + 100 * rank, torch.ones(64, 1, 5))).sum().backward()
assert (parts[0].centers - 100 * rank).abs().max() < 2
assert parts[1].recent.count == 64
trainer.strategy.barrier()
"""
    (tmp_path / "train.py").write_text(script)
    subprocess.run([sys.executable, "train.py"], cwd=tmp_path, check=True, timeout=200)
    torch.testing.assert_close(*(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)), rtol=0, atol=0)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_first_few_rows_do_not_spoil_a_weight_average(size):
    head = MahalanobisHead(6, lazy=True, alpha=0.01)
    averaged = torch.optim.swa_utils.AveragedModel(head, use_buffers=True)
    for batch in ROWS[:400].split(size):
        head(batch)
        averaged.update_parameters(head)
    assert averaged.module.eval().alarm(FRESH).float().mean() < 0.1
    assert averaged.module.alarm(FRESH + 20).float().mean() > 0.95


@pytest.mark.parametrize(("unit", "offset"), [(1e-3, 1e6), (1e-100, 0), (1e100, 0)])
def test_float64_rows_keep_their_digits(unit, offset):
    plain, head = (MahalanobisHead(6, lazy=True, alpha=0.01) for _ in range(2))
    taught(plain, ROWS, 320), taught(head, ROWS.double() * unit + offset, 320)
    torch.testing.assert_close(
        head(FRESH.double() * unit + offset).float(), plain(FRESH), rtol=1e-3, atol=1e-3
    )
