import copy

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from lightning.pytorch.tuner import Tuner
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import nn

from tada_torch import AtolLayer, TadaDataModule, TadaDetector, TadaModule, correlation_graphs
from tada_torch.nn import AutoencoderHead, ConvEncoder, MlpHead
from tada_torch.topology import sliding_windows
from tests.oracles import coupled_series


def labelled(seed):
    labels = (np.arange(2000) % 1000 >= 400) & (np.arange(2000) % 1000 < 480)
    return coupled_series(2000, 8, seed, broken=labels), labels.astype(int)


def data(**options):
    return TadaDataModule(
        **{"train": labelled(0), "val": labelled(1), "test": labelled(2), "window": 40, **options}
    )


def trainer(**options):
    return Trainer(enable_progress_bar=False, enable_model_summary=False, **options)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.mark.parametrize("lloyd", ["batch", "minibatch"])
def test_default_trainer_gives_the_detectors_model_and_a_checkpoint_of_it(lloyd):
    values = labelled(0)[0]
    module, run = TadaModule(AtolLayer(lloyd=lloyd, random_state=3), random_state=3), Trainer()
    source = TadaDataModule(train=values, window=40)
    run.fit(module, source)
    detector = TadaDetector(40, lloyd=lloyd, random_state=3).fit(values)
    expected = detector.window_scores(values)
    assert run.global_step == 1
    np.testing.assert_allclose(torch.cat(run.predict(module, source)), expected, rtol=1e-6)
    assert module.to_detector().threshold_ == pytest.approx(detector.threshold_)

    path = run.checkpoint_callback.best_model_path
    fresh = TadaModule()
    fresh.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    np.testing.assert_allclose(torch.cat(trainer().predict(fresh, source)), expected, rtol=1e-6)
    TadaModule.load_from_checkpoint(path, weights_only=True).to_detector().save("model.tada")
    np.testing.assert_allclose(TadaDetector.load("model.tada").window_scores(values), expected, rtol=1e-6)


def test_min_std_means_the_same_as_in_the_detector_and_survives_a_checkpoint():
    values, run = labelled(0)[0], trainer()
    run.fit(TadaModule(min_std=0.3), TadaDataModule(train=values, window=40))
    loaded = TadaModule.load_from_checkpoint(run.checkpoint_callback.best_model_path).to_detector()
    expected = TadaDetector(40, min_std=0.3).fit(values).window_scores(values)
    np.testing.assert_allclose(loaded.window_scores(values), expected, rtol=1e-6)
    assert loaded.min_std == 0.3


def test_logged_metrics_equal_scikit_learns():
    module, source, run = TadaModule(), data(batch_size=50), trainer()
    run.fit(module, source)
    assert run.callback_metrics["val_auroc"] == pytest.approx(run.validate(module, source)[0]["val_auroc"])
    labels = sliding_windows(labelled(2)[1][:, None], 40, 4).sum((1, 2)) >= 20
    scores = module.to_detector().window_scores(labelled(2)[0])
    (logged,) = run.test(module, source)
    assert logged["test_auroc"] == pytest.approx(roc_auc_score(labels, scores), abs=1e-6)
    assert logged["test_average_precision"] == pytest.approx(
        average_precision_score(labels, scores), abs=1e-6
    )


PARTS = {
    "autoencoder": lambda: {"head": AutoencoderHead(10)},
    "tuned centres": lambda: {"head": MlpHead(10), "atol": AtolLayer(trainable=True)},
    "combined": lambda: {"head": MlpHead(13), "encoder": ConvEncoder(8, 3)},
    "encoder and mahalanobis": lambda: {"encoder": ConvEncoder(8, 3).requires_grad_(False)},
    "own": lambda: {
        "head": nn.Sequential(nn.BatchNorm1d(12), nn.Linear(12, 16), nn.ReLU(), nn.Linear(16, 1)),
        "encoder": nn.Sequential(nn.Flatten(), nn.Linear(320, 2)),
    },
}


@pytest.mark.parametrize("name", PARTS)
def test_each_model_learns_reloads_and_exports(name):
    module, source, run = TadaModule(**PARTS[name]()), data(batch_size=64), trainer(max_epochs=8)
    run.fit(module, source)
    assert run.test(module, source)[0]["test_auroc"] > (0.8 if name == "autoencoder" else 0.9)
    values, expected = labelled(2)[0], torch.cat(run.predict(module, source))

    own = PARTS[name]() if name == "own" else {}
    detector = TadaModule.load_from_checkpoint(
        run.checkpoint_callback.best_model_path, weights_only=True, **own
    ).to_detector()
    detector.save("model.tada")
    detector = TadaDetector.load("model.tada", **own)
    np.testing.assert_allclose(detector.window_scores(values), expected, rtol=1e-4, atol=1e-5)
    assert detector.explain(values).channels.index[0] == "0"
    windows = sliding_windows(values, 40, 40).contiguous()
    detector.export("scorer.pt")
    np.testing.assert_allclose(torch.jit.load("scorer.pt")(windows), expected[::10], rtol=1e-4, atol=1e-5)
    if name == "combined":
        detector.export("scorer.onnx")
        (scores,) = onnxruntime.InferenceSession("scorer.onnx").run(["scores"], {"windows": windows.numpy()})
        np.testing.assert_allclose(scores, expected[::10], rtol=1e-4, atol=1e-5)


