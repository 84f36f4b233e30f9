"""Two real processes, on gloo over loopback, against one."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from tada_torch import AtolLayer, TadaDetector
from tests.oracles import coupled_series

SCRIPT = """
import numpy as np, torch
from lightning.pytorch import Trainer
from tada_torch import AtolLayer, TadaDataModule, TadaModule
from tada_torch.nn import ConvEncoder, MlpHead

series = list(np.load("series.npy"))
labels = (np.arange(len(series[0])) < 300).astype(int)
results = {}
for name, cache in (("batch", "cache"), ("minibatch", None), ("neural", "cache")):
    module = TadaModule(AtolLayer(lloyd=name, batch_size=50)) if name != "neural" else TadaModule(
        AtolLayer(trainable=True), MlpHead(12), ConvEncoder(12, 2))
    data = TadaDataModule([(x, labels) for x in series], val=(series[0], labels), window=40,
                          batch_size=37, cache_dir=cache)
    trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, enable_progress_bar=False)
    trainer.fit(module, data)
    detector = module.to_detector()
    results[name] = {
        "computed": data.computed_windows,
        "auroc": trainer.callback_metrics["val_auroc"],
        "predicted": torch.cat(trainer.predict(module, data)),
        "scores": torch.from_numpy(np.concatenate(detector.window_scores(series))),
        "threshold": detector.threshold_,
    }
module, data = TadaModule(views="topology,forecast,level"), TadaDataModule(series, window=(20, 40))
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", enable_progress_bar=False)
trainer.fit(module, data)
torch.save(torch.cat(trainer.predict(module, data)), f"views{trainer.global_rank}.pt")
torch.save(results, f"rank{trainer.global_rank}.pt")
trainer.strategy.barrier()
"""
SERIES = [coupled_series(1000, 12, seed, broken=slice(0, 300 * (seed == 0))) for seed in range(3)]
WINDOWS = 3 * 241


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    np.save(folder / "series.npy", SERIES)
    (folder / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "script.py"], cwd=folder, check=True, timeout=300)
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("lloyd", ["batch", "minibatch"])
def test_two_processes_give_the_one_process_model(ranks, lloyd, monkeypatch):

    monkeypatch.setitem(AtolLayer.__init__.__kwdefaults__, "batch_size", 50)
    alone = TadaDetector(40, lloyd=lloyd).fit(SERIES)
    expected = np.concatenate(alone.window_scores(SERIES))
    assert len(expected) == WINDOWS
    for rank in ranks:
        np.testing.assert_allclose(rank[lloyd]["predicted"], expected, rtol=1e-6)
        assert rank[lloyd]["threshold"] == pytest.approx(alone.threshold_)
        assert rank[lloyd]["auroc"] == pytest.approx(
            roc_auc_score(np.arange(241) * 4 <= 280, expected[:241]), abs=1e-6
        )


def test_the_ranks_share_the_diagram_work(ranks):
    computed = {name: sorted(rank[name]["computed"] for rank in ranks) for name in ranks[0]}
    # The validation series is also the first training series, so a cache already has its diagrams.
    assert computed == {"batch": [241, 482], "minibatch": [241, 723], "neural": [0, 0]}


def test_a_trained_network_is_the_same_on_both_ranks(ranks):
    first, second = (rank["neural"] for rank in ranks)
    torch.testing.assert_close(first, second)
    torch.testing.assert_close(first["predicted"], first["scores"], rtol=1e-4, atol=1e-5)


def test_several_views_and_windows_give_the_one_process_scores(folder):
    expected = TadaDetector((20, 40), views="topology,forecast,level").fit(SERIES).window_scores(SERIES)
    for rank in range(2):
        np.testing.assert_allclose(
            torch.load(folder / f"views{rank}.pt"), np.concatenate(expected), rtol=1e-5
        )