def test_resuming_goes_on_from_the_tuned_centres():
    def make():
        torch.manual_seed(0)
        return TadaModule(AtolLayer(trainable=True), MlpHead(10, dropout=0))

    straight, halted, resumed = make(), make(), make()
    trainer(max_epochs=4).fit(straight, data(batch_size=1000))
    run = trainer(max_epochs=2)
    run.fit(halted, data(batch_size=1000))
    trainer(max_epochs=4).fit(
        resumed, data(batch_size=1000), ckpt_path=run.checkpoint_callback.best_model_path
    )
    assert not torch.allclose(halted.view.atol.centers, straight.view.atol.centers)
    torch.testing.assert_close(resumed.state_dict(), straight.state_dict(), rtol=1e-4, atol=1e-5)


def test_a_fitted_module_matches_channels_by_name_and_checks_the_window():
    frame = pd.DataFrame(labelled(0)[0] + np.arange(8), columns=list("abcdefgh"))
    module = TadaModule(encoder=ConvEncoder(8, 3).requires_grad_(False))
    trainer().fit(module, TadaDataModule(frame, window=40))
    scores = trainer().predict(module, TadaDataModule(predict=frame.iloc[:, ::-1], window=40))
    np.testing.assert_allclose(torch.cat(scores), module.to_detector().window_scores(frame), rtol=1e-4)
    with pytest.raises(ValueError, match="fitted with window 40"):
        trainer().predict(module, TadaDataModule(predict=frame, window=50))


def test_a_users_graph_survives_a_checkpoint():
    def rooted(windows):
        return correlation_graphs(windows).sqrt()

    module, source, run = TadaModule(), data(graph=rooted), trainer()
    run.fit(module, source)
    loaded = TadaModule.load_from_checkpoint(run.checkpoint_callback.best_model_path, weights_only=True)
    with pytest.raises(ValueError, match="rooted"):
        loaded.to_detector()
    expected = torch.cat(trainer().predict(loaded, source))
    np.testing.assert_allclose(loaded.to_detector(graph=rooted).window_scores(labelled(2)[0]), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"accumulate_grad_batches": 4},
        {"check_val_every_n_epoch": 5},
        {"callbacks": ModelCheckpoint(every_n_epochs=5)},
    ],
)
def test_a_closed_form_fit_always_leaves_a_checkpoint(options):
    module, run = TadaModule(), trainer(**options)
    run.fit(module, data(batch_size=32))
    loaded = TadaModule.load_from_checkpoint(run.checkpoint_callback.best_model_path, weights_only=True)
    assert loaded.to_detector().threshold_ == module.to_detector().threshold_


@pytest.mark.filterwarnings("ignore:.*configure_model")
@pytest.mark.parametrize("change", ["averaging", "tuner", "earlier weights"])
def test_the_detector_has_the_modules_present_weights(change):
    # 491 windows leave one over, which batch normalisation could not take.
    module, source = TadaModule(head=nn.Sequential(nn.BatchNorm1d(10), nn.Linear(10, 1))), data(batch_size=70)
    run, earlier = trainer(max_epochs=2, callbacks=WeightAveraging() if change == "averaging" else None), None
    if change == "tuner":
        Tuner(run).lr_find(module, datamodule=source, num_training=15, update_attr=False)
    elif change == "earlier weights":
        trainer(max_epochs=1).fit(module, source)
        earlier = copy.deepcopy(module.state_dict())
    run.fit(module, source)
    if earlier:
        module.load_state_dict(earlier)
    scores = module.to_detector().window_scores(labelled(2)[0])
    np.testing.assert_allclose(scores, torch.cat(trainer().predict(module, source)), rtol=1e-4, atol=1e-5)


def test_given_centres_are_kept():
    centers = torch.rand(2, 5, 2, dtype=torch.float64)
    module = TadaModule(AtolLayer().set_centers(centers))
    trainer().fit(module, data())
    assert torch.equal(module.view.atol.centers, centers)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="trained on labels"):
        trainer().fit(TadaModule(head=MlpHead(10)), data(train=labelled(0)[0]))
    with pytest.raises(ValueError, match="lower label_share"):
        trainer().fit(TadaModule(head=MlpHead(10)), data(window=200))
    with pytest.warns(UserWarning, match="encoder keeps the weights"):
        TadaModule(encoder=ConvEncoder(8))
    with pytest.raises(ValueError, match="n_features to 10"):
        trainer().fit(TadaModule(head=MlpHead(7)), data())
    with pytest.raises(ValueError, match="n_dims=1"):
        trainer().fit(TadaModule(), data(max_dim=0))
    with pytest.raises(ValueError, match="head with a loss"):
        TadaModule(AtolLayer(trainable=True))
    with pytest.raises(RuntimeError, match="not fitted"):
        TadaModule().to_detector()
    with pytest.raises(RuntimeError, match="not fitted"):
        trainer().test(TadaModule(), data())
